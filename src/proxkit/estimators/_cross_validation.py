"""Choosing alpha, and l1_ratio, by the error on held-out rows."""

import copy
import numbers
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.metrics import get_scorer, get_scorer_names

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import check_array, check_integer, check_number, check_weight
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty, at_lambda
from proxkit.estimators._base import LinearModel
from proxkit.estimators._classes import with_classes
from proxkit.estimators._concordance import concordance
from proxkit.estimators._data import Data, PathFit
from proxkit.estimators._elastic import ElasticModel, check_l1_ratio
from proxkit.estimators._folds import HasFolds, mean_and_standard_error
from proxkit.estimators._objective import Fit, Objective
from proxkit.estimators._parallel import job_threads
from proxkit.estimators._warnings import reported_failures
from proxkit.losses._linear import linear_form
from proxkit.losses._rows import unshifted

# Ridge has no alpha that zeroes the model; glmnet starts its grid where this l1_ratio would.
_RIDGE_GRID_RATIO = 1e-3

# The grid when the penalty has nothing to act on, as with a constant y. It is scikit-learn's.
_IDLE_ALPHA = 1e-15


class CrossValidated(HasFolds, ElasticModel):
    """A linear model that solves a path on each fold, and one on all the rows."""

    _own_error: ClassVar[tuple[str, str, float]] = "deviance", "deviance_path_", 1.0
    """The error without `scoring`: its name, its attribute, and its multiple of the deviance."""

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Choose the penalty by cross-validation, and fit all the rows with it.

        Parameters
        ----------
        X, y, offset
            As in `ElasticNet.fit`.
        sample_weight : array_like of shape (n_samples,), optional
            Non-negative weights, for fitting and for the held-out error.
        groups : array_like of shape (n_samples,), optional
            A label for each row, for a `cv` such as ``GroupKFold``.
        **params
            Further metadata for `cv`, if scikit-learn's metadata routing is on.

        Returns
        -------
        self

        Warns
        -----
        ConvergenceWarning
            Once, if any solve did not converge. It is both proxkit's and scikit-learn's.
        """
        self._choice("rule", "min", "1se")
        ratios = [check_l1_ratio(ratio) for ratio in np.ravel(self.l1_ratio).tolist()]
        if not ratios:
            raise ValueError("l1_ratio is empty")
        options = self._split_options(groups, sample_weight, params)
        with reported_failures(), self._undoing_failure():
            data = self._training_data(X, y, sample_weight, offset)
            self._check_scoring(data)
            objective = self._objective(data)
            folds = data.folds(self.cv, options)
            if not folds:
                raise ValueError(f"cv yields no folds: {self.cv!r}")
            grids = self._grids(objective, ratios)
            worker = self._for_workers()
            results = self._run(
                [partial(worker._fold_errors, data, fold, ratios, grids) for fold in folds],
                last=partial(worker._paths, objective, ratios, grids),
                in_process=not data.is_in_memory,  # Dask's threads do not survive a fork.
            )
            with closing(results):
                errors = np.stack(list(islice(results, len(folds))), axis=-1)
                row = self._choose(errors, ratios, grids)
                fit = self._refit_beside_paths(data, objective)
                (paths,) = results
            self._path: PathFit = paths[row]
            self._keep(fit or self._solve(data, objective, self._refit_start(objective)))
        return self

    @property
    def coef_path_(self) -> Array:
        """The `coef_` of a fit to all the rows at `l1_ratio_`, with a last axis for alpha."""
        coefs = self._path.at_all_columns(self.coef_.shape[-1])
        return coefs.T.reshape(*self.coef_.shape, -1).astype(self.coef_.dtype, copy=False)

    @property
    def intercept_path_(self) -> Array:
        """The `intercept_` of a fit to all the rows at `l1_ratio_`, with a last axis for alpha."""
        return self._path.intercepts.T.reshape(*self.coef_.shape[:-1], -1).astype(self.coef_.dtype)

    def _penalty(self, shape: Shape) -> Penalty:
        return at_lambda(self._unit_penalty(shape, self.l1_ratio_), self.alpha_)

    def _refit_beside_paths(self, data: Data, objective: Objective) -> Fit | None:
        """Refit now, unless that needs the paths on all the rows or no thread is solving them."""
        if not (data.is_in_memory and job_threads(self.n_jobs) > 1):
            return None
        if not self._penalty(objective.shape).convex:
            return None
        return self._solve(data, objective.with_new_loss(self._loss), None)

    def _refit_start(self, objective: Objective) -> Array | None:
        """Return None for a fresh fit, or the local minimum of the kind that the folds judged."""
        if self._penalty(objective.shape).convex:
            return None
        return np.asarray(self._path.at_all_columns(objective.shape[0])[self._chosen])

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
        top = objective.top_alpha(self._unit_penalty(objective.shape, 1.0))
        if top == 0:
            return np.full((len(ratios), count), _IDLE_ALPHA)
        tops = top / np.array([ratio or _RIDGE_GRID_RATIO for ratio in ratios])
        return np.geomspace(tops, eps * tops, count, axis=1)

    def _paths(self, objective: Objective, ratios: list[float], grids: Array) -> list[PathFit]:
        penalties = (self._unit_penalty(objective.shape, ratio) for ratio in ratios)
        return list(map(objective.solve_path, penalties, grids))

    def _fold_errors(
        self, data: Data, fold: tuple[Any, Any], ratios: list[float], grids: Array
    ) -> Array:
        """Return the own error and the one that decides, by l1_ratio and alpha."""
        train, test = self._split(data, fold)
        try:
            objective = self._objective(train)
        except ValueError as error:
            raise ValueError(f"in the training part of a fold, {error}") from error
        errors = []
        for models in self._paths(objective, ratios, grids):
            deviances = self._deviances(objective.loss, train, test, models)
            own = self._own_error[2] * deviances
            if self.scoring is None or self.scoring == "deviance":
                errors.append([own, own if self.scoring is None else deviances])
            else:
                errors.append([own, -self._scores(test, models)])
        return np.swapaxes(errors, 0, 1)

    def _split(self, data: Data, fold: tuple[Any, Any]) -> tuple[Data, Data]:
        train, test = map(data.take, fold)
        if not train.total_weight:
            raise ValueError("a fold trains on no row of positive weight; choose another cv")
        if not test.total_weight:
            raise ValueError("a fold holds out no row of positive weight; choose another cv")
        if data.classes is None or (present := train.class_totals() > 0).all():
            return train, test
        where = "the training part of each fold"
        train, test = (
            with_classes(part, present, 1.0 * present, where, self._has_log_odds())
            for part in (train, test)
        )
        if not test.total_weight:
            raise ValueError(
                f"a fold holds out only rows of the classes {data.classes[~present].tolist()}, "
                "which it does not train on; use a cv that is stratified or shuffled"
            )
        return train, test

    def _deviances(self, f: Loss, train: Data, test: Data, models: PathFit) -> Array:
        """Return the mean held-out deviance of each model. f is the loss on the training rows."""
        form = linear_form(f)
        assert form is not None
        return test.mean_deviances(unshifted(form.row_loss).on_rows, models)

    def _check_scoring(self, data: Data) -> None:
        if self.scoring is None or self.scoring == "deviance":
            return
        if not data.is_in_memory:
            raise ValueError(f"scoring on Dask must be None or 'deviance', but is {self.scoring!r}")
        if self.scoring == "concordance" or callable(self.scoring):
            return
        if not isinstance(self.scoring, str) or self.scoring not in get_scorer_names():
            raise ValueError(
                "scoring must be None, 'deviance', 'concordance', a scorer or one of "
                f"sklearn.metrics.get_scorer_names(), but is {self.scoring!r}"
            )

    def _scores(self, test: Data, models: PathFit) -> Array:
        """Return each model's score, which is the higher the better."""
        if test.weights is not None:
            test = test.take(np.flatnonzero(test.weights))
        if self.scoring == "concordance":
            if models.intercepts.ndim > 1:
                raise ValueError("scoring='concordance' needs one prediction for each row")
            outcomes = self._outcomes(test)
            return np.array(
                [concordance(outcomes, z, test.weights) for z in test.predictions(models)]
            )
        scorer, model, y = get_scorer(self.scoring), self._held_out_model(test), self._given_y(test)
        options = {} if test.weights is None else {"sample_weight": test.weights}
        scores, coef = [], np.zeros((test.X.shape[1], *models.coefs.shape[2:]))
        for values, intercept in zip(models.coefs, models.intercepts, strict=True):
            coef[models.columns] = values
            model._keep_coefficients(coef.copy(), intercept)
            scores.append(scorer(model, test.X, y, **options))
        return np.array(scores, float)

    def _outcomes(self, data: Data) -> Array:
        """Return y as survival data, in which a larger y is an earlier event."""
        return np.column_stack([-data.y, np.ones(len(data.y)), np.zeros(len(data.y))])

    def _given_y(self, data: Data) -> Array:
        return data.y if data.classes is None else np.asarray(data.classes[data.y])

    def _held_out_model(self, test: Data) -> LinearModel:
        """Return an estimator for a scorer, which lacks only its coefficients."""
        return copy.copy(self)._for_rows(test)

    def _choose(self, errors: Array, ratios: list[float], grids: Array) -> int:
        """Record the errors and the choice, and return the place of the chosen l1_ratio."""
        own, deciding = errors
        name, attribute, _ = self._own_error
        if self.scoring is not None:
            given = self.scoring if isinstance(self.scoring, str) else "score"
            name = given if given == "deviance" else f"−{given}"
        if np.isnan(deciding).any():
            raise ValueError(
                f"the held-out {name} is undefined on some fold; use larger or stratified folds, "
                "or another scoring"
            )
        mean, standard_error = mean_and_standard_error(deciding)
        # Ties go to the first, which is the larger alpha.
        row, least = map(int, np.unravel_index(np.argmin(mean), mean.shape))
        within = int(np.argmax(mean[row] <= mean[row, least] + standard_error[row, least]))
        self._chosen = within if self.rule == "1se" else least
        self.l1_ratio_, self.alpha_ = ratios[row], float(grids[row, self._chosen])
        self.alpha_min_, self.alpha_1se_ = float(grids[row, least]), float(grids[row, within])
        self.alpha_is_last_ = bool(self.alpha_ == grids[row, -1] < grids[row, 0])
        rows = slice(None) if len(ratios) > 1 else 0
        self.alphas_ = grids[rows if self._given_alphas() is None else 0]
        self.cv_error_, self.cv_standard_error_ = mean[rows], standard_error[rows]
        self.cv_measure_, self.error_path_ = name, deciding[rows]
        setattr(self, attribute, own[rows])
        return row
