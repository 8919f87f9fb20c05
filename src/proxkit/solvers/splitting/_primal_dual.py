"""The primal-dual method of Condat and Vũ."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from proxkit._core.arrays import Array, blend, inner, norm
from proxkit._core.checks import check_number
from proxkit._core.loss import Point, is_quadratic, lipschitz_of, point_at
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.splitting._base import Pairs, Snapshot, SplittingSolver
from proxkit.solvers.splitting._pieces import Split
from proxkit.solvers.splitting._restarts import Scheme, Variables, restarted


class PrimalDual(SplittingSolver):
    """Condat-Vũ for f + g₀ + Σ hᵢ(Kᵢx), by gradients, proxes and products alone.

    x⁺ = prox_{τg₀}(x − τ(∇f(x) + Σ Kᵢᴴyᵢ)) and yᵢ⁺ = prox_{σᵢhᵢ*}(yᵢ + σᵢKᵢ(2x⁺ − x)), where
    σᵢ = σ/‖Kᵢ‖² and 1/τ ≥ L + Σ σᵢ‖Kᵢ‖². The iteration restarts to its average when that is better.

    Parameters
    ----------
    sigma : float, optional
        A fixed dual step σ. By default it follows how far the yᵢ move against x.
    """

    name = "primal-dual"

    def __init__(self, *, sigma: float | None = None) -> None:
        self.sigma = None if sigma is None else check_number(sigma, "sigma", above=0)

    def _snapshots(self, split: Split, x0: Array, stiffness: float) -> Iterator[Snapshot]:
        scheme = _CondatVu(split, stiffness, self.sigma or stiffness)
        duals = [np.zeros_like(piece.forward(x0)) for piece in scheme.dualised]
        return restarted(scheme, [x0, *duals], adapts=self.sigma is None)


class _CondatVu(Scheme):
    """The state is x and then each yᵢ."""

    def __init__(self, split: Split, stiffness: float, weight: float) -> None:
        self._home, self._f, self.weight = split.home, split.problem.f, weight
        self.dualised = [piece for piece in split.pieces if piece is not split.home]
        known = lipschitz_of(self._f) if is_quadratic(self._f) and self._f.convex else None
        self._backtracks = known is None
        self._curvature = stiffness if known is None else known
        self._last: Point | None = None

    def distances(self, first: Variables, second: Variables) -> tuple[float, float]:
        duals = zip(self.dualised, first[1:], second[1:], strict=True)
        dual = math.hypot(*(piece.size * norm(a - b) for piece, a, b in duals))
        return norm(first[0] - second[0]), dual

    def change(self, state: Variables, following: Variables) -> float:
        primal, dual = self.distances(state, following)
        return math.hypot(primal * self.weight, dual)

    def reweighed(self, state: Variables, weight: float) -> Variables:
        self.weight = weight
        if self._backtracks:
            self._curvature /= 2  # f may have flattened since.
        return state

    def _slack(self) -> tuple[float, float]:
        """Return what 1/τ leaves for f's curvature, and 1/τ."""
        coupling = self.weight * len(self.dualised)
        slack = max(self._curvature, 0.02 * coupling) or self.weight
        return slack, slack + coupling

    def _slope(self, state: Variables) -> tuple[Point, Array]:
        """Return f at x, and the Lagrangian's gradient."""
        x, *duals = state
        point = self._last if self._last is not None and self._last.x is x else point_at(self._f, x)
        slope = point.grad
        for piece, y in zip(self.dualised, duals, strict=True):
            slope = slope + piece.backward(y)
        return point, slope

    def _primal_step(self, state: Variables) -> tuple[Array, float]:
        """Return the new x, and how far the step may be over-relaxed."""
        point, slope = self._slope(state)
        require_gradient(point)
        for _ in range(MAX_SHRINKS):
            slack, inverse_step = self._slack()
            x = slope / -inverse_step
            x += point.x
            if self._home is not None:
                x = self._home.prox(x, 1 / inverse_step)
            if not self._backtracks:
                return x, 0.96 * (2 - self._curvature / (2 * slack))
            self._last, move = point_at(self._f, x), x - point.x
            excess = self._last.excess(point, move)
            if math.isfinite(excess) and excess <= slack * inner(move, move) / 2:
                return x, 1.0
            self._curvature = 2 * slack
        raise no_descent()

    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        x, relaxation = self._primal_step(state)
        duals = []
        for piece, y in zip(self.dualised, state[1:], strict=True):
            sigma = self.weight / piece.size**2
            # y + relaxation·(σ(v − prox(v)) − y), in place.
            v = piece.shifted(blend(state[0], x, 2.0), y, 1 / sigma)
            v = np.subtract(v, piece.prox(v, 1 / sigma), out=v)
            v *= relaxation * sigma
            v += (1 - relaxation) * y
            duals.append(v)
        following = [x if relaxation == 1 else blend(state[0], x, relaxation), *duals]
        return following, Snapshot(x, partial(self._pairs, following))

    def _pairs(self, state: Variables) -> Pairs:
        """Yield the pairs of one more step."""
        x = state[0]
        if self._home is not None:
            inverse_step = self._slack()[1]
            pair = self._home.split(x - self._slope(state)[1] / inverse_step, inverse_step)
            yield self._home, pair
            del pair
        for piece, y in zip(self.dualised, state[1:], strict=True):
            sigma = self.weight / piece.size**2
            yield piece, piece.split(piece.shifted(x, y, 1 / sigma), sigma)
