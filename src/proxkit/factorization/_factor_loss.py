"""The loss as a function of one factor while the other is fixed."""

from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.lazy import lazy
from proxkit.factorization._data import Data
from proxkit.factorization._products import contract, sampled

CANCELLED = 1e-12
"""A curvature below this share of the Gram matrix's is rounding left by missing entries."""


@dataclass(frozen=True, eq=False)
class FactorLoss:
    """q(x) = ½⟨x, Hx⟩ − ⟨cross, x⟩, which is ½‖B − xᵀy‖² less a constant.

    H is the Gram matrix of y. `incomplete` is B, if it has unobserved entries. Each column of x
    then has its own Gram matrix, summed over the columns of y that its row of B observed.
    """

    gram: Array
    cross: Array
    y: Array | None = None
    incomplete: Data | None = None

    @classmethod
    def of(cls, data: Data, y: Array, cross: Array | None = None) -> "FactorLoss":
        """Fix y. `cross` spares the product with B where it is known."""
        if cross is None:
            cross = contract(y.conj(), data.values)
        return cls(y.conj() @ y.T, cross, y, None if data.pattern is None else data)

    def times(self, x: Array) -> Array:
        """Return Hx."""
        if self.incomplete is None or self.y is None:
            return np.asarray(self.gram @ x)
        fitted = self.incomplete.on_pattern(sampled(x, self.y, self.incomplete.pattern))
        listed = contract(self.y.conj(), fitted)
        return np.asarray(self.gram @ x - listed) if self.incomplete.lists_missing else listed

    def grad(self, x: Array) -> Array:
        grad = self.times(x)
        grad -= self.cross
        return grad

    def __call__(self, x: Array) -> float:
        return 0.5 * inner(x, self.times(x)) - inner(self.cross, x)

    @lazy
    def diagonal(self) -> Array:
        """The diagonal of H, which broadcasts to x."""
        whole = self.gram.diagonal().real[:, None].copy()
        if self.incomplete is None or self.y is None:
            return whole
        listed = contract(np.abs(self.y) ** 2, self.incomplete.pattern)
        if not self.incomplete.lists_missing:
            return listed
        return np.where(whole - listed > CANCELLED * whole, whole - listed, 0)

    @lazy
    def lipschitz(self) -> float:
        """An upper bound on the eigenvalues of H."""
        largest = float(np.linalg.eigvalsh(self.gram)[-1])
        return largest if self.incomplete is None else min(largest, self.diagonal.sum(axis=0).max())
