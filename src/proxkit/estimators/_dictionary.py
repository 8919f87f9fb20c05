"""Sparse codes, for a given dictionary or a learned one."""

import math
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from proxkit._core.arrays import Array
from proxkit._core.checks import check_array, check_number
from proxkit._core.penalty import Penalty
from proxkit.estimators._factor_model import FactorModel, given_factor
from proxkit.estimators._warnings import reported_failures
from proxkit.factorization._factorize import generator
from proxkit.factorization._sparse_coding import OnlineDictionary
from proxkit.penalties import L1
from proxkit.sets import L2Ball, NonNegative


class SparseCoder(FactorModel):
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
    """

    def __init__(
        self, dictionary: Any, *, transform_alpha: float | None = None, positive_code: bool = False
    ) -> None:
        self.dictionary = dictionary
        self.transform_alpha = transform_alpha
        self.positive_code = positive_code

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check X and the parameters, and record the names of the features."""
        self._penalty()
        self.n_components_ = len(self._matching(self._data(X, reset=True).shape[1]))
        return self

    def transform(self, X: Any) -> Array:
        """Return the codes, of shape (n_samples, n_components)."""
        data = self._data(X, reset=False)
        return self._encode(data, self._matching(data.shape[1]), self._penalty())

    def _penalty(self) -> Penalty:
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


class DictionaryLearning(FactorModel):
    """A bounded dictionary D and sparse codes C that minimise ½‖X − CD‖² + alpha·‖C‖₁.

    An atom that no sample uses is replaced by the residual of a sample that is fitted badly.

    Parameters
    ----------
    n_components : int or None, default None
        The number of atoms; None is the rows of `dict_init`, or else the number of features.
    alpha : float, default 1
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
    progress : bool, default False
        Whether `fit` shows a progress bar.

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
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.constraint = constraint
        self.positive_code = positive_code
        self.positive_dict = positive_dict
        self.transform_alpha = transform_alpha
        self.code_init = code_init
        self.dict_init = dict_init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.progress = progress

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
        return self._encode(self._data(X, reset=False), self.components_, penalty)

    def _terms(self, rank: int) -> tuple[L1, Penalty]:
        """Return the terms on the codes and on the dictionary."""
        alpha = check_number(self.alpha, "alpha", at_least=0)
        if self.transform_alpha is not None:
            check_number(self.transform_alpha, "transform_alpha", at_least=0)
        each = self._choice("constraint", "atoms", "frobenius") == "atoms"
        ball = L2Ball(axis=1) if each else L2Ball(math.sqrt(rank))
        on_atoms = ball + NonNegative() if self._flag("positive_dict") else ball
        return L1(alpha, positive=self._flag("positive_code")), on_atoms
