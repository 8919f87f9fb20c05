"""Least squares on several targets that share their features."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty
from proxkit.estimators._base import Regressor
from proxkit.estimators._data import Data, PathFit
from proxkit.estimators._elastic import ElasticModel
from proxkit.estimators._lasso_cv import RegressorCV
from proxkit.estimators._objective import Fit
from proxkit.estimators._weighting import checked_penalty_weights
from proxkit.penalties import L21, SquaredL2
from proxkit.sets._thresholding import times


class MultiTask(Regressor, ElasticModel):
    """Each feature's coefficients are one group."""

    def _feature_penalty(self, shape: Shape, l1_ratio: float) -> Penalty:
        if len(shape) == 1:
            single = type(self).__name__.removeprefix("MultiTask")
            raise ValueError(
                f"y must have a column for each target; for a single one, use {single}"
            )
        weights = checked_penalty_weights(self.penalty_weights, shape[0], "feature")
        g = L21(times(l1_ratio, weights), positive=self._flag("positive"))
        if l1_ratio == 1:
            return g
        return g + SquaredL2((1 - l1_ratio) * np.nan_to_num(np.reshape(weights, (-1, 1)), posinf=0))

    def _keep(self, fit: Fit) -> None:
        super()._keep(fit)
        self.eps_ = self.tol * fit.fun

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags


class _MultiTaskCV(MultiTask, RegressorCV):
    def _deviances(self, f: Loss, train: Data, test: Data, models: PathFit) -> Array:
        """As in scikit-learn, the squared error is a mean over the targets too."""
        return np.asarray(super()._deviances(f, train, test, models) / test.y.shape[1])


class MultiTaskElasticNet(MultiTask):
    """`MultiTaskLasso` with a ridge term.

    It minimises ‖Y − XW − c‖²/(2n) + alpha·(l1_ratio·Σⱼ ‖W[j, :]‖₂ + (1 − l1_ratio)/2·‖W‖²). The
    parameters are as in `ElasticNet`, and the attributes as in `MultiTaskLasso`.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        lower_bounds: ArrayLike | None = None,
        upper_bounds: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        debias: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class MultiTaskElasticNetCV(_MultiTaskCV):
    """`MultiTaskElasticNet` with the alpha and l1_ratio of least cross-validated squared error.

    The parameters and attributes are as in `ElasticNetCV`. `coef_`, `intercept_` and their paths
    have a first axis for the targets, over which `mse_path_` is a mean.
    """

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        eps: float = 1e-3,
        alphas: int | ArrayLike | None = 100,
        cv: Any = None,
        scoring: Any = None,
        rule: str = "min",
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        lower_bounds: ArrayLike | None = None,
        upper_bounds: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        debias: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        progress: bool = False,
        verbose: int = 0,
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class MultiTaskLassoCV(_MultiTaskCV):
    """`MultiTaskLasso` with the alpha of least cross-validated squared error.

    It is `MultiTaskElasticNetCV` with ``l1_ratio=1``.
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: int | ArrayLike | None = 100,
        cv: Any = None,
        scoring: Any = None,
        rule: str = "min",
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        lower_bounds: ArrayLike | None = None,
        upper_bounds: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        debias: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        progress: bool = False,
        verbose: int = 0,
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())
