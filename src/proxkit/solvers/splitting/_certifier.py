"""The certificate of a splitting method: a duality gap if one can be had, else a residual."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.loss import NoLoss, Point, is_opaque, lower_bound_of
from proxkit.certificates._certificate import (
    ROUNDING,
    Certificate,
    by_residual,
    passes,
    rounding_scale_of,
    tightened,
    tolerated_error,
    with_residual_limit,
)
from proxkit.certificates._error_estimate import newton_gain
from proxkit.certificates._gap import gap_above
from proxkit.certificates._scales import finite_size, most_excusable
from proxkit.solvers.splitting._augmented import error_by_descent
from proxkit.solvers.splitting._bounds import DualBounds
from proxkit.solvers.splitting._curvature import is_small
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import Multiplier, Multipliers, SplitTerm, accumulator

# The residual's unit is ‖∇f(0)‖, but at most this many times the largest summand of r.
_LARGEST_UNIT = 100.0


class GapParts(NamedTuple):
    """A gap under total variation, parted at the Lagrangian L(x, y). ρ adapts to it."""

    slackness: float = 0.0
    """F(x) − L(x, y), which longer dual steps reduce."""

    infeasibility: float = 0.0
    """L(x, y) − the bound, which longer primal steps reduce."""


class SplittingCertifier:
    """Certifies points with their multipliers, and remembers the best bound and the last gap."""

    def __init__(self, split: Split, curvature: float, x0: Array) -> None:
        self.split, self._problem, self._curvature = split, split.problem, curvature
        self.bounds = DualBounds(split, curvature)
        self._best_bound = -math.inf
        self._gap_parts = GapParts()
        # Total variation feels the rounding of x at its full weight, also where y is small.
        weights = [np.asarray(term.weight) for term in split.variations if term.radius is None]
        self._variation_slope = float(sum(map(np.mean, weights))) * math.sqrt(x0.size)
        lightest = min((w.min(where=w > 0, initial=math.inf) for w in weights), default=0.0)
        self._lightest_slope = finite_size(len(weights) * float(lightest)) * math.sqrt(x0.size)
        # Without data, an x that tends to zero leaves only the start to measure rounding by.
        self._start_rounding = 0.0
        if isinstance(split.problem.f, NoLoss):
            self._start_rounding = (EPS * curvature * norm(x0) + self._lightest_slope) * norm(x0)
        self._floor = lower_bound_of(split.problem.f) + split.infimum
        self.is_constrained = split.is_constrained
        # Probing takes several copies of x, so do it now, before the method holds its own.
        for term in split.terms:
            if term.K is None:
                _ = term.takes_any_multiplier

    def last_gap(self) -> GapParts:
        """Return the parts of the latest gap, which are zero before there is one."""
        return self._gap_parts

    def certify(
        self,
        x: Array,
        penalty: float,
        multipliers: Iterable[tuple[SplitTerm, Multiplier]],
        unprojected: Point | None = None,
    ) -> Certificate:
        """Certify an x at which g is `penalty`.

        `unprojected` is the method's point before it was made feasible. Its gradient balances the
        multipliers far better, and a bound holds wherever it was found.
        """
        known, certificate = dict(multipliers), None
        point = (
            unprojected if unprojected is not None and unprojected.x is x else self._problem.at(x)
        )
        fun = point.value + penalty
        if unprojected is not None and unprojected is not point and self.split.variations:
            del point  # Free Ax while the bound is found.
            certificate = self._certificate(unprojected, fun, known)
            point = self._problem.at(x)
        if certificate is None or certificate.gap is None:
            certificate = self._certificate(point, fun, known)
        return certificate

    def _certificate(self, point: Point, fun: float, multipliers: Multipliers) -> Certificate:
        problem = self._problem
        dual_residual, largest = accumulator(point.grad, problem), norm(point.grad)
        for term, multiplier in multipliers.items():
            term.add_backward(multiplier.y, dual_residual)
            largest = max(largest, norm(multiplier.y) * term.operator_norm)
        primal_residual = math.hypot(*(m.primal_residual for m in multipliers.values()))
        residual = math.hypot(norm(dual_residual), self._curvature * primal_residual)
        length, of_loss = norm(point.x), problem.gap_scale(point, 1 / self._curvature)
        # A few huge weights must not excuse an error in the rest of the image.
        of_variation = self._variation_slope * length
        rounding = of_loss + max(largest * length, min(of_variation, most_excusable(fun)))
        if problem.convex and (gap := gap_above(self._floor, fun)) is not None:
            # A problem whose terms all reach their own minima needs no multipliers.
            # All of the penalty may then be rounding, if the lightest weight can account for it.
            of_penalty = min(self._lightest_slope * length, abs(fun - point.value) / ROUNDING)
            at_floor = Certificate(fun, gap, residual, rounding + of_penalty + self._start_rounding)
            if passes(at_floor := problem.with_loss_height(at_floor), problem.tol):
                return at_floor
        tolerance = tolerated_error(problem.tol, fun, fun - lower_bound_of(problem.f), rounding)
        bound = self.bounds.lower_bound(point, multipliers, dual_residual, fun, tolerance)
        if bound == -math.inf:
            uncertified = Certificate(fun, None, residual, rounding)
            return self._by_residual(uncertified, point, multipliers, dual_residual, largest)
        if self.split.variations and math.isfinite(fun):
            slackness = _slackness(point.x, fun - point.value, multipliers)
            self._gap_parts = GapParts(slackness, fun - slackness - bound)
        gap = gap_above(max(self._best_bound, bound), fun)
        # A bound from far away is a difference of huge terms. Kept as it is, its rounding would
        # later pass for a bound near the optimum.
        terms = rounding + of_variation + abs(point.value) + largest * largest / self._curvature
        self._best_bound = max(self._best_bound, bound - ROUNDING * terms)
        return problem.with_loss_height(Certificate(fun, gap, residual, rounding), point)

    def _by_residual(
        self,
        figures: Certificate,
        point: Point,
        multipliers: Multipliers,
        dual_residual: Array,
        largest: float,
    ) -> Certificate:
        """Judge by the residual, from F(x) − min F ≤ complementary slackness + ⟨r, x − x*⟩.

        A small r is not enough: the part of this that can be computed must be within the tolerance
        too, so the residual's limit shrinks to fit.
        """
        problem, x, fun, rounding = self._problem, point.x, figures.fun, rounding_scale_of(figures)
        unit = min(problem.gradient_norm_at_zero or largest, _LARGEST_UNIT * largest)
        unit = max(unit, ROUNDING * self._curvature * norm(x) / max(problem.tol, ROUNDING))
        residual = max(figures.residual, EPS * unit)
        certificate = by_residual(fun, residual, unit)
        if not passes(certificate, problem.tol):
            return certificate
        slackness = _slackness(x, fun - point.value, multipliers)
        error = abs(slackness) + abs(inner(dual_residual, x))
        enough = problem.tolerance_at(point, fun, rounding)
        if error > enough:
            return with_residual_limit(certificate, residual * enough / error)
        # Where f is nearly flat, a small r can still leave the optimum far away.
        is_worth_a_search = is_small(problem) or (
            is_opaque(problem.f) and not self.split.variations
        )
        if problem.g.convex and is_worth_a_search:
            error = error_by_descent(problem, point, multipliers, self._curvature, enough)
            if error > enough:
                return tightened(certificate, enough / error)
        elif norm(dual_residual) > problem.tol * norm(point.grad):
            gain, is_flat = newton_gain(point, dual_residual, self._curvature, enough)
            if gain > enough and not is_flat:
                return tightened(certificate, enough / gain)
        return certificate


def _slackness(x: Array, penalty: float, multipliers: Multipliers) -> float:
    """Return g(x) + Σ hᵢ*(yᵢ) − ⟨yᵢ, Kᵢx⟩, which is zero if each yᵢ is a subgradient at Kᵢx."""
    return penalty + sum(m.conjugate - inner(m.y, t.forward(x)) for t, m in multipliers.items())
