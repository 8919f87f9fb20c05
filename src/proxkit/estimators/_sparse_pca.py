"""Principal components with sparse loadings."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import check_finite, check_number, check_weight
from proxkit._core.penalty import Penalty
from proxkit.estimators._factor_model import FactorModel, given_factor
from proxkit.factorization._data import make_data
from proxkit.factorization._principal import adjusted_energies, centred, compressed, ridge_map
from proxkit.factorization._svd import leading_signs
from proxkit.penalties import L1, SquaredL2
from proxkit.sets import L2Ball


class SparsePCA(FactorModel):
    """Sparse loadings V and scores U that minimise ½‖X − mean − UV‖² + Σ alphaⱼₗ|Vⱼₗ|.

    Parameters
    ----------
    n_components : int or None, default None
        None is the rows of `V_init`, or else the number of features.
    alpha : float or array_like, default 1
        One weight, one for each component, one for each variable, or any array that broadcasts
        to (n_components, n_features). Where those two numbers are equal, give a column or a row.
        Zero leaves a loading free, and infinity fixes it at zero.
    constraint : {"components", "frobenius", "ridge"}, default "components"
        What holds U's scale: each column has norm at most one; ‖U‖² ≤ n_components; or the
        objective gains (ridge_alpha/2)·‖U‖².
    ridge_alpha : float, default 0.01
        The ridge weight of `transform`, and of the fit under ``constraint="ridge"``.
    U_init, V_init : array_like, optional
        Starts for U and V. Without either, the start is PCA.
    tol : float, default 1e-4
        The bound on `stationarity_`.
    max_iter : int, default 10000
    random_state : int, Generator, RandomState or None, default None
    progress, verbose
        Either shows a progress bar.
    method, n_jobs
        Accepted as in scikit-learn, and without effect.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The rows of V, scaled to norm one unless they are zero, with the largest entry positive.
    explained_variance_ : ndarray of shape (n_components,)
        The variance of X along each component that the earlier ones do not explain.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        The same, as a share of X's total variance.
    mean_ : ndarray of shape (n_features,)
    error_ : list of float
        The objective at each check.
    stationarity_ : float
        The scale-free residual of `proxkit.factorize`.
    n_components_, n_iter_ : int
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: Any = 1.0,
        constraint: str = "components",
        ridge_alpha: float = 0.01,
        U_init: Any = None,
        V_init: Any = None,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        random_state: Any = None,
        progress: bool = False,
        verbose: int = False,
        method: str = "lars",
        n_jobs: int | None = None,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components from a dense X of shape (n_samples, n_features)."""
        X = self._finite(X, reset=True)
        (n, p), rank = X.shape, self._rank(self.V_init)
        ridge = check_number(self.ridge_alpha, "ridge_alpha", at_least=0)
        on_scores, on_loadings = self._on_scores(rank, ridge), L1(self._weights(rank, p))
        scores = given_factor(self.U_init, "U_init", (n, rank))
        loadings = given_factor(self.V_init, "V_init", (rank, p))
        deviations, mean = centred(X)
        data = make_data(deviations, name="X")
        if scores is None:
            data = compressed(data, rank)
        init = "svd" if scores is None and loadings is None else (scores, loadings)
        result = self._factorize(data, rank, on_scores, on_loadings, init)
        size = np.linalg.norm(result.right, axis=1, keepdims=True)
        components = result.right * leading_signs(result.right) / np.where(size > 0, size, 1) + 0.0
        energies = adjusted_energies(data.values @ components.T)
        self.components_, self.mean_ = components.astype(X.dtype), mean.astype(X.dtype)
        self.explained_variance_ = (energies / max(n - 1, 1)).astype(X.dtype)
        self.explained_variance_ratio_ = (energies / (data.energy or 1)).astype(X.dtype)
        self.error_, self._ridge = result.history.fun, ridge
        return self

    def transform(self, X: Any) -> Array:
        """Return argmin_U ‖X − mean_ − U·components_‖² + ridge_alpha·‖U‖²."""
        check_is_fitted(self)
        X = self._finite(X, reset=False)
        scores = (as_double(X) - self.mean_) @ ridge_map(as_double(self.components_), self._ridge)
        return np.asarray(scores, X.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """Return X @ components_ + mean_, for scores of shape (n_samples, n_components)."""
        return np.asarray(super().inverse_transform(X) + self.mean_)

    def _finite(self, X: Any, *, reset: bool) -> Array:
        checked: Array = self._validated(X, reset=reset)
        check_finite(checked, "X")
        return checked

    def _on_scores(self, rank: int, ridge: float) -> Penalty:
        constraint = self._choice("constraint", "components", "frobenius", "ridge")
        if constraint != "ridge":
            return L2Ball(axis=0) if constraint == "components" else L2Ball(math.sqrt(rank))
        if not ridge:
            raise ValueError("constraint='ridge' needs a positive ridge_alpha, but it is 0")
        return SquaredL2(ridge)

    def _weights(self, rank: int, features: int) -> float | Array:
        alpha = check_weight(self.alpha, "alpha", infinite=True)
        if isinstance(alpha, float):
            return alpha
        if alpha.shape == (rank,) == (features,) and rank > 1:
            raise ValueError(
                f"alpha has {rank} entries, which could be for the components or the variables: "
                f"give it shape ({rank}, 1) or (1, {rank})"
            )
        if alpha.shape == (rank,):
            return alpha[:, None]
        if alpha.shape not in ((features,), (1, features), (rank, 1), (rank, features), (1, 1)):
            raise ValueError(
                f"alpha has shape {alpha.shape}, but there are {rank} components and "
                f"{features} variables"
            )
        return alpha

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False  # Centring would make it dense.
        return tags
