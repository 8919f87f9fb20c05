"""The primal-dual method of Condat and Vũ."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.checks import check_number
from proxkit._core.loss import lipschitz_of
from proxkit._core.point import Point, blend
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.splitting.base import Snapshot, SplittingSolver
from proxkit.solvers.splitting.pieces import Pair, Split
from proxkit.solvers.splitting.restarts import Scheme, Variables, restarted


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
        scheme = _CondatVu(split, x0, stiffness, self.sigma or stiffness)
        duals = [np.zeros_like(piece.forward(x0)) for piece in scheme.dualised]
        return restarted(scheme, Variables([x0], duals), adapts=self.sigma is None)


class _CondatVu(Scheme):
    """The state is x and each ‖Kᵢ‖·yᵢ."""

    def __init__(self, split: Split, x0: Array, stiffness: float, weight: float) -> None:
        self._split, self._f, self.weight = split, split.problem.f, weight
        self.dualised = [piece for piece in split.pieces if piece is not split.home]
        known = lipschitz_of(self._f) if self._f._quadratic and self._f.convex else None
        self._backtracks = known is None
        self._curvature = stiffness if known is None else known
        self._point = self._f._at(x0)

    def restart(self, weight: float) -> None:
        self.weight = weight
        if self._backtracks:
            self._curvature /= 2  # f may have flattened since.

    def _primal_step(self, point: Point, slope: Array) -> tuple[Pair, float]:
        """Return the new x with g₀'s subgradient, and how far the step may be over-relaxed."""
        home, coupling = self._split.home, self.weight * len(self.dualised)
        for _ in range(MAX_SHRINKS):
            slack = max(self._curvature, 0.02 * coupling) or self.weight
            v = slope / -(slack + coupling)
            v += point.x
            pair = Pair(v, v) if home is None else home.split(v, slack + coupling)
            if not self._backtracks:
                return pair, 0.96 * (2 - self._curvature / (2 * slack))
            self._point, move = self._f._at(pair.z), pair.z - point.x
            excess = self._point.excess(point, move)
            if math.isfinite(excess) and excess <= slack * inner(move, move) / 2:
                return pair, 1.0
            self._curvature = 2 * slack
        raise no_descent()

    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        (x,), split = state.primal, self._split
        point = self._point if self._point.x is x else self._f._at(x)
        require_gradient(point)
        slope = point.grad
        for piece, y in zip(self.dualised, state.dual, strict=True):
            slope = slope + piece.backward(y) / piece.size
        at_home, relaxation = self._primal_step(point, slope)
        new, pairs, duals = at_home.z, {split.home: at_home}, []
        reflected = blend(x, new, 2.0)
        for piece, y in zip(self.dualised, state.dual, strict=True):
            v = y * (piece.size / self.weight)
            v += piece.forward(reflected)
            pairs[piece] = piece.split(v, self.weight / piece.size**2)
            duals.append(blend(y, piece.size * pairs[piece].y, relaxation))
        relaxed = new if relaxation == 1 else blend(x, new, relaxation)
        return Variables([relaxed], duals), Snapshot(new, [pairs[p] for p in split.pieces])
