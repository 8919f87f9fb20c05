"""The primal-dual method of Condat and Vũ."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from proxkit._core.arrays import Array, blend, inner, norm
from proxkit._core.checks import check_number
from proxkit._core.loss import Point, is_quadratic, lipschitz_of
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.solvers._base import Iterates
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.splitting._base import LastGap, MultiplierPairs, Snapshot, SplittingSolver
from proxkit.solvers.splitting._certifier import GapParts
from proxkit.solvers.splitting._denoising import as_denoising
from proxkit.solvers.splitting._restarts import (
    Scheme,
    Variables,
    adapted_rho,
    averaging_helps,
    restarted,
    sampled,
)
from proxkit.solvers.splitting._scales import first_rho
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import accumulator

# 1/τ exceeds Σ σᵢ‖Kᵢ‖² by at least this share of it, also without an f.
_LEAST_SLACK = 0.02
# The share that is used of Condat's limit on the relaxation, 2 − L/(2·slack).
_RELAXATION_SHARE = 0.96


class PrimalDual(SplittingSolver):
    """Condat-Vũ for f + g₀ + Σ hᵢ(Kᵢx), by gradients, proxes and products alone.

    x⁺ = prox_{τg₀}(x − τ(∇f(x) + Σ Kᵢᴴyᵢ)) and yᵢ⁺ = prox_{σᵢhᵢ*}(yᵢ + σᵢKᵢ(2x⁺ − x)), where
    σᵢ = σ/‖Kᵢ‖² and 1/τ ≥ L + Σ σᵢ‖Kᵢ‖². The iteration restarts to its average when that is better.

    Total-variation denoising, also in a box, is strongly convex. There it runs Chambolle and Pock's
    accelerated form from the data, as `TV.prox` does, and an iteration is 10 to 50 of its steps.

    Parameters
    ----------
    sigma : float, optional
        A fixed dual step σ. By default it follows how far the yᵢ move against x.
    """

    name = "primal-dual"

    def __init__(self, *, sigma: float | None = None) -> None:
        self.sigma = None if sigma is None else check_number(sigma, "sigma", above=0)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        denoising = as_denoising(problem) if self.sigma is None else None
        return super()._iterates(problem, x0) if denoising is None else denoising.iterates(x0)

    def _assess(self, problem: Problem, x: Array) -> Certificate:
        denoising = as_denoising(problem) if self.sigma is None else None
        return super()._assess(problem, x) if denoising is None else denoising.assess(x)

    def _snapshots(
        self, split: Split, x0: Array, curvature: float, last_gap: LastGap
    ) -> Iterator[Snapshot]:
        scheme = _CondatVu(split, x0, curvature, self.sigma)
        duals = [np.zeros_like(term.forward(x0)) for term in scheme.dualised]
        return restarted(scheme, [x0, *duals], last_gap)


class _CondatVu(Scheme[Variables]):
    """The state is x and then each yᵢ."""

    def __init__(self, split: Split, x0: Array, curvature: float, sigma: float | None) -> None:
        self._problem, self._primal_term, f = split.problem, split.primal_term, split.problem.f
        self.dualised = [term for term in split.terms if term is not split.primal_term]
        self.averages = averaging_helps(split)
        self._adapts, self._split = sigma is None, split
        self._sigma = self._first_sigma = sigma or first_rho(split, x0, curvature)
        known = lipschitz_of(f) if is_quadratic(f) and f.convex else None
        self._backtracks = known is None
        self._lipschitz = curvature if known is None else known
        self._last: Point | None = None

    def _distances(self, first: Variables, second: Variables) -> tuple[float, float]:
        duals = zip(self.dualised, first[1:], second[1:], strict=True)
        dual = math.hypot(*(term.operator_norm * norm(a - b) for term, a, b in duals))
        return norm(first[0] - second[0]), dual

    def step_length(self, state: Variables, following: Variables) -> float:
        primal, dual = self._distances(state, following)
        return math.hypot(primal * self._sigma, dual)

    def anchor(self, state: Variables) -> Variables:
        return [sampled(array, self._split) for array in state]

    def restart(self, anchor: Variables, state: Variables, gap: GapParts) -> Variables:
        if self._adapts:
            primal, dual = self._distances(anchor, self.anchor(state))
            self._sigma = adapted_rho(self._sigma, primal, dual, self._first_sigma, gap)
        if self._backtracks:
            self._lipschitz /= 2  # f may have flattened since.
        return state

    def _slack(self) -> tuple[float, float]:
        """Return 1/τ − Σ σᵢ‖Kᵢ‖², which must cover f's curvature, and 1/τ."""
        coupling = self._sigma * len(self.dualised)
        slack = max(self._lipschitz, _LEAST_SLACK * coupling) or self._sigma
        return slack, slack + coupling

    def _lagrangian_gradient(self, state: Variables) -> tuple[Point, Array]:
        """Return f at x, and ∇f(x) + Σ Kᵢᴴyᵢ."""
        x, *duals = state
        point = self._last if self._last is not None and self._last.x is x else self._problem.at(x)
        gradient = accumulator(point.grad, self._problem)
        for term, y in zip(self.dualised, duals, strict=True):
            term.add_backward(y, gradient)
        return point, gradient

    def _primal_step(self, state: Variables) -> tuple[Array, float]:
        """Return the new x, and how far the step may be over-relaxed."""
        point, gradient = self._lagrangian_gradient(state)
        require_gradient(point)
        self._last = None
        for _ in range(MAX_SHRINKS):
            slack, inverse_step = self._slack()
            x = gradient * (-1 / inverse_step)
            x += point.x
            if self._primal_term is not None:
                x = self._primal_term.prox(x, 1 / inverse_step)
            if not self._backtracks:
                return x, _RELAXATION_SHARE * (2 - self._lipschitz / (2 * slack))
            self._last, move = self._problem.at(x), x - point.x
            excess = self._last.excess(point, move)
            if math.isfinite(excess) and excess <= slack * inner(move, move) / 2:
                return x, 1.0
            self._lipschitz = 2 * slack
        raise no_descent()

    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        x, relaxation = self._primal_step(state)
        extrapolated = blend(state[0], x, 2.0)
        duals = [
            term.dual_step(y, extrapolated, self._sigma / term.operator_norm**2, relaxation)
            for term, y in zip(self.dualised, state[1:], strict=True)
        ]
        del extrapolated
        following = [x if relaxation == 1 else blend(state[0], x, relaxation), *duals]
        if self._last is None or self._last.x is not following[0]:
            self._last = self._problem.at(following[0])
        return following, Snapshot.of(x, partial(self._multipliers, following), self._last)

    def _multipliers(self, state: Variables, reported: Array) -> MultiplierPairs:
        """Yield the multipliers of one more step."""
        x = state[0]
        if (term := self._primal_term) is not None:
            inverse_step = self._slack()[1]
            v = x - self._lagrangian_gradient(state)[1] / inverse_step
            yield term, term.decomposed(v, inverse_step).multiplier(reported)
            del v
        for term, y in zip(self.dualised, state[1:], strict=True):
            sigma = self._sigma / term.operator_norm**2
            yield term, term.decomposed(term.shifted(x, y, 1 / sigma), sigma).multiplier(reported)
