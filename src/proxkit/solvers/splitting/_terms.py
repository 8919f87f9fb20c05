"""One term h(Kx) of a penalty that was taken apart, and what splitting methods do with it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from proxkit._core.arrays import EPS, Array, as_double, blend, double_dtype, inner, norm
from proxkit._core.dual import feasible_scalings, free_entries
from proxkit._core.lazy import lazy
from proxkit._core.linalg import gaussian
from proxkit._core.linear_map import adjoint_product, product
from proxkit._core.operator import Operator
from proxkit._core.penalty import Penalty, is_indicator
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.sets import Box

# Multiples of a random x at which a term shows its domain, and that of its conjugate.
_PROBE_SCALES = (1.0, 1e30, -1e30)


class Multiplier(NamedTuple):
    """What a certificate needs of a subgradient y of a term's h at z."""

    y: Array
    conjugate: float
    """h*(y), rounded up."""

    primal_residual: float
    """‖Kx − z‖/‖K‖."""


class MappedTerm(ABC):
    """A function with a prox, behind a linear map K. No K means the identity."""

    def __init__(self, K: Operator | None, problem: Problem) -> None:
        self.K, self._problem = K, problem

    def forward(self, x: Array) -> Array:
        return x if self.K is None else as_double(product(self.K, x))

    def backward(self, y: Array) -> Array:
        x = y if self.K is None else as_double(adjoint_product(self.K, y))
        return x if self._problem.dtype.kind == "c" else x.real

    def add_backward(self, y: Array, out: Array) -> None:
        """Add Kᴴy to `out`, which `accumulator` made."""
        out += self.backward(y)

    @lazy
    def operator_norm(self) -> float:
        """‖K‖, by which steps are scaled so that the units of K do not matter."""
        return 1.0 if self.K is None else self.K.norm() or 1.0

    def shifted(self, x: Array, y: Array, factor: float) -> Array:
        """Return Kx + factor·y in a new array."""
        v = y * factor
        v += self.forward(x)
        return v

    def dual_step(self, y: Array, x: Array, sigma: float, relaxation: float = 1.0) -> Array:
        """Return y + relaxation·(prox_{σh*}(y + σKx) − y), by Moreau's identity."""
        v = self.shifted(x, y, 1 / sigma)
        v = np.subtract(v, self.prox(v, 1 / sigma), out=v)
        v *= relaxation * sigma
        if relaxation != 1:
            v += (1 - relaxation) * y
        return v

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """Return the prox of the term's outer function."""


class SplitTerm(MappedTerm):
    """One term h(Kx) of g."""

    def __init__(self, h: Penalty, K: Operator | None, problem: Problem) -> None:
        super().__init__(K, problem)
        self.h = h

    def prox(self, v: Array, step: float) -> Array:
        return np.asarray(self.h.prox(v, step))

    def decomposed(self, v: Array, rho: float) -> "Decomposition":
        return Decomposition(self, v, rho)

    def multiplier(self, x: Array, z: Array, y: Array, rho: float) -> Multiplier:
        """Find h*(y) from the equality in Fenchel's inequality, so that h needs no conjugate.

        y = ρ(v − z) holds ρ times the rounding of z, unless z is a clipped v and so exact.
        """
        if offers(self.h, "dual_norm"):
            conjugate = 0.0
        else:
            conjugate = inner(y, z) - (0.0 if is_indicator(self.h) else float(self.h(z)))
        rounding = 0.0 if isinstance(self.h, Box) else EPS * rho * inner(z, z)
        return Multiplier(y, conjugate + rounding, norm(self.forward(x) - z) / self.operator_norm)

    def _probes(self) -> Iterator[Array]:
        point = random_point(self._problem)
        return (self.forward(scale * point) for scale in _PROBE_SCALES)

    @lazy
    def is_constrained(self) -> bool:
        """Whether h is infinite anywhere."""
        if offers(self.h, "dual_norm"):  # A norm's prox at step zero is cheaper than its value.
            return any(not np.array_equal(self.prox(v, 0.0), v) for v in self._probes())
        return is_indicator(self.h) or any(self.h(v) == math.inf for v in self._probes())

    @lazy
    def takes_any_multiplier(self) -> bool:
        """Whether any y, once scaled, has a finite h*(y), so that y may be changed at will."""
        is_norm = offers(self.h, "dual_norm") and not self.is_constrained
        probes = islice(self._probes(), 1 if is_norm else None)
        return all(free_entries(self.h, v) is None and self.scaled(v) for v in probes)

    def scaled(self, y: Array) -> tuple[float, float] | None:
        """Return the largest known s ≤ 1 with a finite h*(s·y), and that value."""
        candidates = feasible_scalings(self.h, y)
        return max(((s, v) for s, v in candidates if s > 0 and v < math.inf), default=None)

    @lazy
    def infimum(self) -> float:
        """A number that h is never below."""
        if is_indicator(self.h):
            return 0.0
        zero = self.forward(self._problem.zeros())
        if not self.prox(zero, 1.0).any():
            return float(self.h(zero))
        return -float(self.h.conjugate(zero)) if offers(self.h, "conjugate") else -math.inf


class Decomposition:
    """Moreau's decomposition v = z + y/ρ, with z = prox_{h/ρ}(v) and y a subgradient of h at z."""

    def __init__(self, term: SplitTerm, v: Array, rho: float) -> None:
        self.term, self.v, self.rho = term, v, rho

    @lazy
    def z(self) -> Array:
        return self.term.prox(self.v, 1 / self.rho)

    def y(self) -> Array:
        y = self.v - self.z
        y *= self.rho
        return np.asarray(y)

    def rescaled(self, factor: float) -> "Decomposition":
        """Return the same z and y under a ρ that is `factor` times as large."""
        other = Decomposition(self.term, blend(self.z, self.v, 1 / factor), factor * self.rho)
        other.z = self.z
        return other

    def multiplier(self, x: Array) -> Multiplier:
        return self.term.multiplier(x, self.z, self.y(), self.rho)

    def add_gradient(self, x: Array | None, image: Array | None, out: Array) -> None:
        """Add the gradient of (ρ/2)‖Kx − z + y/ρ‖² to `out`. `image` is Kx, if that is known.

        No x stands for zero.
        """
        difference = self.v - self.z
        difference -= self.z
        if x is not None:
            difference += self.term.forward(x) if image is None else image
        difference *= self.rho
        self.term.add_backward(difference, out)

    def relaxed(self, x: Array, image: Array | None, relaxation: float) -> Array:
        """Return the next v of ADMM, v + relaxation·(Kx − z)."""
        v = (self.term.forward(x) if image is None else image) - self.z
        v *= relaxation
        v += self.v
        return np.asarray(v)


Multipliers: TypeAlias = dict[SplitTerm, Multiplier]


def accumulator(start: Array, problem: Problem) -> Array:
    """Return a copy of `start` in C order and in the dtype of x, for terms to add to."""
    return np.array(start, np.promote_types(start.dtype, double_dtype(problem.dtype)), order="C")


def random_point(problem: Problem) -> Array:
    """Return a Gaussian x, with which one product shows the structure of a linear map."""
    return gaussian(np.random.default_rng(0), problem.shape, double_dtype(problem.dtype))
