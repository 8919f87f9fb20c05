"""Sparse precision matrices."""

from __future__ import annotations

import math
import numbers
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance, empirical_covariance, log_likelihood
from sklearn.model_selection import check_cv
from sklearn.utils.validation import validate_data

from proxkit._core.arrays import Array
from proxkit._core.checks import check_integer, check_number, check_unmasked, check_weight
from proxkit._core.linalg import numerical_rank
from proxkit._core.result import Result
from proxkit.estimators._estimator import Estimator
from proxkit.estimators._folds import HasFolds, mean_and_standard_error
from proxkit.estimators._warnings import in_callers_words, reported_failures
from proxkit.losses import LogDet
from proxkit.penalties import L1
from proxkit.solve._minimize import minimize
from proxkit.solvers import Glasso

# The first grid, and one that continues below the last, fall by this factor.
_GRID_RATIO = 1e-2


class _Graphical(Estimator, EmpiricalCovariance):
    store_precision = True

    def _rows(self, X: Any) -> Array:
        X = check_unmasked(X, "X")
        return np.asarray(
            validate_data(self, X, dtype=np.float64, ensure_min_features=2, ensure_min_samples=2)
        )

    def _covariance(self, X: Array, where: str = "") -> Array:
        """Return the rows' covariance. A column without variance would have infinite precision."""
        is_centred = self._flag("assume_centered")
        self._check_varying(np.any(X if is_centred else X - X[0], axis=0), where)
        return np.asarray(empirical_covariance(X, assume_centered=is_centred))

    def _check_varying(self, varies: Array, where: str = "") -> None:
        if not varies.all():
            names = getattr(self, "feature_names_in_", range(len(varies)))
            raise ValueError(
                f"column {names[varies.argmin()]!r} of X has no variance{where}, so its precision "
                "is infinite; drop it"
            )

    def _solve(self, f: LogDet, alpha: float, start: Array | None = None, **options: Any) -> Result:
        if alpha == 0 and _is_singular(f.S):
            raise ValueError("alpha is 0 and the covariance of X is singular; raise alpha")
        g = L1(np.where(np.eye(len(f.S)), 0, alpha))
        limits = {"tol": self.tol, "max_iter": self.max_iter}
        return minimize(f, g, start, solver=Glasso(), **limits, **options)

    def _fit(self, S: Array, alpha: float, progress: bool) -> None:
        with in_callers_words():
            f = LogDet(S)
        result = self._solve(f, alpha, progress=progress)
        self.precision_, self.covariance_ = result.x, f.S - f.grad(result.x)
        self.dual_gap_ = math.nan if result.gap is None else result.gap
        constant, history = 2 * len(S) * math.log(2 * math.pi), result.history
        costs = [(fun + constant, gap) for fun, gap in zip(history.fun, history.gap, strict=True)]
        self.costs_, self.n_iter_ = costs[1:] or costs, max(result.nit, 1)

    def _location(self, X: Array) -> Array:
        return np.zeros(X.shape[1]) if self._flag("assume_centered") else X.mean(axis=0)


def _is_singular(S: Array) -> bool:
    roots = np.sqrt(S.diagonal())
    return numerical_rank(np.linalg.eigvalsh(S / np.outer(roots, roots))) < len(S)


class GraphicalLasso(_Graphical):
    """A sparse precision matrix Θ that minimises tr(SΘ) − ln det Θ + alpha·Σ_{i≠j} |Θᵢⱼ|.

    S is the covariance of the rows, with divisor n. The penalty depends on the columns' units, so
    standardise them unless they share one. The methods are those of scikit-learn's
    `EmpiricalCovariance`.

    Parameters
    ----------
    alpha : float, default 0.01
        The strength of the penalty.
    covariance : None or "precomputed", default None
        With "precomputed", `fit` is given S in place of the rows.
    assume_centered : bool, default False
        Whether the mean is known to be zero.
    tol : float, default 1e-6
        The fit has converged when `dual_gap_` is at most `tol` times the size of the objective.
    max_iter : int, optional
        The most passes over the columns.
    progress, verbose
        Either shows a progress bar.
    mode, enet_tol, eps
        Accepted as in scikit-learn, and without effect.

    Attributes
    ----------
    precision_, covariance_ : ndarray of shape (n_features, n_features)
        Θ, which is always symmetric and positive definite, and its inverse.
    location_ : ndarray of shape (n_features,)
    dual_gap_ : float
        An upper bound on how far the objective is from its minimum.
    costs_ : list of (float, float)
        The objective, plus scikit-learn's constant 2p·ln 2π, and the gap after each pass.
    n_iter_, n_features_in_ : int
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        covariance: str | None = None,
        assume_centered: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        progress: bool = False,
        verbose: int = False,
        mode: str = "cd",
        enet_tol: float = 1e-4,
        eps: float | None = None,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the rows of X, of shape (n_samples, n_features), or their covariance. y is unused."""
        alpha = check_number(self.alpha, "alpha", at_least=0, infinite=True)
        X = self._rows(X)
        if self._choice("covariance", None, "precomputed"):
            self._check_varying(X.diagonal() != 0)
            S, self.location_ = X, np.zeros(X.shape[1])
        else:
            S, self.location_ = self._covariance(X), self._location(X)
        with reported_failures():
            self._fit(S, alpha, self._shows_progress())
        return self


class GraphicalLassoCV(HasFolds, _Graphical):
    """`GraphicalLasso` with the alpha of greatest held-out Gaussian likelihood.

    Parameters
    ----------
    alphas : int or array_like, default 4
        The values to try, or how many in each grid. The first grid falls from the least alpha at
        which Θ is diagonal to a hundredth of that.
    n_refinements : int, default 4
        The number of grids, each between the neighbours of the best alpha so far.
    cv : int, splitter or iterable, optional
        As in scikit-learn; five unshuffled folds by default.
    n_jobs : int, optional
        How many folds joblib runs at once.
    assume_centered, tol, max_iter, progress, verbose, mode, enet_tol, eps
        As in `GraphicalLasso`.

    Attributes
    ----------
    alpha_ : float
    alphas_, cv_error_, cv_standard_error_ : ndarray of shape (n_tried,)
        The falling alphas, their mean held-out negative log-likelihood, and its standard error.
    alpha_is_last_ : bool
        Whether `alpha_` is the least that was tried, so that a smaller one may be better.
    cv_results_ : dict
        As in scikit-learn: "alphas", "split0_test_score" and so on, "mean_test_score" and
        "std_test_score". Its last entries are for the sample covariance, at alpha 0.
    precision_, covariance_, location_, dual_gap_, costs_, n_iter_, n_features_in_
        As in `GraphicalLasso`, from a fresh fit to all the rows.
    """

    cv_measure_ = "negative log-likelihood"

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 4,
        n_refinements: int = 4,
        cv: Any = None,
        n_jobs: int | None = None,
        assume_centered: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        progress: bool = False,
        verbose: int = False,
        mode: str = "cd",
        enet_tol: float = 1e-4,
        eps: float | None = None,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, **params: Any) -> Self:
        """Choose alpha and fit the rows of X. y, `groups` and routed `params` go to `cv`."""
        X, options = self._rows(X), self._split_options(groups, None, params)
        S, self.location_ = self._covariance(X), self._location(X)
        folds = list(check_cv(self.cv).split(X, y, **options))
        if not folds:
            raise ValueError(f"cv yields no folds: {self.cv!r}")
        grid, rounds = self._first_grid(S)
        scores: dict[float, Array] = {}
        score = self._for_workers()._scores
        with reported_failures():
            for _ in range(rounds):
                found = list(self._run([partial(score, X, fold, grid) for fold in folds]))
                scores.update(zip(grid.tolist(), np.transpose(found), strict=True))
                alphas = sorted(scores, reverse=True)
                best = int(np.argmax([scores[alpha].mean() for alpha in alphas]))
                grid = _refined(alphas, best, len(grid)) if rounds > 1 else grid
            self._fit(S, alphas[best], progress=False)
        self.alpha_, self.alphas_ = alphas[best], np.array(alphas)
        self.alpha_is_last_ = 0 < best == len(alphas) - 1
        table = np.array([scores[alpha] for alpha in alphas])
        self.cv_error_, self.cv_standard_error_ = mean_and_standard_error(-table)
        unpenalised = [self._scores(X, fold, np.zeros(1))[0] for fold in folds]
        self.cv_results_ = _results(np.append(alphas, 0), np.vstack([table, unpenalised]))
        return self

    def _first_grid(self, S: Array) -> tuple[Array, int]:
        """Return falling alphas, and the number of grids."""
        rounds = check_integer(self.n_refinements, "n_refinements", at_least=1)
        if not isinstance(self.alphas, numbers.Integral):
            given = check_weight(np.atleast_1d(self.alphas), "alphas", infinite=True)
            return np.unique(given)[::-1], 1
        top = np.abs(S - np.diag(S.diagonal())).max() or S.max()
        count = check_integer(self.alphas, "alphas", at_least=2)
        return np.geomspace(top, _GRID_RATIO * top, count), rounds

    def _scores(self, X: Array, fold: tuple[Any, Any], grid: Array) -> list[float]:
        """Return the mean log-likelihood of a fold's held-out rows at each falling alpha."""
        train, test = X[fold[0]], X[fold[1]]
        f = LogDet(self._covariance(train, " in the training part of a fold"))
        # As in scikit-learn, held-out rows are centred by their own mean; a single one cannot be.
        deviations = test - self._location(test if len(test) > 1 else train)
        held_out = deviations.T @ deviations / len(test)
        scores, precision = [], None
        for alpha in grid:
            if alpha == 0 and _is_singular(f.S):
                scores.append(-math.inf)
            else:
                precision = self._solve(f, alpha, precision).x
                scores.append(float(log_likelihood(held_out, precision)))
        return scores


def _refined(alphas: list[float], best: int, count: int) -> Array:
    """Return a grid strictly between the neighbours of the best of the falling alphas."""
    high = alphas[max(best - 1, 0)]
    if best == len(alphas) - 1:
        high, low = alphas[best], _GRID_RATIO * alphas[best]
    else:
        low = alphas[best + 1]
    return np.geomspace(high, low, count + 2)[1:-1]


def _results(alphas: Array, scores: Array) -> dict[str, Array]:
    splits = {f"split{fold}_test_score": column for fold, column in enumerate(scores.T)}
    with np.errstate(invalid="ignore"):
        summary = {"mean_test_score": scores.mean(axis=1), "std_test_score": scores.std(axis=1)}
    return {"alphas": alphas} | splits | summary
