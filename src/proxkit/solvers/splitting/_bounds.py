"""Lower bounds on min F from multipliers yᵢ that only nearly balance ∇f.

Weak duality needs ∇f + Σ Kᵢᴴyᵢ = 0 exactly. The imbalance r is absorbed in one of three ways: by
the curvature of a strongly convex f, by the multiplier of a term that acts on x itself, or, for a
small x, by the least change in all of them.
"""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array, Map, inner, norm
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point, is_quadratic
from proxkit._core.penalty import has_iterative_prox
from proxkit.solvers.splitting import _curvature as curvature
from proxkit.solvers.splitting._pieces import Multiplier, Piece, Split

_MAX_REFINEMENTS = 8

Multipliers = dict[Piece, Multiplier]


class Bounds:
    """Bounds for one problem; `stiffness` is a curvature in the problem's units."""

    def __init__(self, split: Split, stiffness: float) -> None:
        self._split, self._problem, self._stiffness = split, split.problem, stiffness
        self._inverse: Map | None = None
        self._failures, self._retry_at = 0, 0
        self._diagonal = curvature.strong_diagonal(split.problem)

    def at(self, point: Point, multipliers: Multipliers, imbalance: Array) -> float:
        """Return a lower bound on min F, or −∞."""
        split = self._split
        if not self._problem.convex or not math.isfinite(point.value + norm(imbalance)):
            return -math.inf
        if any(has_iterative_prox(piece.h) for piece in multipliers):
            return -math.inf  # h*(y) was read from a prox that is not exact.
        if self._diagonal is not None:
            costs = sum(cost for _, cost in multipliers.values())
            lagrangian = point.value + inner(imbalance - point.grad, point.x) - costs
            return lagrangian - inner(imbalance, imbalance / self._diagonal) / 2
        bounds = [self._problem.bound(point)] if split.is_whole else []
        for piece, (y, _) in multipliers.items():
            if piece.K is None and piece.is_yielding:
                bounds.append(self._from(point, multipliers, {piece: y - imbalance}))
        if not split.is_whole and curvature.is_small(self._problem):
            bounds.append(self._by_least_change(point, multipliers, imbalance))
        return max((bound for bound in bounds if bound < math.inf), default=-math.inf)

    def _from(self, point: Point, multipliers: Multipliers, changed: dict[Piece, Array]) -> float:
        """Return the dual value at balanced multipliers, all scaled alike into their domains."""
        terms = []
        for piece, (_, cost) in multipliers.items():
            term = piece.scaled(changed[piece]) if piece in changed else (1.0, cost)
            if term is None:
                return -math.inf
            terms.append(term)
        dual, scale = point.dual(None), min(reached for reached, _ in terms)
        if dual is None:
            return -math.inf
        bound = -dual.conjugate(scale)
        for piece, (reached, cost) in zip(multipliers, terms, strict=True):
            # h* is convex, and h*(0) = −inf h.
            share = scale / reached
            bound -= cost if share == 1 else share * cost - (1 - share) * piece.infimum
        return bound

    @lazy
    def _yielding(self) -> list[Piece]:
        return [piece for piece in self._split.pieces if piece.is_yielding]

    @lazy
    def _gram(self) -> Array:
        gram = curvature.as_matrix(curvature.gram_map(self._yielding), self._problem)
        return self._stiffness * gram

    def _by_least_change(self, point: Point, multipliers: Multipliers, imbalance: Array) -> float:
        """Move x by −d and each yᵢ by −ρKᵢd, where (∇²f + ρ·Σ KᵢᴴKᵢ)·d = r."""
        problem, moves_x = self._problem, curvature.has_hessian(self._problem)
        if self._failures >= self._retry_at:
            hessian = curvature.hessian_matrix(point, problem) if moves_x else 0.0
            self._inverse = curvature.factorised(self._gram + hessian)
            # Only a Hessian that changes is worth forming again, and ever more rarely.
            self._retry_at = 2**62 if is_quadratic(problem.f) else int(1.3 * self._failures) + 1
        gram, moved, move = curvature.gram_map(self._yielding), point, np.zeros_like(point.x)
        pull, size = imbalance - point.grad, math.inf
        rounding = 16 * EPS * (norm(point.grad) + norm(pull) + self._stiffness * norm(point.x))
        for _ in range(_MAX_REFINEMENTS):
            size, old_size = norm(imbalance), size
            if size <= rounding:
                changed = {
                    piece: y - piece.forward(move) * (self._stiffness / piece.size**2)
                    for piece, (y, _) in multipliers.items()
                    if piece.is_yielding
                }
                # Rounding at the largest curvature can be a real slope along the smallest.
                unbalanced = size * (norm(point.x) + norm(move))
                return self._from(moved, multipliers, changed) - unbalanced
            if self._inverse is None or not size < old_size / 2:
                break
            move = move + self._inverse(imbalance)
            moved = problem.at(point.x - move) if moves_x else point
            imbalance = moved.grad + pull - self._stiffness * gram(move)
        self._failures += 1
        return -math.inf
