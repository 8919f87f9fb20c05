"""A penalty taken apart into terms h(Kx), each with an exact prox."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, Array, as_double, inner, norm
from proxkit._core.dual import feasible_scalings, free_entries
from proxkit._core.lazy import lazy
from proxkit._core.linalg import gaussian
from proxkit._core.operator import Operator, adjoint_product, product
from proxkit._core.penalty import Penalty, is_indicator, split_terms
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem


class Pair(NamedTuple):
    """A point z and a subgradient y of h there, as every prox step leaves them."""

    z: Array
    y: Array
    weight: float
    """y was found as weight·(v − z), and so holds this multiple of z's rounding."""


class Multiplier(NamedTuple):
    """What a duality gap needs of a pair: y, and h*(y) rounded up."""

    y: Array
    cost: float


class Mapped(ABC):
    """The linear map of one term. No K means the identity."""

    def __init__(self, K: Operator | None, problem: Problem) -> None:
        self.K, self._problem = K, problem

    def forward(self, x: Array) -> Array:
        return x if self.K is None else as_double(product(self.K, x))

    def backward(self, y: Array) -> Array:
        x = y if self.K is None else as_double(adjoint_product(self.K, y))
        return x if self._problem.dtype.kind == "c" else x.real

    @lazy
    def size(self) -> float:
        """‖K‖, by which steps are scaled so that the units of K do not matter."""
        return 1.0 if self.K is None else self.K.norm() or 1.0

    def split(self, v: Array, weight: float) -> Pair:
        """Return z = prox(v, 1/weight) and y = weight·(v − z)."""
        z = self.prox(v, 1 / weight)
        y = v - z
        y *= weight
        return Pair(z, y, weight)

    def shifted(self, x: Array, y: Array, factor: float) -> Array:
        """Return Kx + factor·y in a new array."""
        v = y * factor
        v += self.forward(x)
        return v

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """Return the prox of the term's outer function."""


class Piece(Mapped):
    """One term h(Kx) of g."""

    def __init__(self, h: Penalty, K: Operator | None, problem: Problem) -> None:
        super().__init__(K, problem)
        self.h = h

    def prox(self, v: Array, step: float) -> Array:
        return np.asarray(self.h.prox(v, step))

    def multiplier(self, pair: Pair) -> Multiplier:
        """Find h*(y) from the equality in Fenchel's inequality, so that h needs no conjugate."""
        value = 0.0 if is_indicator(self.h) else float(self.h(pair.z))
        noise = EPS * pair.weight * inner(pair.z, pair.z)
        return Multiplier(pair.y, inner(pair.y, pair.z) - value + noise)

    def _probes(self) -> Iterator[Array]:
        for factor in (1.0, 1e30, -1e30):
            yield self.forward(factor * random_point(self._problem))

    @lazy
    def is_constrained(self) -> bool:
        """Whether h is infinite anywhere."""
        return is_indicator(self.h) or any(self.h(v) == math.inf for v in self._probes())

    @lazy
    def is_yielding(self) -> bool:
        """Whether any y, once scaled, has a finite h*(y), so that y may be changed at will."""
        return all(free_entries(self.h, v) is None and self.scaled(v) for v in self._probes())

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


class Split:
    """g(x) = Σ hᵢ(Kᵢx)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.pieces = [Piece(h, K, problem) for h, K in split_terms(problem.g, problem.shape)]

    @property
    def is_whole(self) -> bool:
        """Whether g is one term with an exact prox, which needs no splitting."""
        return len(self.pieces) == 1 and self.pieces[0].K is None

    @property
    def is_constrained(self) -> bool:
        return any(piece.is_constrained for piece in self.pieces)

    @property
    def infimum(self) -> float:
        return sum(piece.infimum for piece in self.pieces)

    @lazy
    def home(self) -> Piece | None:
        """The term whose prox gives the reported x: a constraint on x itself, if there is one."""
        direct = [piece for piece in self.pieces if piece.K is None]
        return next((piece for piece in direct if piece.is_constrained), next(iter(direct), None))

    def refusal(self) -> str | None:
        """Say why no splitting method can take g."""
        for piece in self.pieces:
            if not offers(piece.h, "prox"):
                return f"{piece.h!r} has no prox()"
            if not piece.h.convex:
                return f"splitting needs convex terms, and {piece.h!r} does not set convex = True"
        return None

    def variation(self, x: Array) -> float:
        """Return how much the terms that are finite at x rise from zero to there."""
        zero = np.zeros_like(x)
        rises = (abs(p.h(p.forward(x)) - p.h(p.forward(zero))) for p in self.pieces)
        return sum(rise for rise in rises if math.isfinite(rise))

    def length(self, x: Array) -> float:
        """Return a length in x's units: its own, or the distance from zero to the constraints."""
        zero = np.zeros_like(x)
        bound = (piece for piece in self.pieces if piece.is_constrained)
        return max([norm(x), *(norm(p.prox(p.forward(zero), 0.0)) / p.size for p in bound)])


def random_point(problem: Problem) -> Array:
    """Return a Gaussian x, with which one product shows the structure of a linear map."""
    return gaussian(np.random.default_rng(0), problem.shape, problem.zeros().dtype)
