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

    H is the Gram matrix of y. With `gaps`, which is B with some entries unobserved, each column
    of x has a Gram matrix of its own, summed over the columns of y that its row of B observed.
    """

    gram: Array
    cross: Array
    y: Array | None = None
    gaps: Data | None = None

    @classmethod
    def of(cls, data: Data, y: Array, cross: Array | None = None) -> "FactorLoss":
        """Fix y. `cross` spares the product with B where it is known."""
        if cross is None:
            cross = contract(y.conj(), data.values)
        return cls(y.conj() @ y.T, cross, y, None if data.pattern is None else data)

    def times(self, x: Array) -> Array:
        """Return Hx."""
        if self.gaps is None or self.y is None:
            return np.asarray(self.gram @ x)
        fitted = self.gaps.on_pattern(sampled(x, self.y, self.gaps.pattern))
        listed = contract(self.y.conj(), fitted)
        return np.asarray(self.gram @ x - listed) if self.gaps.lists_missing else listed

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
        if self.gaps is None or self.y is None:
            return whole
        listed = contract(np.abs(self.y) ** 2, self.gaps.pattern)
        if not self.gaps.lists_missing:
            return listed
        return np.where(whole - listed > CANCELLED * whole, whole - listed, 0)

    @lazy
    def lipschitz(self) -> float:
        """An upper bound on the eigenvalues of H."""
        largest = float(np.linalg.eigvalsh(self.gram)[-1])
        return largest if self.gaps is None else min(largest, self.diagonal.sum(axis=0).max())
