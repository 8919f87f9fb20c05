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
from proxkit.solvers._steps import nesterov_momentum
from proxkit.solvers.splitting._base import LastGap, MultiplierPairs, Snapshot, SplittingSolver
from proxkit.solvers.splitting._curvature import isotropic_curvature
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import MappedTerm, SplitTerm, accumulator

# A prox with a step this much longer than 1/m is the gradient of the conjugate, to rounding.
_BEYOND_ROUNDING = 1e18
# Newton's method for the prox of ℓ: its steps, and its error against the move and against v.
_MAX_NEWTON_STEPS, _MOVE_RTOL, _POINT_RTOL = 50, 1e-13, 1e-15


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

    def _snapshots(
        self, split: Split, x0: Array, curvature: float, last_gap: LastGap
    ) -> Iterator[Snapshot]:
        return _DualAscent(split).snapshots()


class _DualAscent:
    def __init__(self, split: Split) -> None:
        problem = self._problem = split.problem
        self._isotropic = isotropic_curvature(problem)
        self._primal_term = split.primal_term if self._isotropic else _strongest(split)
        self._terms: list[MappedTerm] = [t for t in split.terms if t is not self._primal_term]
        if self._isotropic:
            self._modulus, self._linear_term = self._isotropic, problem.at_zero().grad
        else:
            assert self._primal_term is not None
            self._modulus = strong_convexity(self._primal_term.h)
            self._linear_term = problem.zeros()
            if isinstance(problem.f, LinearLoss):
                self._terms.append(_LossTerm(problem.f, problem))
        self._steps = [self._modulus / (len(self._terms) * t.operator_norm**2) for t in self._terms]

    def _minimiser(self, duals: list[Array]) -> tuple[Array, Array]:
        """Return x = argmin s(x) + Σ ⟨yᵢ, Kᵢx⟩, and the linear term of that problem."""
        linear = accumulator(self._linear_term, self._problem)
        for term, y in zip(self._terms, duals, strict=True):
            term.add_backward(y, linear)
        if self._primal_term is None:
            return linear / -self._isotropic, linear
        step = (1 if self._isotropic else _BEYOND_ROUNDING) / self._modulus
        return self._primal_term.prox(linear * -step, step), linear

    def snapshots(self) -> Iterator[Snapshot]:
        duals = ahead = [np.zeros_like(term.forward(self._problem.zeros())) for term in self._terms]
        count = 0
        while True:
            x = self._minimiser(ahead)[0]
            terms = zip(self._terms, self._steps, ahead, strict=True)
            new = [term.dual_step(y, x, step) for term, step, y in terms]
            moves = [y - old for y, old in zip(new, duals, strict=True)]
            turns = zip(ahead, new, moves, self._steps, strict=True)
            is_uphill = sum(inner(a - y, move) / step for a, y, move, step in turns) > 0
            count = 0 if is_uphill else count + 1
            duals, ahead = new, moves
            for y, move in zip(duals, moves, strict=True):
                move *= nesterov_momentum(count)
                move += y
            del terms, turns
            yield Snapshot.of(x, partial(self._multipliers, duals))

    def _multipliers(self, duals: list[Array], reported: Array) -> MultiplierPairs:
        x, linear = self._minimiser(duals)
        if (term := self._primal_term) is not None:
            y = -(linear + self._isotropic * x)
            yield term, term.multiplier(reported, x, y, self._isotropic)
        del linear
        for mapped, step, y in zip(self._terms, self._steps, duals, strict=True):
            if isinstance(mapped, SplitTerm):
                v = mapped.shifted(x, y, 1 / step)
                yield mapped, mapped.decomposed(v, step).multiplier(reported)


def _strongest(split: Split) -> SplitTerm | None:
    direct = (term for term in split.terms if term.K is None and strong_convexity(term.h))
    return max(direct, key=lambda term: strong_convexity(term.h), default=None)


class _LossTerm(MappedTerm):
    """The loss ℓ(Ax) as a term, with ℓ's prox by Newton's method."""

    def __init__(self, f: LinearLoss, problem: Problem) -> None:
        super().__init__(f.A, problem)
        self._f = f
        self._last: Array | None = None

    def prox(self, v: Array, step: float) -> Array:
        shifted = _ShiftedRows(self._f, v)
        start = point_at(shifted, np.zeros_like(v) if self._last is None else self._last - v)
        rows = shifted.rows_at(start.x)
        diagonal = 1 / step + rows.form.row_loss.curvature(rows.prediction)
        points = newton_points(start, 1 / step, lambda r: r / diagonal)
        for point in islice(points, _MAX_NEWTON_STEPS):
            error = norm((point.grad + point.x / step) / diagonal)
            if error <= _MOVE_RTOL * norm(point.x) + _POINT_RTOL * norm(v):
                break
        self._last = v + point.x
        return self._last


class _ShiftedRows(Loss):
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
