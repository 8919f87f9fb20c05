"""What the splitting methods share: their iterates, certificate and schedule of checks."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.loss import NoLoss, lower_bound_of
from proxkit.certificates._certificate import (
    ROUNDING,
    Certificate,
    passes,
    scale_of,
    tightened,
    with_scale,
)
from proxkit.certificates._error_estimate import newton_gain
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.solvers._base import Iterate, Iterates, Solver
from proxkit.solvers.splitting._bounds import Bounds
from proxkit.solvers.splitting._pieces import Pair, Piece, Split, random_point
from proxkit.solvers.splitting._restore import restored

_MAX_ASSESSING_STEPS = 5000


Pairs = Iterator[tuple[Piece, Pair]]


class Snapshot(NamedTuple):
    """A method's x. Its pairs are made only for a check, since they are several copies of x."""

    x: Array
    pairs: Callable[[], Pairs]


def stiffness_at(split: Split, x: Array) -> float:
    """Return a gradient per unit of x in the problem's units: f's curvature, or g's slope."""
    problem = split.problem
    if not isinstance(problem.f, NoLoss):
        return 1 / natural_step(problem.at(x))
    length, probe = split.length(x) or 1.0, random_point(problem)
    return (split.variation(probe * (length / norm(probe))) or 1.0) / length**2


def _pairs_at(split: Split, x: Array, stiffness: float) -> Pairs:
    return ((p, p.split(p.forward(x), stiffness / p.size**2)) for p in split.pieces)


class SplittingCertifier:
    """Certifies snapshots, and remembers the best lower bound."""

    def __init__(self, split: Split, stiffness: float, x0: Array) -> None:
        self.split, self._stiffness = split, stiffness
        self._bounds = Bounds(split, stiffness)
        self._best = -math.inf
        # Without data, an x that tends to zero leaves only the start to measure rounding by.
        self._noise = EPS * stiffness * inner(x0, x0) * isinstance(split.problem.f, NoLoss)
        # Probing takes several copies of x, so do it before the method holds its own.
        self._floor = lower_bound_of(split.problem.f) + split.infimum
        self.is_constrained = split.is_constrained

    def certify(self, x: Array, pairs: Pairs) -> Certificate:
        problem = self.split.problem
        multipliers, apart, force = {}, 0.0, 0.0
        for piece, pair in pairs:
            multipliers[piece] = piece.multiplier(pair)
            apart = math.hypot(apart, norm(piece.forward(x) - pair.z) / piece.size)
            force = max(force, norm(pair.y) * piece.size)
            del pair
        penalty, point = float(problem.g(x)), problem.at(x)
        fun, force, imbalance = point.value + penalty, max(force, norm(point.grad)), point.grad
        for piece, (y, _) in multipliers.items():
            imbalance = imbalance + piece.backward(y)
        residual = math.hypot(norm(imbalance), self._stiffness * apart)
        rounding = problem.gap_scale(point, 1 / self._stiffness) + force * norm(x)
        if problem.convex:
            # A problem whose terms all reach their own minima needs no multipliers.
            floor = gap_above(self._floor, fun)
            at_floor = problem.measured(Certificate(fun, floor, residual, rounding + self._noise))
            if floor is not None and passes(at_floor, problem.tol):
                return at_floor
        if (bound := self._bounds.at(point, multipliers, imbalance)) > -math.inf:
            gap = gap_above(max(self._best, bound), fun)
            # A bound from far away is a difference of huge terms. Kept as it is, its rounding
            # would later pass for a bound near the optimum.
            terms = rounding + abs(point.value) + force * force / self._stiffness
            self._best = max(self._best, bound - ROUNDING * terms)
            return problem.measured(Certificate(fun, gap, residual, rounding), point)
        # F(x) − min F ≤ slackness + ⟨r, x − x*⟩. A small r is not enough: the part of this that
        # can be computed must be within the tolerance too, so the residual's unit shrinks to fit.
        costs = sum(cost for _, cost in multipliers.values())
        slackness = penalty + costs - inner(imbalance - point.grad, x)
        error = abs(slackness) + abs(inner(imbalance, x))
        unit = min(problem.gradient_norm_at_zero or force, 100 * force)
        unit = max(unit, ROUNDING * self._stiffness * norm(x) / max(problem.tol, ROUNDING))
        residual = max(residual, EPS * unit)
        certificate = Certificate(fun, None, residual, unit)
        if not passes(certificate, problem.tol):
            return certificate
        enough = problem.tolerance_at(point, fun, rounding)
        if error > enough:
            return with_scale(certificate, residual * enough / error / max(problem.tol, ROUNDING))
        if norm(imbalance) > problem.tol * norm(point.grad):
            # Where f is nearly flat, a small r can still leave the optimum far away.
            gain, is_flat = newton_gain(point, imbalance, self._stiffness, enough)
            if gain > enough and not is_flat:
                return tightened(certificate, problem.tol, enough / gain)
        return certificate


class SplitIterate(Iterate):
    def __init__(
        self, certifier: SplittingCertifier, snapshot: Snapshot, worth_checking: bool
    ) -> None:
        self.certifier, self.worth_checking = certifier, worth_checking
        self.x = snapshot.x
        self.pairs: Callable[[], Pairs] | None = snapshot.pairs

    @property
    def fun(self) -> float:
        problem = self.certifier.split.problem
        return problem.at(self.x).value + float(problem.g(self.x))

    def certify(self) -> Certificate:
        assert self.pairs is not None
        # The loop may keep this iterate as its best, and must not keep the method's state with it.
        pairs, self.pairs = self.pairs(), None
        return self.certifier.certify(self.x, pairs)


class SplittingSolver(Solver):
    """A method that yields snapshots, which this class makes feasible and certifies."""

    def _refusal(self, problem: Problem) -> str | None:
        return Split(problem).refusal()

    @abstractmethod
    def _snapshots(self, split: Split, x0: Array, stiffness: float) -> Iterator[Snapshot]:
        """Yield one snapshot for each step, without end."""

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        split = Split(problem)
        stiffness = stiffness_at(split, x0)
        certifier = SplittingCertifier(split, stiffness, x0)
        snapshots = self._snapshots(split, x0, stiffness)
        yield SplitIterate(certifier, Snapshot(x0, partial(_pairs_at, split, x0, stiffness)), True)
        del x0
        due = effort_due = 0
        for nit, snapshot in enumerate(snapshots, 1):
            is_due = nit >= due
            if is_due:
                due = nit + min(max(1, nit // 4), max(20, nit // 20))
            if is_due and certifier.is_constrained and problem.g(snapshot.x) == math.inf:
                # Long attempts are spaced so that they cost a fixed share of the solve.
                budget = 3 if nit < effort_due else 100 + nit // 2
                feasible = restored(split, snapshot.x, budget)
                if budget > 3:
                    effort_due = nit + 5 + nit // (2 if feasible is None else 8)
                if feasible is not None:
                    snapshot = snapshot._replace(x=feasible)
            yield SplitIterate(certifier, snapshot, is_due)

    def _assess(self, problem: Problem, x: Array) -> Certificate:
        """Solve from x for the multipliers, until their bound is sharp beside x's own error."""
        problem = replace(problem, tol=1e-10)
        fun = problem.at(x).value + float(problem.g(x))
        for iterate in islice(self._iterates(problem, x), _MAX_ASSESSING_STEPS):
            if iterate.worth_checking:
                assert isinstance(iterate, SplitIterate)
                certifier, pairs, found = iterate.certifier, iterate.pairs, iterate.certificate
                is_sharp = found.gap is not None and found.gap <= 0.2 * (fun - found.fun)
                if is_sharp or passes(found, 1e-7 if found.gap is None else problem.tol):
                    break
        assert pairs is not None
        at_x = certifier.certify(x, pairs())
        if at_x.gap is None and found.gap is not None:
            return with_scale(
                replace(at_x, gap=gap_above(found.fun - found.gap, fun)), scale_of(found)
            )
        return at_x
