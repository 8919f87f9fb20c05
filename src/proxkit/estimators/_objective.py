"""From an estimator's mean loss to the library's summed one, and back to the user's units."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from proxkit._core.arrays import Array, Shape, as_double, inner
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.dual import free_entries
from proxkit._core.loss import Loss, point_at, with_dtype, with_shape
from proxkit._core.penalty import Penalty, at_lambda, is_entrywise, is_indicator, unmerged
from proxkit._core.result import Result, State, Status, held_failures, warn
from proxkit._core.separable import separable_form
from proxkit._core.term import shape_of
from proxkit.certificates._residual import natural_step
from proxkit.estimators._bounds import in_solver_units, separate_box, signs_allowed
from proxkit.estimators._data import Data, PathFit
from proxkit.estimators._warnings import SEPARATED, SEPARATION_ADVICE, in_callers_words
from proxkit.losses import Logistic, Multinomial
from proxkit.losses._linear import LinearLoss
from proxkit.operators._blocks import Scaling
from proxkit.penalties import L1
from proxkit.sets import Box
from proxkit.solve._debias import debias
from proxkit.solve._inspection import lambda_max
from proxkit.solve._minimize import minimize
from proxkit.solve._path import path, solver_intercepts

_POLISH_ENTRIES = 10_000
_POLISH_STEPS = 3
_POLISH_TOL = 1e-12

# A mean log loss this low, penalty included, is on its way to zero.
_SEPARATED = 1e-15

# The grid of a penalty that zeroes nothing starts this far above where it balances the loss.
_DOMINANCE = 10.0

MakeLoss: TypeAlias = Callable[[Data, bool], Loss]
"""Builds the summed loss on some rows, with or without an intercept."""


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


class Objective:
    """f/Σw + g on one data set, which is solved as f + Σw·g so that no weights are invented."""

    def __init__(self, data: Data, make_loss: MakeLoss, settings: Settings) -> None:
        self._settings, self._total = settings, data.total_weight
        self._scaling: Scaling | None = None
        if settings.standardize:
            data, self._scaling = data.standardized(center=settings.fit_intercept)
        self._data, self._dtype = data, data.operator.dtype
        self.loss = self._built(make_loss)
        self.shape: Shape = shape_of(self.loss) or (data.X.shape[1], *data.y.shape[1:])

    def _built(self, make_loss: MakeLoss) -> Loss:
        with in_callers_words():
            loss = make_loss(self._data, self._settings.fit_intercept)
        # Coefficients take X's precision, without rounding a more precise y to it.
        return with_dtype(loss, self._dtype) if isinstance(loss, LinearLoss) else loss

    def with_new_loss(self, make_loss: MakeLoss) -> Self:
        """Return a copy for another thread. It shares X, but no room that a loss writes to."""
        other = copy.copy(self)
        other.loss = self._built(make_loss)
        return other

    def top_alpha(self, g: Penalty) -> float:
        """Return the least alpha at which alpha·g makes every penalised coefficient zero.

        Bounds count only where they forbid a sign. If no alpha does that, this is one at which g
        outweighs the loss, and it is zero if no multiple of g differs from another.
        """
        g, box = separate_box(g, self._settings.bounds, self.shape)
        if box is not None and is_entrywise(g):
            g = g + signs_allowed(box)
        if self._separated(self._total * g) is not None:
            return 0.0
        f = self.loss if shape_of(self.loss) else with_shape(self.loss, self.shape)
        # What zeroes x in one term of a sum does so in the whole.
        for term in (g, *unmerged(g)):
            with suppress(ValueError):
                return lambda_max(f, term) / self._total
        return _DOMINANCE * _balancing_lambda(f, g, self.shape) / self._total

    def free_coefficients(self, g: Penalty, coef: Array) -> Array:
        """Mark the coefficients of a fit that nothing holds back from growing."""
        x = as_double(self._in_solver_units(coef))
        g, box = self._summed(g)
        if self._settings.debias:
            g = self._on_support(x, box)
        free, form = free_entries(g, x), separable_form(g, self.shape)
        free = np.zeros(self.shape, bool) if free is None else free
        if form is not None and form.concave:
            return np.asarray(free | (np.abs(x) > form.gamma * form.l1) & np.equal(form.l2, 0))
        return free

    def _in_solver_units(self, coef: Array) -> Array:
        return coef if self._scaling is None else np.asarray((coef.T * self._scaling.scale).T)

    def _summed(self, g: Penalty) -> tuple[Penalty, Box | None]:
        """Return the penalty that goes with the summed loss, and its box in the user's units."""
        g, box = separate_box(g, self._settings.bounds, self.shape)
        if box is None:
            return self._total * g, None
        return self._total * g + in_solver_units(box, self._scaling, self.shape), box

    def solve(self, g: Penalty, start: Array | None = None, progress: bool = False) -> Fit:
        """Minimise the mean loss plus g. `start` is in the user's units, and may be stale."""
        is_usable = start is not None and start.shape == self.shape
        start = self._in_solver_units(start) if start is not None and is_usable else self._start()
        g, box = self._summed(g)
        result = self._polished(self._minimize(g, start, progress), g)
        x = self._debiased(result.x, box) if self._settings.debias else np.asarray(result.x)
        f: Any = self.loss
        with single_threaded_blas():  # Its idle threads would spin through the next fit.
            intercept = f.intercept(as_double(x)) if self._settings.fit_intercept else 0.0
        coefs, intercepts = self._in_user_units(slice(None), x[None], np.asarray(intercept)[None])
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
        g, box = self._summed(g)
        known: dict[int, Array] = {}
        if (separated := self._separated(at_lambda(g, alphas[0]))) is not None:
            xs, gaps, nits = (np.array([part] * len(alphas)) for part in separated)
        else:
            found = path(self.loss, g, alphas, x0=self._start(), **self._limits())
            xs, gaps, nits = np.asarray(found.x), found.gap, found.nit
            known = {} if self._settings.debias else solver_intercepts(found)
        if self._settings.debias:
            self._debias_path(xs, box)
        columns = np.flatnonzero(xs.any(axis=0).reshape(self.shape[0], -1).any(axis=1))
        xs = xs[:, columns]
        intercepts = np.zeros((len(xs), *self.shape[1:]))
        if self._settings.fit_intercept:
            for point, intercept in known.items():
                intercepts[point] = intercept.reshape(self.shape[1:])
            if rest := [point for point in range(len(xs)) if point not in known]:
                intercepts[rest] = self._data.best_intercepts(self.loss, columns, xs[rest])
        xs, intercepts = self._in_user_units(columns, xs, intercepts)
        return PathFit(columns, xs, intercepts, gaps / self._total, nits)

    def _may_separate(self, g: Penalty) -> bool:
        if not isinstance(self.loss, Logistic | Multinomial):
            return False
        return free_entries(g, np.ones(self.shape)) is not None

    def _minimize(self, g: Penalty, start: Array | None, progress: bool = False) -> Result:
        """Solve, but do not follow the objective of wholly separated classes down to zero."""

        def stop(state: State) -> None:
            if state.fun <= _SEPARATED * self._total:
                raise StopIteration

        callback = stop if self._may_separate(g) else None
        result = minimize(
            self.loss, g, start, progress=progress, callback=callback, **self._limits()
        )
        if result.status is Status.STOPPED:
            warn(f"{SEPARATED} by features that are not penalised. {SEPARATION_ADVICE}")
        return result

    def _separated(self, g: Penalty) -> tuple[Array, float, int] | None:
        """Return x, its gap and its iterations, if g's free entries wholly separate the classes."""
        if self._may_separate(g) and (result := self._minimize(g, None)).status is Status.STOPPED:
            return result.x, result.fun, result.nit
        return None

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

    def _start(self) -> Array | None:
        """Return the start that a user's loss needs if it does not know its shape."""
        return None if shape_of(self.loss) else np.zeros(self.shape, self._dtype)

    def _limits(self) -> dict[str, Any]:
        return {"tol": self._settings.tol, "max_iter": self._settings.max_iter}

    def _in_user_units(self, columns: Any, xs: Array, intercepts: Array) -> tuple[Array, Array]:
        if self._scaling is not None:
            by_feature = np.moveaxis(xs, 1, -1) / self._scaling.scale[columns]
            xs = np.moveaxis(by_feature, -1, 1)
            intercepts = intercepts - np.einsum("...j,j", by_feature, self._scaling.center[columns])
        if isinstance(self.loss, Multinomial):
            # Only their differences matter, and undoing the centring has shifted them all.
            intercepts = intercepts - intercepts.mean(axis=1, keepdims=True)
        return xs, intercepts

    def _on_support(self, x: Array, box: Box | None) -> Penalty:
        """Return the constraints of a refit."""
        support = L1(np.where(x == 0, np.inf, 0.0), positive=self._settings.positive)
        return support if box is None else support + in_solver_units(box, self._scaling, self.shape)

    def _debiased(self, x: Any, box: Box | None) -> Array:
        if box is None and not self._settings.positive:
            return np.asarray(debias(self.loss, x, keep=self._settings.debias_keeps))
        return np.asarray(minimize(self.loss, self._on_support(x, box), x, **self._limits()).x)

    def _debias_path(self, xs: Array, box: Box | None) -> None:
        supports = xs != 0
        for index, x in enumerate(xs):
            is_repeat = index and np.array_equal(supports[index], supports[index - 1])
            xs[index] = xs[index - 1] if is_repeat else self._debiased(x, box)


def _balancing_lambda(f: Loss, g: Penalty, shape: Shape) -> float:
    """Return the λ at which λ·g costs what a step of steepest descent from zero gains in f."""
    zero = point_at(f, np.zeros(shape))
    move = -natural_step(zero) * zero.grad
    costs = [max(term(move), term(-move)) for term in unmerged(g) if not is_indicator(term)]
    cost = sum(cost for cost in costs if cost < np.inf)
    return -inner(zero.grad, move) / cost if cost > 0 else 0.0
