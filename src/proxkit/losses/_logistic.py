"""The logistic loss."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.lazy import lazy
from proxkit.losses._domain import SLACK, complement_log, per_unit_weight, x_log_x
from proxkit.losses._linear import LinearLoss
from proxkit.losses._root_finding import NEWTON_SETTLED, by_column, increasing_root
from proxkit.losses._row_formulas import evaluate_logistic
from proxkit.losses._row_kernels import RowKernels
from proxkit.losses._rows import RowLoss


def _miss_probability(margins: Array) -> Array:
    """Return 1/(1 + exp(margin)), overwriting `margins`."""
    with np.errstate(over="ignore"):
        np.exp(margins, out=margins)
    margins += 1
    return np.asarray(np.reciprocal(margins, out=margins))


class LogisticRows(RowLoss):
    """A target is the share of the positive class, where −1 stands for 0.

    A row is ln(1 + exp(−s·z)) + m·s·z, for the sign s of its majority and its minority's share m.
    """

    curvature_bound = 0.25

    @lazy
    def signs(self) -> Array:
        return np.where(self.targets > 0.5, 1.0, -1.0)

    @lazy
    def minority(self) -> Array | None:
        """m, or None if every row is of one class."""
        shares = np.maximum(np.minimum(self.targets, 1 - self.targets), 0)
        return shares if shares.any() else None

    @property
    def lower_bound(self) -> float:
        return 0.0 if self.minority is None else -self.conjugate(np.zeros(self.shape))

    @lazy
    def _steepest_slopes(self) -> Array:
        return -self.weighted(self.signs)

    def kernels(self) -> RowKernels:
        minority = entropy = np.zeros(self.shape)
        if self.minority is not None:
            minority = self.minority
            entropy = -x_log_x(minority) - complement_log(minority)
        return self._kernels(evaluate_logistic, np.column_stack([self.signs, minority, entropy]))

    def value(self, z: Array) -> float:
        margins = self.signs * z
        losses = np.log1p(np.exp(-np.abs(z)))
        if self.minority is not None:
            losses += self.minority * margins
        losses -= np.minimum(margins, 0, out=margins)
        return float(self.weighted(losses).sum())

    def derivative(self, z: Array) -> Array:
        slope = _miss_probability(self.signs * z)
        if self.minority is not None:
            slope -= self.minority
        slope *= self._steepest_slopes
        return slope

    def curvature(self, z: Array) -> Array:
        odds = np.exp(-np.abs(z))
        return self.weighted(odds / np.square(1 + odds))

    def conjugate(self, u: Array) -> float:
        scaled = per_unit_weight(u, self.weights)
        if scaled is None:
            return math.inf
        miss = -self.signs * scaled
        if self.minority is not None:
            miss += self.minority
            miss[(miss < 0) & (miss >= -SLACK * self.minority)] = 0
        if not (miss.min() >= 0 and miss.max() <= 1 + SLACK):
            return math.inf
        return float(self.weighted(x_log_x(miss) + complement_log(miss)).sum())

    def best_intercept(self, z: Array) -> Array:
        if self.minority is None:
            return by_column(_best_intercept, self.weights, self.signs, z)
        # Each row counts once for either class.
        weights = np.concatenate([self.weighted(1 - self.minority), self.weighted(self.minority)])
        signs = np.concatenate([self.signs, -self.signs])
        return by_column(_best_intercept, weights, signs, np.concatenate([z, z]))


def _best_intercept(weights: Array, signs: Array, z: Array) -> float:
    """Return the intercept at which the slopes of the two classes cancel."""
    positives = weights * (signs > 0)
    sides = np.array([weights - positives, positives])
    margins = signs * z

    def imbalance(intercept: float) -> tuple[float, float]:
        # The logarithm of the ratio stays nearly linear when the classes are far apart.
        miss = _miss_probability(margins + signs * intercept)
        down, up = (sides @ miss).tolist()
        if not (down and up):
            return down - up, 0.0
        down_square, up_square = (sides @ np.square(miss, out=miss)).tolist()
        return math.log(down) - math.log(up), 2 - down_square / down - up_square / up

    negative, positive = sides.sum(axis=1).tolist()
    prior = math.log(positive) - math.log(negative)
    # A long dot product would wake BLAS's threads, which then spin through the solve.
    start = prior - float((weights * z).sum()) / (negative + positive)
    low, high = prior - float(z.max()), prior - float(z.min())
    return increasing_root(imbalance, start, low, high, NEWTON_SETTLED)


class Logistic(LinearLoss):
    """The logistic loss, f(x) = Σᵢ wᵢ ln(1 + exp(−sᵢ·(Ax + o + c)ᵢ)), with sᵢ = ±1.

    A proportion bᵢ counts as a positive row of weight wᵢbᵢ and a negative one of wᵢ(1 − bᵢ). For
    binomial counts, pass successes/trials as b and the trials as weights.

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    b : array_like of shape (n,) or (n, k)
        The labels (0 and 1, −1 and 1, or booleans), or proportions from 0 to 1. Both classes must
        occur. Each column of a matrix is a problem of its own, and x then has shape (p, k).
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), or of the predictions' shape, optional
        A given term o of the predictions.
    intercept : bool, default False
        Whether to minimise over an unpenalised intercept c, which ``f.intercept(x)`` returns.
    """

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        if b.min() < 0 or b.max() > 1:
            _check_labels(b, "the labels 0 and 1, or -1 and 1, or proportions")
        _check_both_occur(b, weights, len(self.A.output_shape))
        return LogisticRows(b, weights)


def check_two_classes(b: Array, weights: Array | None, row_axes: int) -> None:
    """Refuse anything but two labels, both of which have weight in each column."""
    _check_labels(b, "the labels 0 and 1, or -1 and 1")
    _check_both_occur(b, weights, row_axes)


def _check_labels(b: Array, wanted: str) -> None:
    others = b[b != 1]
    if others.size and (others[0] not in (0, -1) or (others != others[0]).any()):
        found = np.unique(b)
        shown = ", ".join(f"{label:g}" for label in found[:5]) + ", ..." * (len(found) > 5)
        raise ValueError(f"b must hold {wanted}, but holds {shown}")


def _check_both_occur(b: Array, weights: Array | None, row_axes: int) -> None:
    counted, rows = True if weights is None else weights > 0, tuple(range(row_axes))
    if not (((b > 0) & counted).any(rows) & ((b < 1) & counted).any(rows)).all():
        where = " in a column" * (b.ndim > row_axes)
        among = " among the rows of positive weight" * (weights is not None)
        raise ValueError(f"b needs two classes, but has only one class{where}{among}")
