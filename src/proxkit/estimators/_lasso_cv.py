"""The lasso and its relatives, with alpha chosen by cross-validation."""

from typing import Any

from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit.estimators._base import Regressor
from proxkit.estimators._cross_validation import CrossValidated
from proxkit.estimators._data import Data
from proxkit.estimators._objective import PathFit
from proxkit.losses._least_squares import SquaredRows


class _RegressorCV(Regressor, CrossValidated):
    def _held_out_errors(self, data: Data, models: PathFit) -> Array:
        return 2 * data.mean_losses(SquaredRows, *models)

    def _keep_errors(self, errors: Array) -> None:
        self.mse_path_ = errors


class ElasticNetCV(_RegressorCV):
    """`ElasticNet` with the alpha and l1_ratio of least cross-validated squared error.

    Parameters
    ----------
    l1_ratio : float or list of float, default 0.5
        The values to try.
    eps : float, default 1e-3
        The last alpha of the grid over the first.
    alphas : int or array_like, default 100
        The values to try, or how many. They then fall geometrically from the least alpha that
        makes every penalised coefficient zero.
    cv : int, splitter or iterable, optional
        As in scikit-learn; five unshuffled folds by default.
    rule : "min" or "1se", default "min"
        "1se" takes the largest alpha whose error is within one standard error of the least.
    n_jobs : int, optional
        How many folds joblib runs at once, on threads unless it is configured otherwise.
    standardize, debias
        As in `ElasticNet`. They apply within each fold, so the errors are the final model's kind.
    progress, verbose
        Either shows a progress bar over the folds.
    groups, fit_intercept, positive, lower_bounds, upper_bounds
        As in `ElasticNet`.
    penalty_weights, tol, max_iter
        As in `ElasticNet`.
    precompute, copy_X, selection, random_state
        Accepted without effect. For shuffled folds, pass a seeded splitter as `cv`.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The chosen values.
    alpha_min_, alpha_1se_ : float
        What each rule chooses.
    alphas_ : ndarray of shape (n_alphas,)
        The falling grid. One that was computed for several values of l1_ratio has a row for each.
    mse_path_ : ndarray of shape (n_alphas, n_folds) or (n_l1_ratios, n_alphas, n_folds)
        The mean squared error on each held-out fold.
    cv_error_, cv_standard_error_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        Its mean over the folds, and the standard error of that mean.
    coef_, intercept_, dual_gap_, n_iter_, n_features_in_, feature_names_in_
        As in `ElasticNet`, from a fresh fit to all the rows.
    """

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        groups: Any = None,
        eps: float = 1e-3,
        alphas: int | ArrayLike | None = 100,
        cv: Any = None,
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
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class LassoCV(_RegressorCV):
    """`Lasso` with the alpha of least cross-validated squared error.

    It is `ElasticNetCV` with ``l1_ratio=1`` and no `groups`, and has that class's other parameters
    and its attributes.
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: int | ArrayLike | None = 100,
        cv: Any = None,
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
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class GroupLassoCV(_RegressorCV):
    """`GroupLasso` with the alpha of least cross-validated squared error.

    `groups` and `penalty_weights` are as in `GroupLasso`; the other parameters and the attributes
    are as in `ElasticNetCV`.
    """

    def __init__(
        self,
        groups: Any = None,
        *,
        eps: float = 1e-3,
        alphas: int | ArrayLike | None = 100,
        cv: Any = None,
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
    ) -> None:
        self._remember(locals())
