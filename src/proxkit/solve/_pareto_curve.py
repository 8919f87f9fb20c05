"""Root finding along the Pareto curve λ ↦ f(x_λ), where x_λ minimises f + λ·g."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxkit._core.arrays import double_dtype, norm
from proxkit._core.dual import critical_lambda
from proxkit._core.loss import Point, lower_bound_of, point_at, point_at_zero
from proxkit._core.result import Result, State, Status
from proxkit._core.separable import separable_form
from proxkit.certificates._certificate import ROUNDING, Certificate, by_residual, passes
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.operators._low_rank import LowRankMatrix, as_dtype
from proxkit.penalties import Zero
from proxkit.solve._choice import choose
from proxkit.solve._inspection import lambda_max_of
from proxkit.solve._loop import Controls
from proxkit.solve._minimize import solve
from proxkit.solve._sparse_recovery import certifying_point, refitted, rough_path
from proxkit.solve._sublevel_set import SublevelSet
from proxkit.solvers import TwoPhase, WorkingSet
from proxkit.solvers._base import Breakdown, CertifiedIterate, Iterate, Iterates, Method
from proxkit.solvers.splitting._split import Split

# The most that λ changes in one step before the level is bracketed.
_MAX_FACTOR = 20.0
# The first λ is at least this share of λ_max. A small one makes gradient steps crawl, but costs
# Newton steps on a working set little.
_LOWEST_START, _LOWEST_WORKING_SET_START = 1e-3, 1e-5
# A penalised solve first gets this share of the tolerance. The share is divided when a warm start
# passes as it is, and when λ is right but the answer fails.
_FIRST_TIGHTNESS, _IDLE_TIGHTENING, _FINAL_TIGHTENING = 0.2, 100, 30
_FINEST_TOL, _LEAST_LOSS_TOL = 1e-14, 1e-12
# The secant aims inside the level by the smaller of these shares of the tolerance and the level.
_AIM_OF_TOLERANCE, _AIM_OF_LEVEL = 0.1, 0.01
# Bisection takes over when this many trials in a row fall on one side.
_ONE_SIDED_TRIALS = 4
# Refits are tried where f is this many times the level, and the dearest of them only once g is
# within so many tolerances of its bound.
_FAR_ABOVE, _NEARLY_CLOSED = 100, 10
# The terms of a g whose least value is zero are this many times its largest value on the way.
_TERMS_OF_PENALTY = 1e3
# f has levelled off if λ fell by this factor without halving its distance from the level.
_LEVELLING_FALL = 5
_UNREACHABLE = "no x brings f down to the level"


@dataclass(frozen=True)
class _Trial:
    """A point of the curve. A factored x has no `point`."""

    lam: float
    x: Any
    loss: float
    penalty: float
    point: Point | None


class ParetoSearch:
    """The search for min g subject to f ≤ level. It keeps the best feasible x and best bound."""

    def __init__(self, problem: Problem, method: Method, level: float, controls: Controls) -> None:
        self._problem = replace(problem, dtype=double_dtype(problem.dtype))
        self._dtype, self._method = problem.dtype, method
        # A user's f that was started elsewhere may fail at zero, so its start stands in.
        self._zero = self._trial(math.inf, method.start(self._problem, problem.start))
        self._set = SublevelSet(problem, level, self._zero.loss)
        # A factored x is too large to probe; its penalty is the nuclear norm.
        self._split = None if self._zero.point is None else Split(self._problem)
        self._is_whole = self._split is not None and self._split.is_whole
        self._floor = 0.0 if self._split is None else self._split.infimum
        self._controls = replace(controls, callback=None, progress=False)
        self._trials: list[_Trial] = []
        self._best: tuple[float, Any] = (math.inf, None)
        self._bound, self._is_proved = -math.inf, False
        self._least: _Trial | None = None
        self._tightness = _FIRST_TIGHTNESS

    def iterates(self, x0: Any) -> Iterates:
        """Yield the best point so far after each penalised solve."""
        problem, zero = self._problem, self._zero
        self._offer_trial(zero)
        yield self._answer(zero, 0.0)
        if self._set.limit < lower_bound_of(problem.f):
            raise Breakdown(Status.INFEASIBLE, _UNREACHABLE)
        lam, x = self._first_lambda(zero), x0
        if x0 is None and self._set.is_exact_fit and isinstance(self._method.solver, TwoPhase):
            x = yield from self._by_support_recovery()
        while True:
            result = self._solve(lam, x)
            trial, x = self._trial(lam, result.x), result.x
            self._trials.append(trial)
            self._raise_bound(trial, result)
            self._find_feasible(trial)
            yield self._answer(trial, result.residual)
            if result.status not in (Status.CONVERGED, Status.STALLED):
                cause = f"the solve at λ = {lam:.3g} ended {result.status}"
                raise Breakdown(result.status, cause)
            if self._has_levelled_off():
                yield from self._unless_infeasible(x)
            lam = self._next_lambda()

    def _by_support_recovery(self) -> Generator[Iterate, None, Any]:
        """Try for an exact ℓ1 fit on the support of a rough solve. Return an x to go on from."""
        problem, level, x = self._problem, self._set, None
        form = separable_form(problem.g, problem.shape)
        if form is None or np.any(form.l2) or not (np.all(form.l1) and np.isfinite(form.l1).all()):
            return None
        for lam, point in rough_path(problem, self._method, form, self._controls):
            x = point.x
            if not 0 < np.count_nonzero(x) <= level.most_recoverable:
                break
            if (fit := refitted(point, level.limit)).value <= level.limit:
                fit = level.pruned(fit)
                self._offer(level.rounded(fit.x))
                dual = certifying_point(point, lam, form, fit.x, problem.tol)
                self._bound = level.squares_bound(dual, problem.g, lam)
                self._is_proved = self._bound > -math.inf
                yield self._answer(self._trial(lam, x), 0.0)
                break
        return x

    def _solve(self, lam: float, x: Any) -> Result:
        stage = self._problem.with_penalty(lam * self._problem.g)
        while True:
            tol = self._inner_tol(lam)
            result = solve(replace(stage, tol=tol), self._method, x, self._controls)
            # A warm start that passes as it is says nothing about the new λ.
            if result.nit or not result.success or not self._trials or tol == _FINEST_TOL:
                return result
            if self._trials[-1].penalty == self._floor:
                return result
            self._tightness /= _IDLE_TIGHTENING

    def _trial(self, lam: float, x: Any) -> _Trial:
        f, g = self._problem.f, self._problem.g
        if not isinstance(x, np.ndarray):
            return _Trial(lam, x, f(x), float(g(x)), None)
        point = point_at(f, x) if x.any() else point_at_zero(f, x)
        return _Trial(lam, x, point.value, float(g(x)), point)

    def _bracket(self) -> tuple[_Trial | None, _Trial | None]:
        """Return the trials nearest to the level from inside and from outside."""
        limit, newest_first = self._set.limit, self._trials[::-1]
        inside = (trial for trial in newest_first if trial.loss <= limit)
        outside = (trial for trial in newest_first if trial.loss > limit)
        return next(inside, None), next(outside, None)

    def _first_lambda(self, zero: _Trial) -> float:
        problem, top = self._problem, 0.0
        if problem.start is None and (self._split is None or self._is_whole):
            with_kink = critical_lambda(problem.g, np.ones(problem.shape)) if self._split else 1.0
            try:
                top = 0.0 if with_kink is None else lambda_max_of(problem)
            except ValueError:
                top = 0.0
        if not top and zero.point is not None:
            # Weigh what one gradient step gains in f against what it costs in g.
            step = natural_step(zero.point)
            cost = self._split.rise_from_zero(zero.point.grad * -step) if self._split else 0.0
            top = step * norm(zero.point.grad) ** 2 / cost if cost else 0.0
        floor = lower_bound_of(problem.f)
        share = (self._set.level - floor) / (zero.loss - floor) if zero.loss > floor else 1.0
        fraction = math.sqrt(share) / 2 if 0 <= share < 1 else 0.5
        is_working_set = isinstance(self._method.solver, WorkingSet)
        lowest = _LOWEST_WORKING_SET_START if is_working_set else _LOWEST_START
        return (top if 0 < top < math.inf else 1.0) * max(fraction, lowest)

    def _inner_tol(self, lam: float) -> float:
        """Return the tolerance on f + λ·g that leaves g within the user's."""
        share = 1.0
        if self._trials and (cost := lam * abs(self._trials[-1].penalty)):
            level = self._set.level
            share = cost / (cost + min(abs(level), abs(level - lower_bound_of(self._problem.f))))
        return max(self._tightness * share * self._problem.tol, _FINEST_TOL)

    def _next_lambda(self) -> float:
        """Take a secant step in λ², in which least squares is piecewise linear under ℓ1."""
        last, (inside, outside) = self._trials[-1], self._bracket()
        slack = self._problem.tol * last.lam * abs(last.penalty)
        if abs(last.loss - self._set.level) <= slack / 2:
            # λ is right, so what is missing is accuracy.
            if self._inner_tol(last.lam) == _FINEST_TOL:
                raise Breakdown(Status.STALLED, "rounding limits the penalised solves")
            self._tightness /= _FINAL_TIGHTENING
        target = self._set.level - min(
            _AIM_OF_TOLERANCE * slack, _AIM_OF_LEVEL * abs(self._set.level)
        )
        guess = math.nan
        if len(self._trials) > 1 and (before := self._trials[-2]).loss != last.loss:
            slope = (1 - (before.lam / last.lam) ** 2) / (last.loss - before.loss)
            if slope > 0:
                guess = last.lam * math.sqrt(max(1 + slope * (target - last.loss), 0.0))
        elif len(self._trials) == 1 and last.loss > (floor := lower_bound_of(self._problem.f)):
            guess = last.lam * math.sqrt(max((target - floor) / (last.loss - floor), 0.0))
        if inside is not None and outside is not None:
            low, high = sorted((inside.lam, outside.lam))
            sides = {trial.loss > self._set.limit for trial in self._trials[-_ONE_SIDED_TRIALS:]}
            return guess if low < guess < high and len(sides) > 1 else math.sqrt(low * high)
        if inside is None:
            return (
                max(guess, last.lam / _MAX_FACTOR) if guess < last.lam else last.lam / _MAX_FACTOR
            )
        return min(guess, last.lam * _MAX_FACTOR) if guess > last.lam else last.lam * _MAX_FACTOR

    def _raise_bound(self, trial: _Trial, result: Result) -> None:
        """Use min (f + λ·g) ≤ level + λ·min g."""
        bound = (result.fun - (result.gap or 0.0) - self._set.level) / trial.lam
        if result.gap is None:
            # Only the solver's residual vouches for this figure, so it replaces the older ones.
            self._bound, self._is_proved = bound if result.success else -math.inf, False
            return
        if self._set.is_squares and self._set.level >= 0:
            # Dualising ‖r‖ ≤ σ itself gains (‖r‖ − σ)²/(2λ), and r is known to √(2·gap).
            miss = abs(math.sqrt(trial.loss) - math.sqrt(self._set.level)) - math.sqrt(result.gap)
            bound += max(miss, 0.0) ** 2 / trial.lam
            if trial.point is not None and self._is_whole:
                g = self._problem.g
                bound = max(bound, self._set.squares_bound(trial.point, g, trial.lam))
        self._bound = max(bound, self._bound) if self._is_proved else bound
        self._is_proved = True

    def _offer(self, x: Any) -> None:
        if x is not None and (penalty := float(self._problem.g(x))) < self._best[0]:
            self._best = penalty, x

    def _offer_trial(self, trial: _Trial) -> None:
        if trial.loss <= self._set.limit:
            self._offer(self._set.rounded(trial.x))

    def _find_feasible(self, trial: _Trial) -> None:
        self._offer_trial(trial)
        inside, outside = self._bracket()
        if outside is None:
            return
        anchor = inside or self._least
        if anchor is not None and anchor.loss > self._set.limit:
            anchor = None
        if outside.point is None:
            if anchor is None and self._set.limit < outside.loss / _FAR_ABOVE:
                anchor = self._trial(0.0, self._set.refitted(outside.x))
            if anchor is not None and isinstance(anchor.x, LowRankMatrix):
                self._offer(self._set.factored_crossing(outside.x, anchor.x))
            return
        if anchor is not None and anchor.point is not None:
            self._offer(self._set.crossing(outside.point, anchor.point))
        if inside is None:
            for point in self._feasible_guesses(outside.point):
                if point.value <= self._set.limit:
                    self._offer(self._set.crossing(outside.point, point))
                if passes(self._answer(trial, 0.0).certificate, self._problem.tol):
                    break

    def _feasible_guesses(self, point: Point) -> Iterator[Point]:
        """Yield ever dearer guesses at a feasible point near the infeasible solution `point`."""
        problem, level, support = self._problem, self._set, point.x != 0
        # A level well above zero is reached by the secant steps alone.
        is_far = level.is_exact_fit or (level.is_squares and level.limit < point.value / _FAR_ABOVE)
        if is_far and 0 < support.sum() <= level.most_recoverable:
            fitted = level.fitted(point, support)
            yield level.pruned(fitted) if level.is_exact_fit else fitted
        if len(self._trials) > 1 and (earlier := self._trials[-2].point) is not None:
            point = level.extrapolated(earlier, point)
            yield point
        penalty = float(problem.g(point.x))
        if (
            is_far
            and abs(penalty - self._bound) <= _NEARLY_CLOSED * problem.tol * abs(penalty) < math.inf
        ):
            yield level.fitted(point, support)
            yield level.fitted(point, None)

    def _answer(self, trial: _Trial, residual: float) -> CertifiedIterate:
        (fun, x), residual = self._best, float(residual)
        if x is None:
            is_array = trial.point is not None
            x = trial.x.astype(self._dtype) if is_array else as_dtype(trial.x, self._dtype)
            return CertifiedIterate(x, Certificate(math.inf, None, trial.loss - self._set.level))
        # Where the least penalty is zero, measure rounding against the penalties met on the way.
        scale = _TERMS_OF_PENALTY * max((abs(trial.penalty) for trial in self._trials), default=0.0)
        at_floor = Certificate(fun, gap_above(self._floor, fun), residual, scale)
        if at_floor.gap is not None and passes(at_floor, self._problem.tol):
            return CertifiedIterate(x, at_floor)
        gap = gap_above(self._bound, fun)
        if self._is_proved:
            return CertifiedIterate(x, Certificate(fun, gap, residual))
        return CertifiedIterate(x, by_residual(fun, math.inf if gap is None else gap, abs(fun)))

    def _has_levelled_off(self) -> bool:
        if self._least is not None or self._best[1] is not None or len(self._trials) < 2:
            return False
        before, last = self._trials[-2:]
        if last.point is None:
            return False  # Some matrix fits all observed entries, so every level can be met.
        level = self._set.level
        return (
            last.lam < before.lam / _LEVELLING_FALL
            and last.loss - level > (before.loss - level) / 2
        )

    def _unless_infeasible(self, x: Any) -> Iterates:
        """Minimise f over g's domain, and end the search if that does not reach the level."""
        limit = self._set.limit

        def stop_when_inside(state: State) -> None:
            if state.fun <= limit:
                raise StopIteration

        is_free = self._split is not None and not self._split.is_constrained
        domain = Zero() if is_free else 0.0 * self._problem.g
        problem = replace(self._problem.with_penalty(domain), tol=_LEAST_LOSS_TOL)
        controls = replace(self._controls, callback=stop_when_inside)
        result = solve(problem, choose("auto", problem), x, controls)
        x, noise = result.x, ROUNDING * problem.magnitude_at_zero
        if is_free and self._set.is_squares and result.success and result.fun > limit:
            # A gap cannot resolve an f below its own rounding, but Newton's steps can.
            x, noise = self._set.fitted(problem.at(x), None).x, 0.0
        self._least = least = self._trial(0.0, x)
        is_proved = result.gap is not None and result.fun - result.gap > limit + noise
        if least.loss > limit and (is_proved or result.success):
            yield self._answer(least, result.residual)
            if is_proved or least.loss > limit + noise:
                raise Breakdown(Status.INFEASIBLE, _UNREACHABLE)
            raise Breakdown(Status.STALLED, "the level is within rounding of the least f")
