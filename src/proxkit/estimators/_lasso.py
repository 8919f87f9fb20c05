"""The lasso and its relatives, at a given alpha."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import UNUSED

from proxkit.estimators._base import Regressor
from proxkit.estimators._data import Data
from proxkit.estimators._elastic import ElasticModel
from proxkit.estimators._multi_task import MultiTask
from proxkit.estimators._objective import Fit


class _EachTarget(Regressor, ElasticModel):
    """Fits each column of y by itself, so that each has its own certificate."""

    __metadata_request__fit: ClassVar[dict[str, str]] = {"check_input": UNUSED}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        check_input: bool = True,
        *,
        offset: Any = None,
    ) -> Self:
        return super().fit(X, y, sample_weight, offset=offset)

    def _fit(self, data: Data) -> None:
        if data.y.ndim == 1:
            return super()._fit(data)
        warm, (_, targets) = self._warm_coef(), data.y.shape
        starts = np.atleast_2d(warm.T) if warm is not None else ()
        fits = [
            self._solve(part, self._objective(part), starts[k] if k < len(starts) else None)
            for k, part in enumerate(map(data.one_target, range(targets)))
        ]
        coefs, intercepts, funs, gaps, nits = zip(*fits, strict=True)
        if targets == 1:
            # scikit-learn drops a single target's axis from everything but the intercept.
            return self._keep(fits[0]._replace(intercept=np.array(intercepts)))
        return self._keep(
            Fit(np.array(coefs).T, np.array(intercepts), funs, np.array(gaps), list(nits))
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class ElasticNet(_EachTarget):
    """Least squares with ℓ1 and ℓ2 penalties.

    It minimises ‖y − Xw − c‖²/(2n) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²). With sample
    weights the first term is a weighted mean. Each column of a matrix y is fitted by itself.

    Parameters
    ----------
    alpha : float, default 1
        The strength of the penalty. Zero gives least squares.
    l1_ratio : float, default 0.5
        From 0 (ridge) to 1 (the lasso).
    groups : int, array_like or list of lists, optional
        Features that enter the model together, as in `GroupLasso`: ‖w‖₁ becomes Σ_G ‖w_G‖₂.
    fit_intercept : bool, default True
        Whether to fit the unpenalised intercept c.
    standardize : bool, default False
        Whether the penalty acts on the coefficients of columns scaled to variance one. `coef_`
        stays in X's units. It copies X once, and sparse data stays sparse.
    positive : bool, default False
        Whether to require w ≥ 0.
    lower_bounds, upper_bounds : float or array_like of shape (n_features,), optional
        Limits on `coef_`, in X's own units whether or not `standardize` is set. They may be
        infinite, and they hold for every target and through debiasing.
    penalty_weights : array_like, optional
        A factor on the penalty of each feature, or with `groups` of each group. Zero leaves it
        unpenalised and infinity excludes it.
    debias : bool, default False
        Whether to refit the selected features without the penalty.
    tol : float, default 1e-6
        The fit has converged when `dual_gap_` is at most `tol` times the objective.
    max_iter : int, optional
        The most iterations; the solver's own generous limit by default.
    warm_start : bool, default False
        Whether to start from `coef_`, if it has the right shape.
    progress : bool, default False
        Whether to show a progress bar.
    precompute, copy_X, selection, random_state
        Accepted as in scikit-learn, and without effect: the solver chooses its own method, is
        deterministic and never writes to X. So is `fit`'s `check_input`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    sparse_coef_ : sparse matrix of shape (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    dual_gap_ : float or ndarray of shape (n_targets,)
        An upper bound on how far the objective above is from its minimum, before any debiasing.
        It is NaN where only a residual certifies the fit.
    n_iter_ : int or list of int
    n_features_in_ : int
    feature_names_in_, coef_names_ : ndarray
        The names of X's columns, if it had any, and of the coefficients. They differ if X has
        categorical or text columns, which have a coefficient for each level.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        groups: Any = None,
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
        precompute: Any = False,
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class Lasso(_EachTarget):
    """Least squares with an ℓ1 penalty: it minimises ‖y − Xw − c‖²/(2n) + alpha·‖w‖₁.

    It is `ElasticNet` with ``l1_ratio=1`` and no `groups`, and has that class's other parameters
    and its attributes.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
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
        precompute: Any = False,
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class GroupLasso(_EachTarget):
    """Least squares that selects whole groups of features.

    It minimises ‖y − Xw − c‖²/(2n) + alpha·Σ_G v_G‖w_G‖₂, and has `ElasticNet`'s attributes.

    Parameters
    ----------
    groups : int, array_like or list of lists, optional
        The size of consecutive blocks; a label for each feature; or disjoint lists of column
        indices, which leave unlisted features unpenalised. By default each feature is a group.
    alpha : float, default 1
        The strength of the penalty.
    penalty_weights : array_like, optional
        The factors v, in the order of the blocks, the sorted labels or the lists. They are one by
        default, with no hidden √size.
    fit_intercept, standardize, positive, lower_bounds, upper_bounds
        As in `ElasticNet`.
    debias, tol, max_iter, warm_start, progress
        As in `ElasticNet`.
    """

    def __init__(
        self,
        groups: Any = None,
        alpha: float = 1.0,
        *,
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
    ) -> None:
        self._remember(locals())


class MultiTaskLasso(MultiTask):
    """Least squares on several targets that share their features.

    It minimises ‖Y − XW − c‖²/(2n) + alpha·Σⱼ ‖W[j, :]‖₂, where `coef_` is Wᵀ. The parameters and
    attributes are as in `ElasticNet`, with one `dual_gap_` and one `n_iter_` for all the targets.

    Attributes
    ----------
    eps_ : float
        The gap that was asked for: `tol` times the objective.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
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
        precompute: Any = False,
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())
