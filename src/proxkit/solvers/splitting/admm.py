"""The alternating direction method of multipliers."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.checks import check_number
from proxkit._core.lazy import lazy
from proxkit._core.point import Point, blend
from proxkit.certificates.problem import Problem
from proxkit.losses._krylov import Map, solve_positive
from proxkit.solvers._smooth_part import hessian_at
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.splitting import curvature
from proxkit.solvers.splitting.base import Snapshot, SplittingSolver
from proxkit.solvers.splitting.pieces import Split
from proxkit.solvers.splitting.restarts import Scheme, Variables, restarted

_RELAXATION = 1.8


class ADMM(SplittingSolver):
    """ADMM for f(x) + Σ hᵢ(zᵢ) with zᵢ = Kᵢx.

    x minimises f + Σ (ρᵢ/2)‖Kᵢx − zᵢ + yᵢ/ρᵢ‖², where ρᵢ = ρ/‖Kᵢ‖²; then
    zᵢ = prox_{hᵢ/ρᵢ}(Kᵢx + yᵢ/ρᵢ) and yᵢ grows by ρᵢ(Kᵢx − zᵢ). An f that is not quadratic is
    replaced by a quadratic above it. The linear system is solved by a cosine or Fourier transform
    if that diagonalises it, by a factorisation for up to 1,500 unknowns, and otherwise by
    conjugate gradients. The iteration restarts to its average when that is better.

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
        images = [piece.forward(x0) / piece.size for piece in split.pieces]
        start = Variables(images, [np.zeros_like(image) for image in images])
        return restarted(scheme, start, adapts=self.rho is None)


def has_direct_solve(problem: Problem) -> bool:
    """Say whether ADMM's linear system is solved without iterating."""
    if curvature.is_small(problem):
        return True
    if not problem.f._quadratic:
        return False
    return System(Split(problem), problem.f._at_zero(problem.zeros())).spectra is not None


class System:
    """The map H + ρ·Σ KᵢᴴKᵢ/‖Kᵢ‖² + μ, where H is f's Hessian at one point, if f has one."""

    def __init__(self, split: Split, point: Point) -> None:
        self._problem, self._point = split.problem, point
        self._is_curved = curvature.has_hessian(split.problem)
        self.hessian: Map = hessian_at(point) if self._is_curved else np.zeros_like
        self._gram = curvature.gram_map(split.pieces)

    @lazy
    def spectra(self) -> tuple[Map, Map, Array, Array] | None:
        """A transform, its inverse, and the eigenvalues of both maps, if it diagonalises both."""
        for into, back in curvature.bases(self._problem):
            gram = curvature.diagonal_in(self._gram, into, back, self._problem)
            if gram is not None:
                hessian = curvature.diagonal_in(self.hessian, into, back, self._problem)
                if hessian is not None:
                    return into, back, np.maximum(hessian, 0), np.maximum(gram, 0)
        return None

    @lazy
    def _matrices(self) -> tuple[Array | float, Array]:
        hessian = curvature.hessian_matrix(self._point, self._problem) if self._is_curved else 0.0
        return hessian, curvature.as_matrix(self._gram, self._problem)

    def inverse(self, rho: float, damping: float) -> Map:
        if self.spectra is not None:
            into, back, hessian, gram = self.spectra
            values = hessian + rho * gram + damping
            inverse = 1 / np.where(values > 1e-13 * values.max(), values, math.inf)
            return lambda v: back(into(v) * inverse)
        if curvature.is_small(self._problem):
            matrix = self._matrices[0] + rho * self._matrices[1]
            if factor := curvature.factorised(matrix + damping * np.eye(len(matrix))):
                return factor

        def apply(v: Array) -> Array:
            return np.asarray(self.hessian(v) + rho * self._gram(v) + damping * v)

        # The unknown is the change in x, so a fixed relative accuracy tightens by itself.
        return lambda v: solve_positive(apply, v, 0.03, 200)[0]


class _Alternation(Scheme):
    """The state is each zᵢ/‖Kᵢ‖ and ‖Kᵢ‖·yᵢ. x is only the start of the next linear solve."""

    def __init__(self, split: Split, x0: Array, stiffness: float, weight: float) -> None:
        self._split, self._f, self._stiffness = split, split.problem.f, stiffness
        self._is_exact = self._f._quadratic and curvature.has_hessian(split.problem)
        self._point = self._f._at(x0)
        self._system = System(split, self._point)
        self._damping = 0.0 if curvature.has_hessian(split.problem) else stiffness
        self._reweigh(weight)

    def _reweigh(self, weight: float) -> None:
        self.weight = weight
        self._inverse = self._system.inverse(weight, self._damping)

    def restart(self, weight: float) -> None:
        if not self._is_exact:
            self._system, self._damping = System(self._split, self._point), self._damping / 4
        if not self._is_exact or not 0.8 < weight / self.weight < 1.25:
            self._reweigh(weight)

    def _minimiser(self, slope: Array) -> Point:
        """Step from the last x, where the augmented Lagrangian has the gradient `slope`."""
        point = self._point
        for _ in range(MAX_SHRINKS):
            move = -self._inverse(slope)
            trial = self._f._at(point.x + move)
            if self._is_exact:
                return trial
            squared, excess = inner(move, move), trial.excess(point, move)
            # The iteration converges while the model has over half of f's curvature.
            allowed = 0.75 * (inner(move, self._system.hessian(move)) + self._damping * squared)
            if math.isfinite(excess) and (excess <= allowed or norm(move) <= 1e-13 * norm(point.x)):
                return trial
            lacking = (excess - allowed) / squared if math.isfinite(excess) else self._stiffness
            self._damping = max(2 * self._damping, min(lacking, self._stiffness))
            self._reweigh(self.weight)
        raise no_descent()

    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        split, rho, point = self._split, self.weight, self._point
        require_gradient(point)
        slope = point.grad
        for piece, z, y in zip(split.pieces, *state, strict=True):
            force = piece.forward(point.x) / piece.size
            force -= z
            force *= rho
            force += y
            slope = slope + piece.backward(force) / piece.size
        self._point = point = self._minimiser(slope)
        relaxation = _RELAXATION if self._is_exact else 1.0
        x, pairs, following = point.x, [], Variables([], [])
        for piece, z, y in zip(split.pieces, *state, strict=True):
            v = blend(z, piece.forward(point.x) / piece.size, relaxation)
            v += y / rho
            v *= piece.size
            pairs.append(pair := piece.split(v, rho / piece.size**2))
            following.primal.append(pair.z / piece.size)
            following.dual.append(pair.y * piece.size)
            x = pair.z if piece is split.home else x
        return following, Snapshot(x, pairs)
