"""Choosing alpha, and l1_ratio, by the error on held-out rows."""

import numbers
from abc import abstractmethod
from functools import partial
from typing import Any, Self

import numpy as np

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import (
    check_array,
    check_choice,
    check_integer,
    check_number,
    check_weight,
)
from proxkit._core.penalty import Penalty
from proxkit._core.progress import progress_bar
from proxkit._core.result import held_failures, warn
from proxkit.estimators._data import Data
from proxkit.estimators._elastic import ElasticModel, check_l1_ratio
from proxkit.estimators._objective import Objective, PathFit
from proxkit.estimators._parallel import in_order
from proxkit.estimators._warnings import reported_failures

# Ridge has no alpha that zeroes the model; glmnet starts its grid where this l1_ratio would.
_RIDGE_GRID_RATIO = 1e-3

# The grid when the penalty has nothing to act on, as with a constant y. It is scikit-learn's.
_IDLE_ALPHA = 1e-15


class CrossValidated(ElasticModel):
    """A subclass also writes `_held_out_errors` and `_keep_errors`."""

    @abstractmethod
    def _held_out_errors(self, data: Data, models: PathFit) -> Array:
        """Return the mean error of each model."""

    @abstractmethod
    def _keep_errors(self, errors: Array) -> None:
        """Store the errors by l1_ratio, alpha and fold under the name of their measure."""

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Self:
        """Choose the penalty by cross-validation, and fit all the rows with it.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix of shape (n_samples, n_features)
            It is never modified, and sparse input is never made dense. The rows of a Dask array
            or DataFrame stay on the workers.
        y : array_like of shape (n_samples,)
        sample_weight : array_like of shape (n_samples,), optional
            Non-negative weights, for fitting and for the held-out error.
        groups : array_like of shape (n_samples,), optional
            A label for each row, for a `cv` such as ``GroupKFold``.
        offset : array_like of shape (n_samples,), optional
            A given term of the linear predictor, such as the logarithm of an exposure. With
            several targets, or more than two classes, it may have a column for each.

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            Once, if any solve did not converge. It is both proxkit's and scikit-learn's.
        """
        check_choice(self.rule, "rule", "min", "1se")
        ratios = [check_l1_ratio(ratio) for ratio in np.ravel(self.l1_ratio).tolist()]
        if not ratios:
            raise ValueError("l1_ratio is empty")
        with reported_failures():
            data = self._training_data(X, y, sample_weight, offset)
            folds = data.folds(self.cv, groups, getattr(self, "classes_", None))
            if not folds:
                raise ValueError(f"cv yields no folds: {self.cv!r}")
            objective = self._objective(data)
            grids = self._grids(objective, ratios)
            errors = self._all_errors(data, folds, ratios, grids)
            self._choose(errors, ratios, grids)
            self._keep(objective.solve(self._penalty(objective.shape)))
        return self

    def _penalty(self, shape: Shape) -> Penalty:
        return self.alpha_ * self._unit_penalty(shape, self.l1_ratio_)

    def _given_alphas(self) -> Array | None:
        if self.alphas is None or isinstance(self.alphas, numbers.Integral):
            return None
        alphas = check_weight(check_array(self.alphas, "alphas", ndim=1), "alphas")
        return np.sort(alphas)[::-1]

    def _grids(self, objective: Objective, ratios: list[float]) -> Array:
        """Return falling alphas, in a row for each l1_ratio."""
        given = self._given_alphas()
        if given is not None:
            return np.tile(given, (len(ratios), 1))
        count = check_integer(100 if self.alphas is None else self.alphas, "alphas", at_least=1)
        eps = check_number(self.eps, "eps", above=0, at_most=1)
        g = self._unit_penalty(objective.shape, 1.0)
        is_idle = self.penalty_weights is not None and not np.any(self.penalty_weights)
        top = 0.0 if is_idle else objective.top_alpha(g)
        if top == 0:
            return np.full((len(ratios), count), _IDLE_ALPHA)
        tops = top / np.array([ratio or _RIDGE_GRID_RATIO for ratio in ratios])
        return np.geomspace(tops, eps * tops, count, axis=1)

    def _all_errors(
        self, data: Data, folds: list[tuple[Any, Any]], ratios: list[float], grids: Array
    ) -> Array:
        """Return the errors by l1_ratio, alpha and fold."""
        task = partial(self._fold_errors, data, ratios=ratios, grids=grids)
        shown = self._flag("progress") or bool(getattr(self, "verbose", False))
        errors, failures = [], []
        with progress_bar(shown, "folds", len(folds)) as bar:
            for found, failed in in_order(task, folds, self.n_jobs):
                errors.append(found)
                failures.extend(failed)
                bar.advance()
        for failure in failures:
            warn(f"In a cross-validation fold: {failure}")
        return np.stack(errors, axis=-1)

    def _fold_errors(
        self, data: Data, fold: tuple[Any, Any], ratios: list[float], grids: Array
    ) -> tuple[Array, list[str]]:
        train, test = self._split(data, fold)
        if not test.total_weight:
            raise ValueError("a fold holds out no row of positive weight; choose another cv")
        # A worker's warnings would be lost, so it returns them.
        with held_failures() as failures:
            objective = self._objective(train)
            paths = (
                objective.solve_path(self._unit_penalty(objective.shape, ratio), grid)
                for ratio, grid in zip(ratios, grids, strict=True)
            )
            errors = np.array([self._held_out_errors(test, models) for models in paths])
        return errors, failures

    def _split(self, data: Data, fold: tuple[Any, Any]) -> tuple[Data, Data]:
        train, test = map(data.take, fold)
        if not train.total_weight:
            raise ValueError("a fold trains on no row of positive weight; choose another cv")
        return train, test

    def _choose(self, errors: Array, ratios: list[float], grids: Array) -> None:
        folds = errors.shape[-1]
        mean = errors.mean(axis=-1)
        standard_error = errors.std(axis=-1) / np.sqrt(max(folds - 1, 1))
        # Ties go to the first, which is the larger alpha.
        row, least = np.unravel_index(np.argmin(mean), mean.shape)
        within = np.argmax(mean[row] <= mean[row, least] + standard_error[row, least])
        self.l1_ratio_ = ratios[row]
        self.alpha_min_, self.alpha_1se_ = float(grids[row, least]), float(grids[row, within])
        self.alpha_ = self.alpha_1se_ if self.rule == "1se" else self.alpha_min_
        rows = slice(None) if len(ratios) > 1 else 0
        self.alphas_ = grids[rows if self._given_alphas() is None else 0]
        self.cv_error_, self.cv_standard_error_ = mean[rows], standard_error[rows]
        self._keep_errors(errors[rows])
