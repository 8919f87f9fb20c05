"""Non-negative matrix factorisation."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import check_number
from proxkit._core.penalty import Penalty
from proxkit.estimators._factor_model import FactorModel, given_factor
from proxkit.factorization._data import Data
from proxkit.factorization._factorize import loss_of
from proxkit.penalties import ElasticNet
from proxkit.sets import L2Ball


class NMF(FactorModel):
    """Non-negative factors X ≈ WH, from data that may be sparse or have missing values.

    With n samples, p features and ρ = `l1_ratio`, it minimises over W ≥ 0 and H ≥ 0

        ½‖X − WH‖² + p·alpha_W·(ρ‖W‖₁ + (1 − ρ)‖W‖²/2) + n·alpha_H·(ρ‖H‖₁ + (1 − ρ)‖H‖²/2),

    where the first term leaves out the entries of X that are NaN. If only one factor is
    penalised, each component of the other has norm at most one, since rescaling would otherwise
    cancel the penalty.

    Parameters
    ----------
    n_components : int, "auto" or None, default "auto"
        If it is not a number, the rows of a custom H, or else the number of features.
    init : {None, "nndsvd", "nndsvda", "nndsvdar", "random", "custom"}, default None
        None is "nndsvd". "custom" starts from the W, the H or both that are given to `fit`.
    alpha_W : float, default 0
        The strength of the penalty on W.
    alpha_H : float or "same", default "same"
        The strength of the penalty on H; "same" is `alpha_W`.
    l1_ratio : float, default 0
        From 0 (ridge) to 1 (ℓ1).
    tol : float, default 5e-3
        The bound on `stationarity_`.
    max_iter : int, default 10000
    random_state : int, Generator, RandomState or None, default None
    progress, verbose
        Either shows a progress bar.
    beta_loss : "frobenius" or 2
        scikit-learn's other divergences are refused.
    solver, shuffle
        Accepted as in scikit-learn, and without effect.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The factor H.
    reconstruction_err_ : float
        ‖X − WH‖ over the observed entries, for the W of `fit_transform`.
    stationarity_ : float
        The scale-free residual of `proxkit.factorize`.
    n_components_, n_iter_ : int
    """

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        tol: float = 5e-3,
        max_iter: int = 10_000,
        random_state: Any = None,
        progress: bool = False,
        verbose: int = 0,
        beta_loss: str | float = "frobenius",
        solver: str = "cd",
        shuffle: bool = False,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn the components; the arguments are those of `fit_transform`."""
        self.fit_transform(X, y, W, H)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Array:
        """Learn the components, and return `transform(X)`.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            Non-negative, with NaN where a value is missing. What a sparse X does not store is 0.
        y : ignored
        W, H : array_like, optional
            The start, with ``init="custom"``.
        """
        if self.beta_loss not in ("frobenius", 2):
            raise ValueError(
                f"beta_loss must be 'frobenius' or 2, but is {self.beta_loss!r}: this NMF "
                "minimises only the squared error"
            )
        data = self._data(X, reset=True)
        (n, p), rank = data.shape, self._rank(H if H is not None or W is None else np.transpose(W))
        ratio = check_number(self.l1_ratio, "l1_ratio", at_least=0, at_most=1)
        alpha_W = check_number(self.alpha_W, "alpha_W", at_least=0)
        alpha_H = alpha_W if self.alpha_H == "same" else self.alpha_H
        alpha_H = check_number(alpha_H, "alpha_H", at_least=0)
        on_W = ElasticNet(p * alpha_W * ratio, p * alpha_W * (1 - ratio), positive=True)
        on_H = ElasticNet(n * alpha_H * ratio, n * alpha_H * (1 - ratio), positive=True)
        left = on_W + L2Ball(axis=0) if alpha_H and not alpha_W else on_W
        right = on_H + L2Ball(axis=1) if alpha_W and not alpha_H else on_H
        components = self._factorize(data, rank, left, right, self._start(data, rank, W, H)).right
        self._on_codes: Penalty = on_W
        if left is not on_W:
            components, self._on_codes = self._bound_as_ridge(data, components, on_H)
        self.components_ = components
        codes = self._encode(data, components, self._on_codes)
        self.reconstruction_err_ = math.sqrt(2 * loss_of(data, codes, components))
        return codes

    def transform(self, X: Any) -> Array:
        """Return the best W for the fitted H under the training penalty, each row by itself."""
        check_is_fitted(self)
        return self._encode(self._data(X, reset=False), self.components_, self._on_codes)

    def _bound_as_ridge(self, data: Data, H: Array, on_H: ElasticNet) -> tuple[Array, Penalty]:
        """Replace the bound on W's columns, which ties rows together, by its multipliers.

        At a stationary point, a component's multiplier is the slope of H's penalty along it.
        """
        wide = as_double(H)
        ridge = (on_H.l1 * wide + on_H.l2 * wide**2).sum(axis=1)
        codes = self._encode(data, H, ElasticNet(0, ridge, positive=True))
        # An exact change of scale then puts the training rows on the bound.
        size = np.linalg.norm(as_double(codes), axis=0)
        size[size == 0] = 1
        return (wide * size[:, None]).astype(H.dtype), ElasticNet(0, ridge * size**2, positive=True)

    def _start(self, data: Data, rank: int, W: Any, H: Any) -> Any:
        init = self._choice("init", None, "nndsvd", "nndsvda", "nndsvdar", "random", "custom")
        if (init == "custom") != (W is not None or H is not None):
            raise ValueError("a starting W or H must be given if, and only if, init='custom'")
        if init != "custom":
            return init or "nndsvd"
        n, p = data.shape
        start = given_factor(W, "W", (n, rank)), given_factor(H, "H", (rank, p))
        for name, factor in zip("WH", start, strict=True):
            if factor is not None:
                _refuse_negative(factor, name)
        return start

    def _data(self, X: Any, *, reset: bool) -> Data:
        data = super()._data(X, reset=reset)
        _refuse_negative(data.values, "X")
        if reset and not data.observed_per_row().any():
            raise ValueError("X is NaN everywhere: no entry is observed")
        return data

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.allow_nan = True
        return tags


def _refuse_negative(matrix: Any, name: str) -> None:
    if (least := matrix.min()) < 0:
        row, column = np.unravel_index(matrix.argmin(), matrix.shape)
        raise ValueError(
            f"Negative values in data passed to NMF: {name}[{row}, {column}] is {least:g}, "
            "but every entry must be non-negative"
        )
