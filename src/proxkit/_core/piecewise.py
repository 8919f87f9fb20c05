"""Piecewise linear-quadratic terms and Euclidean norms, as the interior-point method takes them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries, Shape, Weight
from proxkit._core.separable import Separability, separable_form


@dataclass(frozen=True, eq=False)
class Kinks:
    """The function x ↦ min_t Σᵢ φᵢ(rᵢ) of the residuals r = Kx + Et − center, with x flat.

    Each φ(r) is the largest y·r − softness·y²/2 over lower ≤ y ≤ upper:

    =============  =====  =====  ========
    φ(r)           lower  upper  softness
    =============  =====  =====  ========
    w·|r|          −w     w      0
    r ≤ 0          0      ∞      0
    r = 0          −∞     ∞      0
    c·r            c      c      0
    w·r²/2         −∞     ∞      1/w
    Huber's        −δ     δ      1
    =============  =====  =====  ========

    The auxiliary variables t belong to this block alone, as an intercept or the top of a maximum.

    A row r₀ ≤ 0 and the run of rows r₁ after it that `is_tail` marks, whose slopes are infinite,
    stand together for the second-order cone ‖r₁‖ ≤ −r₀.
    """

    K: Entries
    lower: Weight
    upper: Weight
    center: Weight = 0.0
    softness: Weight = 0.0
    E: Entries | None = None
    is_tail: Array | bool = False

    def scaled(self, factor: float) -> "Kinks":
        """Return the function times a positive factor."""
        lower, upper = factor * self.lower, factor * self.upper
        return replace(self, lower=lower, upper=upper, softness=self.softness / factor)

    def shifted(self, origin: Array) -> "Kinks":
        """Return the function of x − origin."""
        return replace(self, center=self.center + self.K @ origin)

    def composed(self, matrix: Entries) -> "Kinks":
        """Return the function of matrix·x."""
        return replace(self, K=self.K @ matrix)


PiecewiseForm: TypeAlias = list[Kinks]
"""A sum of blocks."""


class HasPiecewiseForm(ABC):
    """The capability that opens a penalty to the interior-point method."""

    @abstractmethod
    def _piecewise(self, shape: Shape) -> PiecewiseForm | None: ...


def piecewise_form(g: Separability, shape: Shape) -> PiecewiseForm | None:
    """Write g, on a real x of this shape, as a sum of `Kinks`, or return None if it is not one."""
    if isinstance(g, HasPiecewiseForm):
        return g._piecewise(shape)
    form = separable_form(g, shape)
    if form is None or form.concave:
        return None
    blocks = [squares(shape, form.l2)] if np.any(form.l2) else []
    if form.positive or np.any(form.l1):
        blocks.append(on_entries(shape, -math.inf if form.positive else -form.l1, form.l1))
    if form.groups is not None and np.any(form.group_weight):
        blocks += group_norms(shape, form.groups, form.group_weight)
    return blocks


class PiecewiseRows(ABC):
    """The capability of a row loss that has kinks, or jumps in its curvature."""

    @abstractmethod
    def piecewise(self) -> Kinks:
        """Return ℓ on the flat predictions."""


def piecewise_sum(terms: Iterable[Separability], shape: Shape) -> PiecewiseForm | None:
    """Return the form of a sum, if each of its terms has one."""
    blocks = []
    for term in terms:
        if (form := piecewise_form(term, shape)) is None:
            return None
        blocks += form
    return blocks


def differences(shape: Shape, axis: int, order: int = 1) -> Entries:
    """Return the sparse matrix of x ↦ np.diff(x, order, axis)."""
    axis %= len(shape)
    stride = math.prod(shape[axis + 1 :])
    starts = np.arange(math.prod(shape)).reshape(shape).take(np.arange(shape[axis] - order), axis)
    indices = starts.reshape(-1, 1) + stride * np.arange(order + 1)
    stencil = [(-1.0) ** (order - k) * math.comb(order, k) for k in range(order + 1)]
    arrays = (
        np.tile(stencil, starts.size),
        indices.ravel(),
        np.arange(starts.size + 1) * (order + 1),
    )
    return scipy.sparse.csr_array(arrays, (starts.size, math.prod(shape)))


def identity(size: int) -> Entries:
    """Return the sparse identity matrix."""
    return selection(np.arange(size), size)


def selection(indices: Array, size: int) -> Entries:
    """Return the sparse matrix of x ↦ x[indices]."""
    count = len(indices)
    return scipy.sparse.csr_array((np.ones(count), indices, np.arange(count + 1)), (count, size))


def intercept_columns(shape: Shape) -> Entries:
    """Return the sparse matrix that spreads an intercept for each column over flat predictions."""
    columns = math.prod(shape[1:])
    return selection(np.arange(math.prod(shape)) % columns, columns)


def per_entry(value: Weight, shape: Shape) -> Array:
    """Return a parameter that broadcasts to x as one number for each entry of the flat x."""
    return np.broadcast_to(value, shape).ravel()


def on_entries(
    shape: Shape, lower: Weight, upper: Weight, center: Weight = 0.0, softness: Weight = 0.0
) -> Kinks:
    """Return one kink on each entry of x, with parameters that broadcast to x."""
    parameters = (per_entry(value, shape) for value in (lower, upper, center, softness))
    return Kinks(identity(math.prod(shape)), *parameters)


def squares(shape: Shape, weight: Weight) -> Kinks:
    """Return Σ weightᵢ·xᵢ²/2."""
    is_curved = np.asarray(weight) > 0
    slope = np.where(is_curved, math.inf, 0.0)
    return on_entries(shape, -slope, slope, softness=1 / np.where(is_curved, weight, 1.0))


def bounds(shape: Shape, lower: Weight, upper: Weight) -> PiecewiseForm:
    """Return the constraints lower ≤ x ≤ upper, of which any may be infinite."""
    lower, upper = per_entry(lower, shape), per_entry(upper, shape)
    # Two inequalities would leave a fixed entry no interior.
    is_fixed = lower == upper
    sides = (
        (is_fixed, lower, -math.inf, math.inf),
        (np.isfinite(lower) & ~is_fixed, lower, -math.inf, 0.0),
        (np.isfinite(upper) & ~is_fixed, upper, 0.0, math.inf),
    )
    return [
        Kinks(selection(np.flatnonzero(used), len(used)), least, most, bound[used])
        for used, bound, least, most in sides
        if used.any()
    ]


def under_tops(tops: Entries, sums: Entries, lower: float, upper: float, center: float) -> Kinks:
    """Return the constraints |x| ≤ tops·t, with one kink on each entry of sums·t."""
    size, count = tops.shape[0], sums.shape[0]
    K = scipy.sparse.vstack(
        [identity(size), -identity(size), scipy.sparse.csr_array((count, size))]
    )
    E = scipy.sparse.vstack([-tops, -tops, sums], "csr")
    parameters = ([0.0, lower], [math.inf, upper], [0.0, center])
    lowers, uppers, centers = (np.repeat(pair, [2 * size, count]) for pair in parameters)
    return Kinks(K.tocsr(), lowers, uppers, centers, E=E)


def group_norms(
    shape: Shape, groups: Array | int, weights: Weight, radius: float | None = None
) -> PiecewiseForm:
    """Return Σ_G weights_G·‖x_G‖₂ for a label on each entry, or the ball of it with a radius."""
    labels = per_entry(groups, shape)
    weights = np.asarray(weights, float)[labels] if np.ndim(weights) else per_entry(weights, shape)
    is_fixed = (weights > 0) & (np.isinf(weights) | (radius == 0))
    limits = np.where(is_fixed, 0.0, math.inf).reshape(shape)
    blocks = bounds(shape, -limits, limits)
    if not len(entries := np.flatnonzero((weights > 0) & ~is_fixed)):
        return blocks
    entries = entries[np.argsort(labels[entries], kind="stable")]
    firsts = np.flatnonzero(np.diff(labels[entries], prepend=-1))
    count, weights = len(firsts), weights[entries[firsts]]
    # Each group has a variable t ≥ ‖x_G‖, and the last rows hold the weights.
    if radius is None:
        sums, lower, upper = identity(count), -weights, weights
    else:
        sums, lower, upper = scipy.sparse.csr_array(weights[None]), np.zeros(1), np.full(1, np.inf)
    heads, size = firsts + np.arange(count), count + len(entries)
    is_tail = np.ones(size, bool)
    is_tail[heads] = False
    rows = size + len(lower)
    K = selection(np.flatnonzero(is_tail), rows).T @ selection(entries, len(labels))
    E = scipy.sparse.vstack([-selection(heads, size).T, sums], "csr")
    lower = np.append(np.where(is_tail, -math.inf, 0.0), lower)
    upper = np.append(np.full(size, math.inf), upper)
    center = np.append(np.zeros(size), np.full(rows - size, radius or 0.0))
    is_tail = np.pad(is_tail, (0, rows - size))
    return [*blocks, Kinks(K.tocsr(), lower, upper, center, E=E, is_tail=is_tail)]
