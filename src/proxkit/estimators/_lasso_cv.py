"""The lasso and its relatives, with alpha chosen by cross-validation."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from proxkit.estimators._base import Regressor
from proxkit.estimators._cross_validation import CrossValidated


class RegressorCV(Regressor, CrossValidated):
    _own_error = "squared error", "mse_path_", 1.0


class ElasticNetCV(RegressorCV):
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
    scoring : str or callable, optional
        What decides in place of the squared error: "deviance", "concordance", one of
        scikit-learn's names such as "neg_mean_absolute_error", or a scorer.
    rule : "min" or "1se", default "min"
        "1se" takes the largest alpha whose error is within one standard error of the least.
    n_jobs : int, optional
        How many folds joblib runs at once, on threads unless it is configured otherwise.
    standardize, debias
        As in `ElasticNet`. Each fold applies them too, so the held-out errors include their effect.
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
    error_path_ : ndarray of the same shape
        The error that decided, which `cv_measure_` names. For a score it is minus the score.
    cv_error_, cv_standard_error_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        Its mean over the folds, and the standard error of that mean.
    alpha_is_last_ : bool
        Whether `alpha_` is the last of its grid, so that a smaller `eps` may find a better one.
    coef_path_, intercept_path_ : ndarray of shape (n_features, n_alphas) and (n_alphas,)
        The fits to all the rows along the grid of `l1_ratio_`.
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
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class LassoCV(RegressorCV):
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
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
    ) -> None:
        self._remember(locals())


class GroupLassoCV(RegressorCV):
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
    ) -> None:
        self._remember(locals())
