"""Lower bounds on min F from multipliers yᵢ that only nearly balance ∇f.

Weak duality needs the dual residual r = ∇f + Σ Kᵢᴴyᵢ to vanish. It is absorbed in one of four ways:
by the curvature of a strongly convex f; by the multiplier of a term that acts on x itself; by those
of total variation, through Poisson's equation; or, for a small x, by the least change in all.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, Array, Map, inner, norm
from proxkit._core.conjugate_gradients import solve_positive
from proxkit._core.lazy import lazy
from proxkit._core.loss import NoLoss, Point, is_quadratic
from proxkit._core.penalty import has_iterative_prox, is_indicator
from proxkit.solvers.splitting._curvature import (
    as_matrix,
    factorised,
    gram_map,
    has_hessian,
    hessian_matrix,
    is_small,
    strong_diagonal,
    suits_dense_solve,
)
from proxkit.solvers.splitting._dual_value import by_strong_convexity, by_term_on_x, dual_value
from proxkit.solvers.splitting._poisson import PoissonSolver
from proxkit.solvers.splitting._polish import polished
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import Multipliers, SplitTerm, accumulator

_MAX_NEWTON_STEPS = 8
# r is balanced within this share of its terms.
_BALANCED = 16 * EPS
# Newton's method has failed when a step leaves more than this share of r.
_LEAST_FALL = 0.5
# A Hessian that changes is formed again once its failures have grown by this factor.
_RETRY_GROWTH = 1.3
# Polishing shrinks a gap by up to about this factor, so it is tried only within it of passing.
_POLISH_GAIN = 20.0
# It goes on while each round leaves less than this share of the gap.
_LEAST_GAIN = 0.8
# Conjugate gradients on the constants: one unknown for each channel.
_CONSTANT_RTOL, _MAX_CONSTANT_STEPS = 1e-10, 30
# A constant along which f curves less than this share of its curvature elsewhere is left alone.
_FLAT = 1e-14


class _Balanced(NamedTuple):
    """The point x − d and the multipliers at which the residual, or a part of it, is rounding."""

    point: Point
    changed: dict[SplitTerm, Array]
    residual: Array
    move_length: float


class DualBounds:
    """Bounds for one problem. `curvature` is a typical eigenvalue of ∇²f, which turns a length in x
    into a gradient."""

    def __init__(self, split: Split, curvature: float) -> None:
        self._split, self._problem, self._curvature = split, split.problem, curvature
        self._diagonal = strong_diagonal(split.problem)
        self._dense_inverse: Map | None = None
        self._failures, self._retry_at = 0, 0.0
        self._constant_curvatures: dict[int, float] = {}
        variations = [term for term in split.variations if term.takes_any_multiplier]
        self._poisson = PoissonSolver(variations) if variations else None

    def lower_bound(
        self, point: Point, multipliers: Multipliers, residual: Array, fun: float, tolerance: float
    ) -> float:
        """Return a lower bound on min F, or −∞. Any within `tolerance` of `fun` is good enough."""
        split = self._split
        if not self._problem.convex or not math.isfinite(point.value + norm(residual)):
            return -math.inf
        if any(has_iterative_prox(term.h) for term in multipliers):
            return -math.inf  # h*(y) was read from a prox that is not exact.
        if self._diagonal is not None:
            return by_strong_convexity(point, multipliers, residual, self._diagonal)
        bounds = [self._problem.bound(point)] if split.is_whole else []
        for term in multipliers:
            if term.K is None and term.takes_any_multiplier:
                bounds.append(by_term_on_x(point, multipliers, residual, term))
        is_dense = is_small(self._problem) if self._poisson is None else suits_dense_solve(split)
        if is_dense and not split.is_whole:
            bounds.append(self._by_least_change(point, multipliers, residual))
        if self._poisson is not None:
            bound = self._by_poisson(point, multipliers, residual)
            if bound == -math.inf and (freed := _without_sets_on_x(multipliers, residual)):
                # Where f is blind to constants, nothing can balance a one-sided bound's multiplier.
                multipliers, residual = freed
                bound = self._by_poisson(point, multipliers, residual)
            if tolerance < fun - bound <= _POLISH_GAIN * tolerance:
                bound = self._polished(point, multipliers, residual, fun, fun - bound, tolerance)
            bounds.append(bound)
        return max((bound for bound in bounds if bound < math.inf), default=-math.inf)

    def _balanced(
        self,
        point: Point,
        multipliers: Multipliers,
        residual: Array,
        terms: Sequence[SplitTerm],
        inverse: Map | None,
        part: Map = np.asarray,
    ) -> _Balanced | None:
        """Move x by −d and the `terms`' yᵢ by −ρKᵢd, where (∇²f + ρ·Σ KᵢᴴKᵢ)·d = r.

        `inverse` solves that system, and Newton's method repeats it until `part` of r is rounding.
        This ρ is `curvature`, and not ADMM's. With no terms and the constant part, as under total
        variation alone, this only adds a constant to x.
        """
        problem, moves_x, gram = self._problem, has_hessian(self._problem), gram_map(terms)
        rounding_scale = norm(point.grad) + norm(residual - point.grad)
        rounding_scale += self._curvature * norm(point.x)
        moved, move, remaining, previous = point, np.zeros((), point.x.dtype), residual, math.inf
        for _ in range(_MAX_NEWTON_STEPS):
            residual_norm = _broadcast_norm(part(remaining), point.x)
            if residual_norm <= _BALANCED * rounding_scale:
                move_length = _broadcast_norm(move, point.x)
                move = np.broadcast_to(move, problem.shape)
                changed = {
                    t: multipliers[t].y - t.forward(move) * (self._curvature / t.operator_norm**2)
                    for t in terms
                }
                return _Balanced(moved, changed, remaining, move_length)
            if inverse is None or not residual_norm < _LEAST_FALL * previous:
                break
            previous = residual_norm
            move = move + inverse(remaining)
            moved = problem.at(point.x - move) if moves_x else point
            remaining = accumulator(moved.grad, problem)
            remaining -= point.grad
            remaining += residual
            if terms:
                remaining -= self._curvature * gram(np.broadcast_to(move, problem.shape))
        return None

    @lazy
    def _changeable(self) -> list[SplitTerm]:
        return [term for term in self._split.terms if term.takes_any_multiplier]

    @lazy
    def _gram_matrix(self) -> Array | None:
        gram = as_matrix(gram_map(self._changeable), self._problem)
        return None if gram is None else self._curvature * gram

    def _by_least_change(self, point: Point, multipliers: Multipliers, residual: Array) -> float:
        problem = self._problem
        if self._failures >= self._retry_at:
            hessian = hessian_matrix(point, problem) if has_hessian(problem) else 0.0
            if hessian is not None and self._gram_matrix is not None:
                self._dense_inverse = factorised(self._gram_matrix + hessian)
            is_constant = is_quadratic(problem.f)
            self._retry_at = math.inf if is_constant else int(_RETRY_GROWTH * self._failures) + 1
        found = self._balanced(point, multipliers, residual, self._changeable, self._dense_inverse)
        if found is None:
            self._failures += 1
            return -math.inf
        # Rounding at the largest curvature can be a real slope along the smallest.
        rounding = norm(found.residual) * (norm(point.x) + found.move_length)
        return dual_value(found.point.dual(None), multipliers, found.changed) - rounding

    @lazy
    def _terms_absorbing_mean(self) -> list[SplitTerm]:
        """The terms that help f to absorb r's constant part; those on x are the last resort."""
        split = self._split
        others = [term for term in self._changeable if term not in split.variations]
        mapped = [term for term in others if term.K is not None]
        has_data = has_hessian(self._problem) and not isinstance(self._problem.f, NoLoss)
        return mapped if mapped or has_data else others

    def with_best_constant(self, x: Array) -> Array:
        """Return x plus the constants that lower f most, which total variation does not feel.

        From there an offset in the data changes nothing in a method's course.
        """
        if self._poisson is None or not is_quadratic(self._problem.f):
            return x
        point = self._problem.at(x)
        return np.asarray(x - self._constant_step(point, point.grad, []))

    def _constant_step(self, point: Point, residual: Array, terms: Sequence[SplitTerm]) -> Array:
        """Solve (∇²f + ρ·Σ KᵢᴴKᵢ)·d = r among the images that are constant in each channel."""
        assert self._poisson is not None
        problem, constant_part, gram = self._problem, self._poisson.constant_part, gram_map(terms)

        def apply(constant: Array) -> Array:
            v = problem.zeros() + constant
            curved = point.hessian_product(v) if has_hessian(problem) else 0.0
            return constant_part(curved + self._curvature * gram(v))

        right = constant_part(residual)
        if right.size > 1 or right.dtype.kind == "c":
            step = solve_positive(apply, right, _CONSTANT_RTOL, _MAX_CONSTANT_STEPS)[0]
        else:
            if len(terms) not in self._constant_curvatures or not is_quadratic(problem.f):
                self._constant_curvatures[len(terms)] = apply(np.ones_like(right)).item()
            step = right / (self._constant_curvatures[len(terms)] or math.inf)
        return step if _FLAT * self._curvature * norm(step) < norm(right) else np.zeros_like(right)

    def _with_mean_of_r_removed(
        self, point: Point, multipliers: Multipliers, residual: Array
    ) -> _Balanced | None:
        assert self._poisson is not None
        terms = [term for term in self._terms_absorbing_mean if term in multipliers]
        inverse = partial(self._constant_step, point, terms=terms)
        return self._balanced(
            point, multipliers, residual, terms, inverse, self._poisson.constant_part
        )

    def _by_poisson(self, point: Point, multipliers: Multipliers, residual: Array) -> float:
        """Remove r's constant part through f, and the rest through the variations' multipliers."""
        poisson, found = self._poisson, self._with_mean_of_r_removed(point, multipliers, residual)
        assert poisson is not None
        if found is None:
            return -math.inf
        moved, changed, remaining, move_length = found
        dual = moved.dual(None)
        if dual is not None:
            dual = dual._replace(grad=np.zeros(()))  # Images are large, and it is not needed.
        del found, moved
        if remaining is residual:
            remaining = residual.copy()
        # What stays of r is constant, and only rounding. It counts as ⟨r, x⟩, give or take
        # ⟨r, x − x*⟩, where x's contrast stands in for the unknown distance between the means.
        constant, mean = poisson.constant_part(remaining), poisson.constant_part(point.x)
        leak = inner(constant, mean) * point.x.size / mean.size
        rounding = _broadcast_norm(constant, point.x) * (norm(point.x - mean) + move_length)
        changed |= poisson.balanced(remaining, [multipliers[term].y for term in poisson.terms])
        del remaining
        return dual_value(dual, multipliers, changed, leak) - rounding

    def _polished(
        self,
        point: Point,
        multipliers: Multipliers,
        residual: Array,
        fun: float,
        gap: float,
        tolerance: float,
    ) -> float:
        """Improve the bound `fun` − `gap`, until it is good enough or gains too little."""
        found = self._with_mean_of_r_removed(point, multipliers, residual)
        assert self._poisson is not None
        assert found is not None
        rounds = polished(self._poisson, multipliers, found.residual, point.x, self._curvature)
        for better, change in rounds:
            before, gap = gap, min(gap, fun - self._by_poisson(point, better, residual + change))
            if not tolerance < gap < _LEAST_GAIN * before:
                break
        return fun - gap


def _broadcast_norm(part: Array, x: Array) -> float:
    return norm(part) * math.sqrt(x.size / part.size)


def _without_sets_on_x(
    multipliers: Multipliers, residual: Array
) -> tuple[Multipliers, Array] | None:
    """Return the multipliers and residual of the problem without its sets on x, if it has any."""
    sets = [term for term in multipliers if term.K is None and is_indicator(term.h)]
    others = {term: multiplier for term, multiplier in multipliers.items() if term not in sets}
    return (others, residual - sum(multipliers[term].y for term in sets)) if sets else None
