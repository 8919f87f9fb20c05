"""A few weighted rows that stand for many, in a model of the squared error.

Standardising, fitting and the held-out error depend on a fold only through its total weight and
the means and covariances of its columns. With d columns, d + 1 rows can have the same ones.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array
from proxkit._core.categories import Encoding

Fold = tuple[Array, Array]

# Condensing pays on a large table that it shrinks this much, unless the covariances are too many.
_LEAST_CELLS, _LEAST_SHRINKAGE, _MOST_COLUMNS = 100_000, 4, 2000
# How closely both sets of rows must agree on a fit: a thousandth of the estimators' tolerance.
_AGREEMENT = 1e-9


class Rows(NamedTuple):
    """The arguments of a CV estimator. `by_row` holds those of `fit` besides X and y."""

    X: Any
    y: Array
    by_row: dict[str, Array]
    folds: list[Fold]


def condensed(
    encoding: Encoding, variables: list[Array], y: Array, weights: Array | None, folds: list[Fold]
) -> Rows | None:
    """Return rows with the moments of each held-out part, or None where that does not pay.

    The weights must be positive.
    """
    width = int(encoding.widths.sum())
    is_tall = len(y) >= _LEAST_SHRINKAGE * len(folds) * (width + 2)
    if not is_tall or len(y) * width < _LEAST_CELLS or width > _MOST_COLUMNS:
        return None
    weights = np.ones(len(y)) if weights is None else weights
    blocks, block_weights = [], []
    for _, rows in folds:
        total = weights[rows].sum()
        with np.errstate(over="ignore", invalid="ignore"):
            mean, covariance = _moments(encoding, [*variables, y], rows, weights[rows] / total)
        if not np.isfinite(covariance).all():
            return None  # The estimator names the cause.
        blocks.append(_rows_with(mean, covariance))
        block_weights.append(np.full(len(blocks[-1]), total / len(blocks[-1])))
    table = np.vstack(blocks)
    labels = np.repeat(np.arange(len(folds)), list(map(len, blocks)))
    parts = [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(len(folds))]
    by_row = {"sample_weight": np.concatenate(block_weights)}
    return Rows(np.asfortranarray(table[:, :-1]), table[:, -1].copy(), by_row, parts)


def gap_on_all_rows(
    fitted: Any,
    few: Rows,
    encoding: Encoding,
    variables: list[Array],
    y: Array,
    weights: Array | None,
) -> float | None:
    """Carry the gap of an elastic net over from condensed rows, unless rounding forbids it.

    At the scaled residual r, the gap depends on the rows only through the mean of r² and the slopes
    Xᵀr. So it holds if all the rows give the same ones, the slopes in units of the ℓ1 weight.
    """
    residuals = y - fitted.intercept_
    for values, levels, block in zip(
        variables, encoding.levels, encoding.split(fitted.coef_), strict=True
    ):
        residuals -= values * block if levels is None else block[values]
    square, terms = _square_and_terms(residuals, np.ones(len(y)) if weights is None else weights)
    slopes = np.hstack(
        [
            values @ terms if levels is None else np.bincount(values, terms, len(levels))
            for values, levels in zip(variables, encoding.levels, strict=True)
        ]
    )
    few_weights = few.by_row["sample_weight"]
    few_square, few_terms = _square_and_terms(few.y - fitted.predict(few.X), few_weights)
    mean = np.average(few.X, axis=0, weights=few_weights)
    scales = np.sqrt(np.average((few.X - mean) ** 2, axis=0, weights=few_weights))
    is_constant = np.ptp(few.X, axis=0) == 0
    allowed = _AGREEMENT * fitted.alpha * fitted.l1_ratio * (scales if fitted.standardize else 1)
    slopes_agree = is_constant | (np.abs(slopes - few_terms @ few.X) < allowed)
    if not (slopes_agree.all() and abs(square - few_square) <= _AGREEMENT * square):
        return None
    # At the optimum the penalty is at most coef·slopes, so the bracket bounds the objective.
    return float(fitted.dual_gap_ + 2 * _AGREEMENT * (square / 2 + abs(fitted.coef_ @ slopes)))


def _square_and_terms(residuals: Array, weights: Array) -> tuple[float, Array]:
    """Return the mean square of the residuals, and each centred one times its row's share."""
    shares = weights / weights.sum()
    return float(shares @ residuals**2), shares * (residuals - shares @ residuals)


def _moments(
    encoding: Encoding, variables: list[Array], rows: Array, shares: Array
) -> tuple[Array, Array]:
    """Return the means and covariances of X's columns and then y, without forming indicators."""
    widths = np.append(encoding.widths, 1)
    starts = np.cumsum(widths) - widths
    is_text = np.array([levels is not None for levels in (*encoding.levels, None)])
    numbers = np.empty((len(rows), np.count_nonzero(~is_text)), order="F")
    for values, index in zip(numbers.T, np.flatnonzero(~is_text), strict=True):
        variables[index].take(rows, out=values, mode="clip")
    # Measuring from one of the rows makes a constant column exactly zero.
    origin = numbers[0].copy()
    numbers -= origin
    shift, roots = shares @ numbers, np.sqrt(shares)
    numbers -= shift
    numbers *= roots[:, None]
    size, at = widths.sum(), starts[~is_text]
    mean, covariance = np.zeros(size), np.zeros((size, size))
    if is_text.any():
        places = np.column_stack([starts[k] + variables[k][rows] for k in np.flatnonzero(is_text)])
        count = places.shape[1]
        indicators = scipy.sparse.csr_array(
            (np.repeat(roots, count), places.ravel(), count * np.arange(len(rows) + 1)),
            (len(rows), size),
        )
        mean = indicators.T @ roots
        covariance = (indicators.T @ indicators).toarray() - np.outer(mean, mean)
        covariance[:, at] = indicators.T @ numbers
        covariance[at] = covariance[:, at].T
        is_constant = np.bincount(places.ravel(), minlength=size) == len(rows)
        mean[is_constant], covariance[is_constant], covariance[:, is_constant] = 1, 0, 0
    mean[at], covariance[np.ix_(at, at)] = origin + shift, numbers.T @ numbers
    return mean, covariance


def _rows_with(mean: Array, covariance: Array) -> Array:
    """Return equally weighted rows with these moments: the corners of a stretched simplex."""
    deviations = np.sqrt(np.diag(covariance).clip(0))
    scales = np.where(deviations > 0, deviations, 1)
    variances, axes = np.linalg.eigh(covariance / scales / scales[:, None])
    is_real = variances > EPS * len(mean) * variances[-1]
    root = (axes[:, is_real] * np.sqrt(variances[is_real])).T * deviations
    corners = scipy.linalg.helmert(len(root) + 1).T * np.sqrt(len(root) + 1)
    return np.asarray(mean + corners @ root)
