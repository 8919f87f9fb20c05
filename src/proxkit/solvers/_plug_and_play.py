"""FISTA and ADMM with a denoiser in place of a prox.

The fixed point depends on the step, so the step never adapts; and with no objective, only the
fixed-point residual can judge an iterate.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.loss import lipschitz_of
from proxkit._core.result import Result, Status
from proxkit._core.term import offers
from proxkit.certificates._certificate import Certificate, by_residual
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import forward_backward, natural_step, residual
from proxkit.solvers._base import Breakdown, Iterate, Iterates, Method, Solver, lacks_prox
from proxkit.solvers._fista import FISTA
from proxkit.solvers._steps import nesterov_momentum
from proxkit.solvers.splitting._admm import ADMM, ADMMScheme
from proxkit.solvers.splitting._base import Snapshot
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import accumulator


class _FixedPointIterate(Iterate):
    """Its certificates all hold the same `fun`, so that the loop ranks them by their residual."""

    def __init__(
        self, problem: Problem, x: Array, step: float, measure: Callable[[], float]
    ) -> None:
        self._problem, self.x, self._step, self._measure = problem, x, step, measure

    @property
    def fun(self) -> float:
        return math.nan

    def certify(self) -> Certificate:
        unit = self._problem.gradient_norm_at_zero or norm(self.x) / self._step
        return by_residual(0.0, self._measure(), unit)

    def rounded(self, problem: Problem) -> tuple[Array, float]:
        return self.x.astype(problem.dtype), 0.0


class _PlugAndPlay(Solver):
    _max_iter, _patience = 2000, 20

    def __init__(self, step: float | None) -> None:
        self._given_step = step

    def _step(self, problem: Problem, x: Array) -> float:
        if self._given_step is not None:
            return self._given_step
        constant = lipschitz_of(problem.f)
        return 1 / constant if constant else natural_step(problem.at(x))

    def _assess(self, problem: Problem, x: Array) -> Certificate:
        if reason := lacks_prox(problem):
            raise ValueError(f"only a solve finds a fixed-point residual here: {reason}")
        return Certificate(
            math.nan, None, residual(problem.at(x), problem.g, self._step(problem, x))
        )


class _PlugAndPlayFISTA(_PlugAndPlay):
    name = FISTA.name

    def _refusal(self, problem: Problem) -> str | None:
        return lacks_prox(problem)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        point = ahead = problem.at(x0)
        step, count = self._step(problem, x0), 0
        while True:
            yield _FixedPointIterate(
                problem, point.x, step, partial(residual, point, problem.g, step)
            )
            new = problem.at(_finite(forward_backward(ahead, problem.g, step)))
            count = 0 if inner(ahead.x - new.x, new.x - point.x) > 0 else count + 1
            ahead, point = new.toward(point, -nesterov_momentum(count)), new


class _PlugAndPlayADMM(_PlugAndPlay):
    name = ADMM.name

    def _refusal(self, problem: Problem) -> str | None:
        lacking = (term.h for term in Split(problem).terms if not offers(term.h, "prox"))
        return next((f"{h!r} has no prox()" for h in lacking), None)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        step = self._step(problem, x0)
        scheme = ADMMScheme(Split(problem), x0, 1 / step, 1 / step)
        state = scheme.start(x0)
        yield _FixedPointIterate(problem, x0, step, lambda: math.inf)
        while True:
            state, snapshot = scheme.step(state)
            x = _finite(snapshot.x())
            yield _FixedPointIterate(
                problem, x, step, partial(_residual, problem, x, snapshot, step)
            )


def _residual(problem: Problem, x: Array, snapshot: Snapshot, step: float) -> float:
    """Return the norm of ∇f + Σ Kᵢᴴyᵢ and of each (Kᵢx − zᵢ)/t together."""
    dual, primal = accumulator(problem.at(x).grad, problem), 0.0
    for term, multiplier in snapshot.multipliers(x):
        term.add_backward(multiplier.y, dual)
        primal = math.hypot(primal, multiplier.primal_residual)
    return math.hypot(norm(dual), primal / step)


def _finite(x: Array) -> Array:
    if not math.isfinite(norm(x)):
        raise Breakdown(Status.DIVERGED, "the denoiser's iterates stopped being finite")
    return x


def plug_and_play(solver: Solver, problem: Problem) -> Method:
    """Return the form of `solver` for a g with a `Denoiser` in it, or say why there is none."""
    if isinstance(solver, FISTA):
        method = Method(_PlugAndPlayFISTA(None if isinstance(solver.step, str) else solver.step))
    elif isinstance(solver, ADMM):
        method = Method(_PlugAndPlayADMM(None if solver.rho is None else 1 / solver.rho))
    else:
        raise ValueError(f"a Denoiser needs solver 'fista' or 'admm', but got {solver.name!r}")
    if reason := method.refusal(problem):
        raise ValueError(f"solver {solver.name!r} cannot take this problem: {reason}")
    return method


def without_objective(result: Result) -> Result:
    """Withdraw what a result would claim of F."""
    result.history.fun[:] = [math.nan] * len(result.history)
    message = result.message.replace("the residual", "the fixed-point residual")
    if result.success:
        message = f"{message.partition(').')[0]}). With a denoiser there is no objective."
    return replace(result, fun=math.nan, message=message)
