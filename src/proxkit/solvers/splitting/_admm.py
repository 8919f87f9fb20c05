"""The alternating direction method of multipliers."""

import math
from collections.abc import Iterator
from functools import partial

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.checks import check_number
from proxkit._core.loss import Point, is_quadratic, point_at, point_at_zero
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.splitting import _curvature as curvature
from proxkit.solvers.splitting._base import Pairs, Snapshot, SplittingSolver
from proxkit.solvers.splitting._pieces import Split
from proxkit.solvers.splitting._restarts import Scheme, Variables, restarted
from proxkit.solvers.splitting._system import System

_RELAXATION = 1.8


class ADMM(SplittingSolver):
    """ADMM for f(x) + Σ hᵢ(zᵢ) with zᵢ = Kᵢx.

    x minimises f + Σ (ρᵢ/2)‖Kᵢx − zᵢ + yᵢ/ρᵢ‖², where ρᵢ = ρ/‖Kᵢ‖²; then
    zᵢ = prox_{hᵢ/ρᵢ}(Kᵢx + yᵢ/ρᵢ) and yᵢ grows by ρᵢ(Kᵢx − zᵢ). An f that is not quadratic is
    replaced by a quadratic above it. The linear system is solved by a cosine or Fourier transform
    if that diagonalises it, by a factorisation if it is banded or has up to 1,500 unknowns, and
    otherwise by conjugate gradients. The iteration restarts to its average when that is better.

    Parameters
    ----------
    rho : float, optional
        A fixed ρ. By default it follows how far the yᵢ move against the zᵢ.
    """

    name = "admm"

    def __init__(self, *, rho: float | None = None) -> None:
        self.rho = None if rho is None else check_number(rho, "rho", above=0)

    def _snapshots(self, split: Split, x0: Array, stiffness: float) -> Iterator[Snapshot]:
        scheme = _Alternation(split, x0, stiffness, self.rho or stiffness)
        start = [piece.forward(x0) for piece in split.pieces]
        return restarted(scheme, start, adapts=self.rho is None)


class _Alternation(Scheme):
    """The state is each vᵢ = zᵢ + yᵢ/ρᵢ, whose prox is zᵢ. x only starts the next linear solve."""

    def __init__(self, split: Split, x0: Array, stiffness: float, weight: float) -> None:
        problem = split.problem
        self._split, self._f, self._stiffness = split, problem.f, stiffness
        self._is_exact = is_quadratic(self._f) and curvature.has_hessian(problem)
        self._point = (
            point_at_zero(self._f, problem.zeros()) if self._is_exact else point_at(self._f, x0)
        )
        self._system = System(split, self._point)
        # A transform solves so exactly that x can come from zero, with no further product with A.
        self._from_zero = self._is_exact and self._system.spectra is not None
        if not self._from_zero:
            self._point = point_at(self._f, x0)
        self._damping = 0.0 if curvature.has_hessian(problem) else stiffness
        self._adopt(weight)

    def _adopt(self, weight: float) -> None:
        self.weight = weight
        self._inverse = self._system.inverse(weight, self._damping)

    def _pairs(self, state: Variables, weight: float) -> Pairs:
        for piece, v in zip(self._split.pieces, state, strict=True):
            yield piece, piece.split(v, weight / piece.size**2)

    def change(self, state: Variables, following: Variables) -> float:
        moves = zip(self._split.pieces, state, following, strict=True)
        return math.hypot(*(norm(a - b) / piece.size for piece, a, b in moves))

    def distances(self, first: Variables, second: Variables) -> tuple[float, float]:
        primal = dual = 0.0
        for piece, a, b in zip(self._split.pieces, first, second, strict=True):
            step = piece.size**2 / self.weight
            moved = piece.prox(a, step) - piece.prox(b, step)
            primal = math.hypot(primal, norm(moved) / piece.size)
            dual = math.hypot(dual, norm(a - b - moved) * piece.size / step)
        return primal, dual

    def reweighed(self, state: Variables, weight: float) -> Variables:
        if not self._is_exact:
            self._system, self._damping = System(self._split, self._point), self._damping / 4
        elif 0.8 < weight / self.weight < 1.25:
            return state  # Not worth a factorisation.
        state = [z + y * (p.size**2 / weight) for p, (z, y, _) in self._pairs(state, self.weight)]
        self._adopt(weight)
        return state

    def _minimiser(self, slope: Array) -> Point:
        """Step from the last x, where the augmented Lagrangian has the gradient `slope`."""
        point = self._point
        for _ in range(MAX_SHRINKS):
            move = -self._inverse(slope)
            trial = point_at(self._f, point.x + move)
            if self._is_exact:
                return trial
            squared, excess = inner(move, move), trial.excess(point, move)
            # The iteration converges while the model has over half of f's curvature.
            allowed = 0.75 * (inner(move, self._system.hessian(move)) + self._damping * squared)
            if math.isfinite(excess) and (excess <= allowed or norm(move) <= 1e-13 * norm(point.x)):
                return trial
            lacking = (excess - allowed) / squared if math.isfinite(excess) else self._stiffness
            self._damping = max(2 * self._damping, min(lacking, self._stiffness))
            self._adopt(self.weight)
        raise no_descent()

    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        pieces, rho, point = self._split.pieces, self.weight, self._point
        require_gradient(point)
        slope, nearest = point.grad, []
        for piece, v in zip(pieces, state, strict=True):
            nearest.append(z := piece.prox(v, piece.size**2 / rho))
            force = v - z
            force -= z
            if not self._from_zero:
                force += piece.forward(point.x)
            slope = slope + piece.backward(force) * (rho / piece.size**2)
            del force
        if self._from_zero:
            x = -self._inverse(slope)
        else:
            self._point = self._minimiser(slope)
            x = self._point.x
        del slope
        following, reported = [], x
        for piece, v, z in zip(pieces, state, nearest, strict=True):
            moved = piece.forward(x) - z
            moved *= _RELAXATION if self._is_exact else 1.0
            moved += v
            following.append(moved)
            reported = z if piece is self._split.home else reported
        return following, Snapshot(reported, partial(self._pairs, following, rho))
