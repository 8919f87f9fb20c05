"""From an estimator's mean loss to the library's summed one, and back to the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from proxkit._core.arrays import Array, Shape, as_double
from proxkit._core.loss import Loss, with_dtype
from proxkit._core.penalty import Penalty, is_entrywise
from proxkit._core.result import Result, held_failures
from proxkit._core.term import shape_of
from proxkit.estimators._bounds import in_solver_units, separate_box, signs_allowed
from proxkit.estimators._data import Data
from proxkit.losses import Multinomial
from proxkit.losses._linear import LinearLoss
from proxkit.operators._blocks import Scaling
from proxkit.penalties import L1
from proxkit.sets import Box
from proxkit.solve._debias import debias
from proxkit.solve._inspection import lambda_max
from proxkit.solve._minimize import minimize
from proxkit.solve._path import path

_POLISH_ENTRIES = 10_000
_POLISH_STEPS = 3
_POLISH_TOL = 1e-12


@dataclass(frozen=True)
class Settings:
    """The parameters that every linear estimator has."""

    fit_intercept: bool
    standardize: bool
    positive: bool
    debias: bool
    tol: float
    max_iter: int | None
    debias_keeps: Literal["auto", "support"]
    bounds: Box | None


class Fit(NamedTuple):
    """One solution, with a row of `coef` for each feature. A missing gap is NaN."""

    coef: Array
    intercept: Any
    fun: Any
    gap: Any
    nit: Any


class PathFit(NamedTuple):
    """Solutions by alpha. `coefs` covers only `columns`, outside which all of them are zero."""

    columns: Array
    coefs: Array
    intercepts: Array


class Objective:
    """f/Σw + g on one data set, which is solved as f + Σw·g so that no weights are invented."""

    def __init__(self, data: Data, make_loss: Callable[[Data], Loss], settings: Settings) -> None:
        self._settings, self._total = settings, data.total_weight
        self._scaling: Scaling | None = None
        if settings.standardize:
            data, self._scaling = data.standardized(center=settings.fit_intercept)
        self._data, self.loss = data, make_loss(data)
        self._dtype = data.operator.dtype
        if isinstance(self.loss, LinearLoss):
            # Coefficients take X's precision, without rounding a more precise y to it.
            self.loss = with_dtype(self.loss, self._dtype)
        self.shape: Shape = shape_of(self.loss) or (data.X.shape[1], *data.y.shape[1:])

    def top_alpha(self, g: Penalty) -> float:
        """Return the least alpha at which alpha·g makes every penalised coefficient zero.

        Bounds count only where they forbid a sign.
        """
        g, box = separate_box(g, self._settings.bounds, self.shape)
        if box is not None and is_entrywise(g):
            g = g + signs_allowed(box)
        return lambda_max(self.loss, g) / self._total

    def _summed(self, g: Penalty) -> tuple[Penalty, Box | None]:
        """Return the penalty that goes with the summed loss, and its box in the user's units."""
        g, box = separate_box(g, self._settings.bounds, self.shape)
        if box is None:
            return self._total * g, None
        return self._total * g + in_solver_units(box, self._scaling, self.shape), box

    def solve(self, g: Penalty, start: Array | None = None, progress: bool = False) -> Fit:
        """Minimise the mean loss plus g. `start` is in the user's units, and may be stale."""
        if start is None or start.shape != self.shape:
            start = None if shape_of(self.loss) else np.zeros(self.shape, self._dtype)
        elif self._scaling is not None:
            start = (start.T * self._scaling.scale).T
        g, box = self._summed(g)
        result = minimize(self.loss, g, start, progress=progress, **self._limits())
        result = self._polished(result, g)
        x = self._debiased(result.x, box) if self._settings.debias else np.asarray(result.x)
        f: Any = self.loss
        intercept = f.intercept(as_double(x)) if self._settings.fit_intercept else 0.0
        coefs, intercepts = self._in_user_units(slice(None), x[None], np.asarray(intercept)[None])
        if isinstance(f, Multinomial):
            # Only their differences matter, and undoing the centring has shifted them all.
            intercepts = intercepts - intercepts.mean()
        gap = np.nan if result.gap is None else result.gap
        return Fit(
            # Undoing the scaling may round a coefficient past its bound.
            (coefs[0] if box is None else box.project(coefs[0])).astype(self._dtype),
            np.full(self.shape[1:], intercepts[0], self._dtype)[()],
            result.fun / self._total,
            gap / self._total,
            # scikit-learn counts the look at the start as an iteration.
            max(result.nit, 1),
        )

    def solve_path(self, g: Penalty, alphas: Array) -> PathFit:
        """Minimise the mean loss plus alpha·g for each alpha."""
        assert isinstance(self.loss, LinearLoss)
        g, box = self._summed(g)
        xs = path(self.loss, g, alphas, **self._limits()).x
        if self._settings.debias:
            self._debias_path(xs, box)
        columns = np.flatnonzero(xs.any(axis=0).reshape(self.shape[0], -1).any(axis=1))
        xs = xs[:, columns]
        intercepts = np.zeros((len(xs), *self.shape[1:]))
        if self._settings.fit_intercept:
            intercepts = self._data.best_intercepts(self.loss, columns, xs)
        return PathFit(columns, *self._in_user_units(columns, xs, intercepts))

    def _polished(self, result: Result, g: Penalty) -> Result:
        """Take a small problem on toward rounding error, which costs next to nothing.

        The solver's route depends on storage and on the number of rows. This keeps the route out
        of the answer, so that weights equal repeated rows as closely as scikit-learn demands.
        """
        limit = self._settings.max_iter
        steps = _POLISH_STEPS if limit is None else min(_POLISH_STEPS, limit - result.nit)
        is_small = self._data.operator.shape[0] * result.x.size <= _POLISH_ENTRIES
        if not (is_small and steps and result.success and self._dtype == np.float64):
            return result
        if result.gap is None or result.gap <= _POLISH_TOL * abs(result.fun):
            return result
        with held_failures():  # The tolerance that the user asked for has been met.
            finer = minimize(self.loss, g, result.x, tol=_POLISH_TOL, max_iter=steps)
        if finer.gap is None or not finer.gap < result.gap:
            return result
        return replace(finer, nit=result.nit + finer.nit)

    def _limits(self) -> dict[str, Any]:
        return {"tol": self._settings.tol, "max_iter": self._settings.max_iter}

    def _in_user_units(self, columns: Any, xs: Array, intercepts: Array) -> tuple[Array, Array]:
        if self._scaling is None:
            return xs, intercepts
        by_feature = np.moveaxis(xs, 1, -1) / self._scaling.scale[columns]
        return np.moveaxis(by_feature, -1, 1), intercepts - by_feature @ self._scaling.center[
            columns
        ]

    def _debiased(self, x: Any, box: Box | None) -> Array:
        if box is None and not self._settings.positive:
            return np.asarray(debias(self.loss, x, keep=self._settings.debias_keeps))
        support: Penalty = L1(np.where(x == 0, np.inf, 0.0), positive=self._settings.positive)
        if box is not None:
            support += in_solver_units(box, self._scaling, self.shape)
        return np.asarray(minimize(self.loss, support, x, **self._limits()).x)

    def _debias_path(self, xs: Array, box: Box | None) -> None:
        supports = xs != 0
        for index, x in enumerate(xs):
            is_repeat = index and np.array_equal(supports[index], supports[index - 1])
            xs[index] = xs[index - 1] if is_repeat else self._debiased(x, box)
