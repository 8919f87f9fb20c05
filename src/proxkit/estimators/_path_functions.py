"""scikit-learn's functions for a path without an intercept."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit.estimators._elastic import check_l1_ratio
from proxkit.estimators._lasso_cv import ElasticNetCV
from proxkit.estimators._multi_task import MultiTaskElasticNetCV
from proxkit.estimators._warnings import reported_failures


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: int | ArrayLike | None = 100,
    n_alphas: int | None = None,
    positive: bool = False,
    return_n_iter: bool = False,
    tol: float = 1e-6,
    max_iter: int | None = None,
    coef_init: Any = None,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    check_input: bool = True,
    verbose: int = False,
    selection: str = "cyclic",
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Solve `ElasticNet` without an intercept for many alphas.

    A matrix y gives the path of `MultiTaskElasticNet`.

    Parameters
    ----------
    X, y
        As in `ElasticNet.fit`.
    l1_ratio, eps, alphas, positive, tol, max_iter
        As in `ElasticNetCV`, with one l1_ratio.
    n_alphas : int, optional
        The older name for a number of `alphas`.
    return_n_iter : bool, default False
    coef_init, precompute, Xy, copy_X, check_input, verbose, selection, random_state
        Accepted as in scikit-learn, and without effect.

    Returns
    -------
    alphas : ndarray of shape (n_alphas,)
        In falling order.
    coefs : ndarray of shape (n_features, n_alphas) or (n_targets, n_features, n_alphas)
    dual_gaps : ndarray of shape (n_alphas,)
    n_iters : list of int
        Only with `return_n_iter`.
    """
    if n_alphas is not None and isinstance(alphas, int | None):
        alphas = n_alphas
    kind = MultiTaskElasticNetCV if np.ndim(y) == 2 else ElasticNetCV
    model = kind(
        eps=eps, alphas=alphas, fit_intercept=False, positive=positive, tol=tol, max_iter=max_iter
    )
    with reported_failures():
        data = model._training_data(X, y, None, None)
        objective, ratios = model._objective(data), [check_l1_ratio(l1_ratio)]
        grids = model._grids(objective, ratios)
        (path,) = model._paths(objective, ratios, grids)
    coefs = path.at_all_columns(objective.shape[0]).T.astype(data.operator.dtype)
    found = grids[0], coefs, path.gaps
    return (*found, path.nits.tolist()) if return_n_iter else found


def lasso_path(
    X: Any,
    y: Any,
    *,
    eps: float = 1e-3,
    alphas: int | ArrayLike | None = 100,
    n_alphas: int | None = None,
    positive: bool = False,
    return_n_iter: bool = False,
    tol: float = 1e-6,
    max_iter: int | None = None,
    coef_init: Any = None,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    check_input: bool = True,
    verbose: int = False,
    selection: str = "cyclic",
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Solve `Lasso` without an intercept for many alphas: `enet_path` with ``l1_ratio=1``."""
    return enet_path(**locals(), l1_ratio=1.0)
