"""FISTA on the dual of a strongly convex problem."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.loss import Loss, NoLoss, is_quadratic, point_at
from proxkit._core.term import strong_convexity
from proxkit.certificates._problem import Problem
from proxkit.losses._linear import LinearLoss, in_memory_form
from proxkit.losses._linear_form import LinearPoint
from proxkit.solvers._newton import newton_points
from proxkit.solvers.splitting._base import Pairs, Snapshot, SplittingSolver
from proxkit.solvers.splitting._curvature import strong_diagonal
from proxkit.solvers.splitting._pieces import Mapped, Pair, Piece, Split

# A prox with a step this much longer than 1/m is the gradient of the conjugate, to rounding.
_ENDLESS = 1e18


class DualGradient(SplittingSolver):
    """FISTA on the dual, min_y s*(−Σ Kᵢᴴyᵢ) + Σ hᵢ*(yᵢ), with x = ∇s*(−Σ Kᵢᴴyᵢ).

    s is the strongly convex part. It is either f = (m/2)‖x − c‖², as in denoising, together with
    one term of g that acts on x itself; or a strongly convex term of g such as `ElasticNet`, and
    then f = ℓ(Ax) is one of the hᵢ(Kᵢx). The dual starts at zero, whatever x0 is.
    """

    name = "dual"

    def _refusal(self, problem: Problem) -> str | None:
        split = Split(problem)
        if reason := split.refusal():
            return reason
        if isotropic_curvature(problem):
            return None
        if _strongest(split) is None:
            return "it needs a strongly convex g, or a multiple of ‖x − c‖² as f"
        if not isinstance(problem.f, LinearLoss | NoLoss):
            return f"it needs f of the form ℓ(Ax), but f is {problem.f!r}"
        if isinstance(problem.f, LinearLoss) and in_memory_form(problem.f) is None:
            return "it would hold a dual variable for each row of the Dask array"
        return None

    def _snapshots(self, split: Split, x0: Array, stiffness: float) -> Iterator[Snapshot]:
        return _Ascent(split).snapshots()


class _Ascent:
    def __init__(self, split: Split) -> None:
        problem = self._problem = split.problem
        self._isotropic = isotropic_curvature(problem)
        self._base = split.home if self._isotropic else _strongest(split)
        self._terms: list[Mapped] = [piece for piece in split.pieces if piece is not self._base]
        if self._isotropic:
            modulus, self._slope = self._isotropic, problem.at_zero().grad
        else:
            assert self._base is not None
            modulus = strong_convexity(self._base.h)
            if isinstance(problem.f, LinearLoss):
                self._terms.append(_Fit(problem.f, problem))
        self._steps = [modulus / (len(self._terms) * term.size**2) for term in self._terms]

    def _minimiser(self, duals: list[Array]) -> tuple[Array, Array]:
        """Return x = argmin s(x) + Σ ⟨yᵢ, Kᵢx⟩, and the linear term of that problem."""
        pull = self._slope if self._isotropic else self._problem.zeros()
        for term, y in zip(self._terms, duals, strict=True):
            pull = pull + term.backward(y)
        if self._base is None:
            return pull / -self._isotropic, pull
        step = 1 / self._isotropic if self._isotropic else _ENDLESS / strong_convexity(self._base.h)
        return self._base.prox(pull * -step, step), pull

    def snapshots(self) -> Iterator[Snapshot]:
        duals = ahead = [np.zeros_like(term.forward(self._problem.zeros())) for term in self._terms]
        count = 0
        while True:
            x = self._minimiser(ahead)[0]
            terms = zip(self._terms, self._steps, ahead, strict=True)
            new = [term.split(term.shifted(x, y, 1 / t), t).y for term, t, y in terms]
            moves = [y - old for y, old in zip(new, duals, strict=True)]
            turns = zip(ahead, new, moves, self._steps, strict=True)
            count = 0 if sum(inner(a - y, move) / t for a, y, move, t in turns) > 0 else count + 1
            duals, ahead = new, moves
            for y, move in zip(duals, moves, strict=True):
                move *= count / (count + 3)
                move += y
            del terms, turns
            yield Snapshot(x, partial(self._pairs, duals))

    def _pairs(self, duals: list[Array]) -> Pairs:
        x, pull = self._minimiser(duals)
        if self._base is not None:
            yield self._base, Pair(x, -(pull + self._isotropic * x), self._isotropic)
        del pull
        for term, step, y in zip(self._terms, self._steps, duals, strict=True):
            if isinstance(term, Piece):
                yield term, term.split(term.shifted(x, y, 1 / step), step)


def isotropic_curvature(problem: Problem) -> float:
    """Return m if f is (m/2)‖x − c‖² plus a constant, and otherwise zero."""
    diagonal = strong_diagonal(problem)
    return 0.0 if diagonal is None or diagonal.ndim else float(diagonal)


def _strongest(split: Split) -> Piece | None:
    direct = (piece for piece in split.pieces if piece.K is None and strong_convexity(piece.h))
    return max(direct, key=lambda piece: strong_convexity(piece.h), default=None)


class _Fit(Mapped):
    """The loss ℓ(Ax) as a term, with ℓ's prox by Newton's method."""

    def __init__(self, f: LinearLoss, problem: Problem) -> None:
        super().__init__(f.A, problem)
        self._f = f
        self._last: Array | None = None

    def prox(self, v: Array, step: float) -> Array:
        near = _Near(self._f, v)
        start = point_at(near, np.zeros_like(v) if self._last is None else self._last - v)
        rows = near.rows_at(start.x)
        bend = 1 / step + rows.form.row_loss.curvature(rows.prediction)
        for point in islice(newton_points(start, 1 / step, lambda r: r / bend), 50):
            error = norm((point.grad + point.x / step) / bend)
            if error <= 1e-13 * norm(point.x) + 1e-15 * norm(v):
                break
        self._last = v + point.x
        return self._last


class _Near(Loss):
    """d ↦ ℓ(v + d)."""

    def __init__(self, f: LinearLoss, v: Array) -> None:
        self._f, self._v, self._quadratic = f, v, is_quadratic(f)

    def rows_at(self, d: ArrayLike) -> LinearPoint:
        point = point_at(self._f, self._v)
        assert isinstance(point, LinearPoint)
        return point.with_image(self._v, self._v + np.asarray(d))

    def __call__(self, x: ArrayLike) -> float:
        return self.rows_at(x).value

    def grad(self, x: ArrayLike) -> Array:
        return self.rows_at(x).slope()

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        return self.rows_at(x).curved(np.asarray(v))
