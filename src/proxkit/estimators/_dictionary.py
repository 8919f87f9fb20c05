"""Sparse codes, for a given dictionary or a learned one."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.decomposition import sparse_encode
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_is_fitted

from proxkit._core.arrays import Array, as_double
from proxkit._core.checks import check_array, check_integer, check_number
from proxkit._core.penalty import Penalty
from proxkit.estimators._factor_model import FactorModel, given_factor
from proxkit.estimators._warnings import reported_failures
from proxkit.factorization._data import Data
from proxkit.factorization._factorize import generator
from proxkit.factorization._sparse_coding import OnlineDictionary
from proxkit.penalties import L1
from proxkit.sets import L2Ball, NonNegative

# scikit-learn's coders take dense rows, so sparse ones go to them this many at a time.
_BATCH_ROWS = 1024


class _Coder(FactorModel):
    """A model whose `transform` codes rows in a dictionary, by the user's choice of method."""

    def _algorithm(self) -> str:
        known = None, "lasso_lars", "lasso_cd", "omp", "lars", "threshold"
        algorithm: str | None = self._choice("transform_algorithm", *known)
        if self.transform_n_nonzero_coefs is not None:
            check_integer(self.transform_n_nonzero_coefs, "transform_n_nonzero_coefs", at_least=1)
            algorithm = algorithm or "omp"
        if algorithm in ("omp", "lars") and self._flag("positive_code"):
            raise ValueError(f"positive_code does not go with transform_algorithm={algorithm!r}")
        return algorithm or "lasso_cd"

    def _codes(self, data: Data, atoms: Array, penalty: L1) -> Array:
        if (algorithm := self._algorithm()).startswith("lasso"):
            codes = self._encode(data, atoms, penalty)
        else:
            batches = (data.values[rows] for rows in gen_batches(data.shape[0], _BATCH_ROWS))
            code = partial(
                sparse_encode,
                dictionary=as_double(atoms),
                algorithm=algorithm,
                n_nonzero_coefs=self._most_atoms(atoms),
                alpha=penalty.weight,
                positive=penalty.positive,
            )
            found = [code(as_double(rows if data.dense else rows.toarray())) for rows in batches]
            codes = np.vstack(found).astype(data.dtype)
        return np.maximum(np.hstack([codes, -codes]), 0) if self._flag("split_sign") else codes

    def _most_atoms(self, atoms: Array) -> int:
        return int(min(self.transform_n_nonzero_coefs or max(atoms.shape[1] // 10, 1), len(atoms)))


class SparseCoder(_Coder):
    """Sparse codes for a fixed dictionary D: each row x gets argmin_c ½‖x − cD‖² + alpha·‖c‖₁.

    The codes are exact to rounding, and no fit is needed.

    Parameters
    ----------
    dictionary : array_like of shape (n_components, n_features)
        One atom to a row, used as given.
    transform_alpha : float or None, default None
        alpha; None is 1.
    positive_code : bool, default False
        Whether codes must be non-negative.
    transform_algorithm : {None, "lasso_lars", "lasso_cd", "omp", "lars", "threshold"}, default None
        Both lasso methods give the codes above. "omp" (orthogonal matching pursuit) and "lars"
        (least-angle regression) choose `transform_n_nonzero_coefs` atoms, and "threshold"
        soft-thresholds xDᵀ at alpha; these three are scikit-learn's, and expect atoms of norm one.
        None is "omp" if `transform_n_nonzero_coefs` is given, and otherwise the lasso.
    transform_n_nonzero_coefs : int or None, default None
        None is a tenth of the features.
    split_sign : bool, default False
        Whether `transform` returns the codes' positive parts and then their negative parts.
    transform_max_iter, n_jobs
        Accepted as in scikit-learn, and without effect.
    """

    def __init__(
        self,
        dictionary: Any,
        *,
        transform_alpha: float | None = None,
        positive_code: bool = False,
        transform_algorithm: str | None = None,
        transform_n_nonzero_coefs: int | None = None,
        split_sign: bool = False,
        transform_max_iter: int = 1000,
        n_jobs: int | None = None,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check X and the parameters, and record the names of the features."""
        self._penalty()
        self._algorithm()
        self.n_components_ = len(self._matching(self._data(X, reset=True).shape[1]))
        return self

    def transform(self, X: Any) -> Array:
        """Return the codes, of shape (n_samples, n_components)."""
        data = self._data(X, reset=False)
        return self._codes(data, self._matching(data.shape[1]), self._penalty())

    def _penalty(self) -> L1:
        alpha = 1.0 if self.transform_alpha is None else self.transform_alpha
        alpha = check_number(alpha, "transform_alpha", at_least=0)
        return L1(alpha, positive=self._flag("positive_code"))

    def _components(self) -> Array:
        return check_array(self.dictionary, "dictionary", real=True, ndim=2)

    def _matching(self, features: int) -> Array:
        atoms = self._components()
        if atoms.shape[1] != features:
            raise ValueError(f"X has {features} features, but the dictionary has {atoms.shape[1]}")
        return atoms

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


class DictionaryLearning(_Coder):
    """A bounded dictionary D and sparse codes C that minimise ½‖X − CD‖² + alpha·‖C‖₁.

    An atom that no sample uses is replaced by the residual of a sample that is fitted badly.

    Parameters
    ----------
    n_components : int or None, default None
        The number of atoms; None is the rows of `dict_init`, or else the number of features.
    alpha : float, default 1
        The weight of the ℓ1 penalty on the codes.
    constraint : {"atoms", "frobenius"}, default "atoms"
        Each atom has norm at most one, or ‖D‖² ≤ n_components, which lets atoms trade length.
    positive_code, positive_dict : bool, default False
        Whether codes, or atoms, must be non-negative.
    transform_alpha : float or None, default None
        The penalty of `transform`; None is `alpha`.
    code_init, dict_init : array_like, optional
        Starts for C and D. Without either, the start is the SVD of X.
    tol : float, default 5e-3
        The bound on `stationarity_`.
    max_iter : int, default 10000
    random_state : int, Generator, RandomState or None, default None
    progress, verbose
        Either makes `fit` show a progress bar.
    transform_algorithm, transform_n_nonzero_coefs, split_sign
        As in `SparseCoder`.
    fit_algorithm, transform_max_iter, n_jobs
        Accepted as in scikit-learn, and without effect.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        D, with one atom to a row.
    error_ : list of float
        The objective at each check of the last `fit`.
    stationarity_ : float
        The scale-free residual of `proxkit.factorize`, from the last `fit`.
    n_iter_ : int
        The rounds of `fit`, and one more for each `partial_fit`.
    n_components_ : int
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 1.0,
        constraint: str = "atoms",
        positive_code: bool = False,
        positive_dict: bool = False,
        transform_alpha: float | None = None,
        code_init: Any = None,
        dict_init: Any = None,
        tol: float = 5e-3,
        max_iter: int = 10_000,
        random_state: Any = None,
        progress: bool = False,
        verbose: int = False,
        fit_algorithm: str = "lars",
        transform_algorithm: str | None = None,
        transform_n_nonzero_coefs: int | None = None,
        split_sign: bool = False,
        transform_max_iter: int = 1000,
        n_jobs: int | None = None,
    ) -> None:
        self._remember(locals())

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the dictionary from X, of shape (n_samples, n_features), dense or sparse."""
        data = self._data(X, reset=True)
        (n, p), rank = data.shape, self._rank(self.dict_init)
        on_codes, on_atoms = self._terms(rank)
        codes = given_factor(self.code_init, "code_init", (n, rank))
        atoms = given_factor(self.dict_init, "dict_init", (rank, p))
        init = "auto" if codes is None and atoms is None else (codes, atoms)
        result = self._factorize(data, rank, on_codes, on_atoms, init)
        self.components_, self.error_ = result.right, result.history.fun
        self._stream = OnlineDictionary.of(data, result.left, result.right)
        self._on_codes = on_codes
        return self

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Improve the dictionary with one batch of rows, in memory that does not grow.

        The batch is coded once. The dictionary then moves to fit all codes so far, those of a
        `fit` included, with older ones counting for less.
        """
        first = not self.__sklearn_is_fitted__()
        data = self._data(X, reset=first)
        rank = self._rank(self.dict_init)
        on_codes, on_atoms = self._terms(rank)
        if first:
            atoms = given_factor(self.dict_init, "dict_init", (rank, data.shape[1]))
            stream = OnlineDictionary.new(data, rank, atoms, generator(self.random_state))
        elif rank != self.n_components_:
            raise ValueError(f"n_components changed from {self.n_components_} to {rank}; call fit")
        else:
            stream = self._stream
        with reported_failures():
            self._stream = stream.updated(data, on_codes, on_atoms)
        self.components_ = np.array(self._stream.dictionary, data.dtype)
        self.n_components_, self._on_codes = rank, on_codes
        self.n_iter_ = 1 if first else self.n_iter_ + 1
        return self

    def transform(self, X: Any) -> Array:
        """Return each row's codes, exact to rounding, under the training penalty by default."""
        check_is_fitted(self)
        penalty = self._on_codes
        if self.transform_alpha is not None:
            alpha = check_number(self.transform_alpha, "transform_alpha", at_least=0)
            penalty = L1(alpha, positive=penalty.positive)
        return self._codes(self._data(X, reset=False), self.components_, penalty)

    def _terms(self, rank: int) -> tuple[L1, Penalty]:
        """Return the terms on the codes and on the dictionary."""
        alpha = check_number(self.alpha, "alpha", at_least=0)
        if self.transform_alpha is not None:
            check_number(self.transform_alpha, "transform_alpha", at_least=0)
        self._algorithm()
        each = self._choice("constraint", "atoms", "frobenius") == "atoms"
        ball = L2Ball(axis=1) if each else L2Ball(math.sqrt(rank))
        on_atoms = ball + NonNegative() if self._flag("positive_dict") else ball
        return L1(alpha, positive=self._flag("positive_code")), on_atoms
