"""The imputer built on nuclear-norm completion."""

from __future__ import annotations

import math
from typing import Any, Literal, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from proxkit._core.arrays import Array, norm
from proxkit._core.checks import check_choice, check_flag, check_number, check_real, masked_as_nan
from proxkit._core.progress import progress_bar
from proxkit._core.result import warn
from proxkit.estimators._baseline import Baseline, Known, column_means, fit_baseline
from proxkit.estimators._warnings import reported_failures
from proxkit.losses._observed import ObservedEntries, known_entries, row_major_order
from proxkit.operators._low_rank import LowRankMatrix
from proxkit.penalties import Nuclear
from proxkit.solve._inspection import lambda_max
from proxkit.solve._minimize import minimize
from proxkit.solvers.low_rank._fold_in import fold_in

# The search goes down from the penalty that gives rank zero, to at most 1e-4 of it.
_SEARCH_RATIO, _SEARCH_LEVELS = 0.7, 27
_SEARCH_TOL = 1e-3
# The search ends when the error has risen by this share, or not fallen by it for a few levels.
_NOTICEABLE, _PATIENCE = 1e-3, 4
# With this many for each column, further rows would not change the choice.
_SEARCH_ENTRIES_PER_COLUMN, _SEARCH_ROWS_PER_COLUMN = 20_000, 100


class SoftImpute(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill in missing values from a low-rank model that finds its own rank.

    The model is X[i, j] ≈ column_offsets_[j] + column_scales_[j]·(row_offsets_[i] + Z[i, j]).
    Offsets and scales are fitted first. With M for what they leave, Z then minimises
    ½ Σ (M[i, j] − Z[i, j])² + alpha·‖Z‖_*, where the sum runs over the observed entries.

    In an array or a DataFrame, NaN is missing. In a sparse matrix, whatever is not stored is
    missing, and a stored zero is observed.

    Parameters
    ----------
    alpha : float or "auto", default "auto"
        The weight of the nuclear norm. "auto" chooses it on held-out entries.
    row_offsets, column_offsets : bool, default True
        Whether to fit offsets, which are shrunk the more the fewer entries they rest on. The
        overall mean is always taken out.
    scale_columns : bool, default False
        Whether to standardise the columns first. Use it when they have different units.
    validation_fraction : float, default 0.1
        The share of the observed entries that "auto" holds out. The final fit uses them all.
    tol : float, default 1e-4
        The duality gap to reach, relative to the objective.
    max_iter : int, optional
        The most iterations of each solve.
    random_state : int, Generator, RandomState or None, default 0
        Picks the held-out entries.
    progress : bool, default False
        Whether to show progress bars.

    Attributes
    ----------
    alpha_ : float
        The weight that was used.
    low_rank_ : LowRankMatrix
        The low-rank part Z.
    rank_ : int
        The rank of Z.
    row_offsets_, column_offsets_, column_scales_ : ndarray
        The rest of the model. The column offsets include the overall mean.
    alphas_, validation_errors_ : ndarray
        The weights that "auto" tried, and their root mean squared errors on the held-out
        entries, in units of the column scales. Both are empty if there was no search.
    dual_gap_ : float
        An upper bound on the distance of Z's objective from the optimum.
    n_iter_ : int
        The iterations of the final solve, and at least one.
    """

    def __init__(
        self,
        alpha: float | Literal["auto"] = "auto",
        *,
        row_offsets: bool = True,
        column_offsets: bool = True,
        scale_columns: bool = False,
        validation_fraction: float = 0.1,
        tol: float = 1e-4,
        max_iter: int | None = None,
        random_state: Any = 0,
        progress: bool = False,
    ) -> None:
        self.alpha = alpha
        self.row_offsets = row_offsets
        self.column_offsets = column_offsets
        self.scale_columns = scale_columns
        self.validation_fraction = validation_fraction
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Any, y: None = None) -> Self:
        """Fit the model to the observed entries of X, without forming the full matrix.

        A wholly missing row or column draws a warning that names it.
        """
        self._check_settings()
        known, _ = self._read(X, reset=True)
        if not len(known.values):
            raise ValueError(f"X, of shape {known.shape}, has no observed entry")
        _warn_of_empty_rows(known, X)
        self._warn_of_empty_columns(known)
        self.alphas_, self.validation_errors_ = np.zeros(0), np.zeros(0)
        with reported_failures():
            alpha, start = self._search(known) if self.alpha == "auto" else (self.alpha, None)
            baseline = self._fit_baseline(known)
            row_offsets, rest = baseline.split(known)
            loss = _loss(rest)
            means, is_empty_row = column_means(known), _is_empty(known.rows, known.shape[0])
            del known, rest  # The loss holds its own copy, and the solve needs the memory.
            result = minimize(
                loss,
                Nuclear(alpha),
                start,
                tol=self.tol,
                max_iter=self.max_iter,
                progress=self.progress,
            )
        self.alpha_, self.low_rank_, self.rank_ = float(alpha), result.x, result.x.rank
        self.row_offsets_, self._row_prior = row_offsets, baseline.row_prior
        self.column_offsets_, self.column_scales_ = baseline.offsets, baseline.scales
        self.dual_gap_, self.n_iter_ = result.gap, max(result.nit, 1)
        self._column_means, self._is_empty_row = means, is_empty_row
        return self

    def transform(self, X: Any) -> Array:
        """Return X as a dense array with its gaps filled and its observed values unchanged.

        The rows need not be those of `fit`: each is fitted on its own, with the training penalty.
        """
        check_is_fitted(self)
        known, dtype = self._read(X, reset=False)
        _warn_of_empty_rows(known, X)
        return self._filled(known, dtype)

    def fit_transform(self, X: Any, y: None = None) -> Array:
        """Fit to X, and return it with its gaps filled."""
        return self.fit(X)._filled(*self._read(X, reset=False))

    def predict(self, rows: Any, cols: ArrayLike | None = None) -> Array:
        """Return the model's estimates, also where a value was observed.

        Parameters
        ----------
        rows, cols : array_like of int
            Positions in the training matrix, which are broadcast against each other. Without
            `cols`, `rows` is a matrix as for `transform`, and the answer is each row's mean
            estimate over all columns.
        """
        check_is_fitted(self)
        if cols is None:
            known, dtype = self._read(rows, reset=False)
            _warn_of_empty_rows(known, rows)
            left, right = self._factors(known)
            means = left @ right.mean(axis=0)
            means[_is_empty(known.rows, known.shape[0])] = self._column_means.mean()
            return np.asarray(means, dtype)
        rest = self.low_rank_.at(rows, cols)
        rows, cols = np.asarray(rows, np.intp), np.asarray(cols, np.intp)
        rest = self.column_scales_[cols] * (self.row_offsets_[rows] + rest)
        estimates = self.column_offsets_[cols] + rest
        answer: Array = np.where(self._is_empty_row[rows], self._column_means[cols], estimates)[()]
        return answer

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "low_rank_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_settings(self) -> None:
        if isinstance(self.alpha, str):
            check_choice(self.alpha, "alpha", "auto", besides="a number")
        else:
            check_number(self.alpha, "alpha", at_least=0)
        check_number(self.validation_fraction, "validation_fraction", above=0, below=1)
        check_number(self.tol, "tol", at_least=0)
        for name in ("row_offsets", "column_offsets", "scale_columns"):
            check_flag(getattr(self, name), name)

    def _read(self, X: Any, reset: bool) -> tuple[Known, np.dtype[Any]]:
        """Return X's observed entries in double precision, and the dtype of an answer."""
        # scikit-learn's conversions would add up repeated sparse entries.
        X, as_given = masked_as_nan(X, "X"), scipy.sparse.issparse(X)
        floats = [np.float64, np.float32]
        X = validate_data(
            self, X, reset=reset, skip_check_array=as_given, dtype=floats, ensure_all_finite=False
        )
        rows, cols, values, shape = known_entries(X, "X")
        check_real(values, "SoftImpute")
        order = row_major_order(rows, cols, shape)
        index = np.int32 if max(shape) < 2**31 else np.intp
        rows, cols = rows.astype(index)[order], cols.astype(index)[order]
        return Known(rows, cols, values[order].astype(float, copy=False), shape), values.dtype

    def _fit_baseline(self, known: Known) -> Baseline:
        return fit_baseline(known, self.row_offsets, self.column_offsets, self.scale_columns)

    def _search(self, known: Known) -> tuple[float, LowRankMatrix | None]:
        """Return the weight that predicts held-out entries best, and the fit to the others."""
        total = len(known.values)
        if total < 2:
            return 0.0, None
        is_generator = isinstance(self.random_state, np.random.Generator)
        rng = self.random_state if is_generator else check_random_state(self.random_state)
        shape, known = known.shape, _sampled_rows(known, rng)
        count = len(known.values)
        held_count = min(math.ceil(self.validation_fraction * count), count - 1)
        is_held = rng.permutation(count) < held_count
        training = known.only(~is_held)
        baseline = self._fit_baseline(training)
        row_offsets, rest = baseline.split(training)
        _, held = Baseline(baseline.offsets, baseline.scales, math.inf).split(known.only(is_held))
        targets, loss = held.values - row_offsets[held.rows], _loss(rest)
        levels = lambda_max(loss, Nuclear()) * _SEARCH_RATIO ** np.arange(_SEARCH_LEVELS)
        errors: list[float] = []
        x = best = None
        with progress_bar(self.progress, "choosing alpha") as bar:
            for level in levels:
                x = minimize(loss, Nuclear(level), x, tol=_SEARCH_TOL, max_iter=self.max_iter).x
                misfit = x.at(held.rows, held.cols) - targets
                errors.append(norm(misfit) / math.sqrt(max(len(misfit), 1)))
                if np.argmin(errors) == len(errors) - 1:
                    best = x
                bar.advance()
                if _has_bottomed_out(errors):
                    break
        # The spectral norm of noise, which the weight has to match, grows as √entries.
        self.alphas_ = levels[: len(errors)] * math.sqrt(total / (count - held_count))
        self.validation_errors_ = np.array(errors)
        return float(self.alphas_[np.argmin(errors)]), best if known.shape == shape else None

    def _factors(self, known: Known) -> tuple[Array, Array]:
        """Return L and R such that L·Rᵀ is the whole model of some rows, offsets included."""
        baseline = Baseline(self.column_offsets_, self.column_scales_, self._row_prior)
        row_offsets, (rows, cols, rest, (count, _)) = baseline.split(known)
        left, right = fold_in(self.low_rank_, self.alpha_, count, rows, cols, rest)
        return (
            np.column_stack([left, row_offsets, np.ones(count)]),
            np.column_stack([right * baseline.scales[:, None], baseline.scales, baseline.offsets]),
        )

    def _filled(self, known: Known, dtype: np.dtype[Any]) -> Array:
        left, right = self._factors(known)
        table: Array = left @ right.T
        table[_is_empty(known.rows, known.shape[0])] = self._column_means
        table[known.rows, known.cols] = known.values
        return table.astype(dtype, copy=False)

    def _warn_of_empty_columns(self, known: Known) -> None:
        names = getattr(self, "feature_names_in_", None)
        _warn_of_empty(_is_empty(known.cols, known.shape[1]), "column", names, "the overall mean")


def _loss(rest: Known) -> ObservedEntries:
    # If every column is constant nothing is left to fit, and one zero says the same.
    return (
        ObservedEntries(*rest) if len(rest.values) else ObservedEntries([0], [0], [0], rest.shape)
    )


def _sampled_rows(known: Known, rng: Any) -> Known:
    """Return enough rows of a tall table to choose alpha on, or all of any other."""
    m, n = known.shape
    wanted = max(
        _SEARCH_ENTRIES_PER_COLUMN * n * m // len(known.values), _SEARCH_ROWS_PER_COLUMN * n
    )
    if m <= 2 * wanted:
        return known
    is_chosen = rng.permutation(m) < wanted
    rows, cols, values, _ = known.only(is_chosen[known.rows])
    return Known((np.cumsum(is_chosen) - 1)[rows], cols, values, (wanted, n))


def _has_bottomed_out(errors: list[float]) -> bool:
    least, earlier = min(errors), min(errors[:-_PATIENCE], default=math.inf)
    has_risen = (
        len(errors) > 2 and min(errors[-2:]) > least and errors[-1] > (1 + _NOTICEABLE) * least
    )
    return has_risen or least >= (1 - _NOTICEABLE) * earlier


def _is_empty(indices: Array, size: int) -> Array:
    return np.asarray(np.bincount(indices, minlength=size) == 0)


def _warn_of_empty_rows(known: Known, X: Any) -> None:
    names = X.index if hasattr(X, "iloc") else None
    _warn_of_empty(_is_empty(known.rows, known.shape[0]), "row", names, "the column means")


def _warn_of_empty(is_empty: Array, kind: str, names: Any, estimate: str) -> None:
    if not (empty := np.flatnonzero(is_empty)).size:
        return
    shown = ", ".join(map(repr, (empty[:10] if names is None else names[empty[:10]]).tolist()))
    more = f" and {len(empty) - 10} more" * (len(empty) > 10)
    warn(
        f"X has no observed value in {kind}{'s' * (len(empty) > 1)} {shown}{more}; "
        f"the estimates there come from {estimate}",
        UserWarning,
    )
