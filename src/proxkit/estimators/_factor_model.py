"""What the estimators that factorise X share."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from proxkit._core.arrays import Array
from proxkit._core.checks import (
    check_integer,
    check_unmasked,
    masked_as_nan,
)
from proxkit._core.penalty import Penalty
from proxkit.estimators._estimator import Estimator
from proxkit.estimators._warnings import reported_failures
from proxkit.factorization import Factorization
from proxkit.factorization._data import Data, make_data
from proxkit.factorization._factorize import factorize_data
from proxkit.factorization._sparse_coding import encode
from proxkit.solve._loop import Controls

_DTYPES = (np.float64, np.float32)


class FactorModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """X ≈ transform(X) @ components_."""

    components_: Array

    def inverse_transform(self, X: Any) -> Array:
        """Return the reconstruction X @ components_, for X of shape (n_samples, n_components)."""
        check_is_fitted(self)
        check_unmasked(X, "X")
        X, components = check_array(X, accept_sparse=True, dtype=_DTYPES), self._components()
        if self._flag("split_sign"):
            components = np.vstack([components, -components])
        if X.shape[1] != len(components):
            raise ValueError(
                f"X has {X.shape[1]} columns, but there are {len(components)} components"
            )
        return np.asarray(X @ components)

    def _components(self) -> Array:
        return self.components_

    def _validated(self, X: Any, *, reset: bool) -> Any:
        tags = self.__sklearn_tags__().input_tags
        return validate_data(
            self,
            masked_as_nan(X, "X") if tags.allow_nan else check_unmasked(X, "X"),
            reset=reset,
            accept_sparse=("csr", "csc") if tags.sparse else False,
            dtype=_DTYPES,
            ensure_all_finite=False,  # `make_data` checks, and says where.
        )

    def _data(self, X: Any, *, reset: bool) -> Data:
        allow_nan = self.__sklearn_tags__().input_tags.allow_nan
        return make_data(self._validated(X, reset=reset), name="X", nan_is_missing=allow_nan)

    def _rank(self, given_start: Any) -> int:
        """Return `n_components`, or else the rows of a given start, or the number of features."""
        if self.n_components is None or self.n_components == "auto":
            return len(given_start) if np.ndim(given_start) == 2 else int(self.n_features_in_)
        return check_integer(self.n_components, "n_components", at_least=1)

    def _factorize(
        self, data: Data, rank: int, left: Penalty, right: Penalty, init: Any
    ) -> Factorization:
        controls = Controls(self.max_iter, progress=self._shows_progress())
        with reported_failures():
            result = factorize_data(
                data, rank, left, right, init, self.tol, controls, self.random_state
            )
        self.n_components_ = rank
        # scikit-learn counts a start that is already stationary as one iteration.
        self.n_iter_ = max(result.nit, 1)
        self.stationarity_ = result.residual
        return result

    def _encode(self, data: Data, components: Array, penalty: Penalty) -> Array:
        with reported_failures():
            codes = encode(data, components, penalty)
        return np.ascontiguousarray(codes, data.dtype)

    @property
    def _n_features_out(self) -> int:
        return len(self._components()) * (2 if self._flag("split_sign") else 1)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def given_factor(value: Any, name: str, shape: tuple[int, int]) -> Array | None:
    """Check a user's starting factor, if there is one."""
    if value is None:
        return None
    factor: Array = check_array(check_unmasked(value, name), dtype=np.float64, input_name=name)
    if factor.shape != shape:
        raise ValueError(f"{name} has shape {factor.shape}, but needs {shape}")
    return factor
