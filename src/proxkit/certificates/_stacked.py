"""Certificates for many points of a least-squares path at once.

This is the gap of `gap.py` for ℓ1 and elastic-net penalties, a row to each point. Taking the points
one by one would cost more than solving for them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, Array
from proxkit._core.loss import Point
from proxkit._core.operator import adjoint_product
from proxkit._core.separable import SeparableForm
from proxkit.losses._linear import LinearLoss, in_memory_form
from proxkit.operators._matrix import StoredMatrix


class Fit(NamedTuple):
    """The loss at each point, with its slope u. Then ℓ*(s·u) = s²·loss + s·⟨u, b⟩."""

    loss: Array
    linear: Array
    """⟨u, b⟩."""

    grad: Callable[[], Array]
    rounding: Array | float = 0.0
    """How far off `loss` may be, if by more than its last digits."""


def fit_by_products(f: LinearLoss, entries: Array, values: Array) -> Fit:
    """Evaluate x[i, entries] = values[i] with one product with A, and one with its adjoint."""
    form = in_memory_form(f)
    assert form is not None
    assert isinstance(f.A, StoredMatrix)
    rows = form.row_loss
    residuals, targets = f.A.columns_product(entries, values.T), rows.targets
    if form.has_intercept:
        targets = targets - rows.best_intercept(np.zeros(len(targets)))
    residuals -= targets[:, None]
    if form.has_intercept:
        weights = np.ones(len(targets)) if rows.weights is None else rows.weights
        residuals -= weights @ residuals / weights.sum()
    slopes = residuals if rows.weights is None else residuals * rows.weights[:, None]
    loss = 0.5 * np.einsum("ij,ij->j", slopes, residuals)
    return Fit(loss, targets @ slopes, lambda: adjoint_product(f.A, slopes).T)


def fit_by_gram(zero: Point, hessian: Array, entries: Array, values: Array) -> Fit:
    """Evaluate the same points from f's whole Hessian, which for tall data is much smaller."""
    grad = zero.grad + values @ hessian[entries]
    along = np.vecdot(values, grad[:, entries])
    loss = zero.value + (along + values @ zero.grad[entries]) / 2
    terms = zero.value + (np.abs(values) @ np.sqrt(np.abs(hessian[entries, entries]))) ** 2
    return Fit(loss, along - 2 * loss, lambda: grad, 64 * EPS * terms)


class Stacked(NamedTuple):
    """`gap` is infinite for a point at which an entry outside `entries` should not be zero."""

    fun: Array
    gap: Array
    residual: Array
    grad: Array


def certify_stack(
    evaluate: Callable[[Array, Array], Fit],
    form: SeparableForm,
    levels: Array,
    entries: Array,
    values: Array,
    step: float,
    dtype: np.dtype[Any],
) -> Stacked:
    """Certify x[i, entries] = values[i], rounded to `dtype`, for f + levels[i]·g.

    The weights l1 must be positive, and l2 all zero or all positive.
    """
    fit = evaluate(entries, values)
    loss, linear, grad = fit.loss, fit.linear, fit.grad()
    inside = grad[:, entries]
    l1, l2 = (levels[:, None] * _at(weight, entries) for weight in (form.l1, form.l2))

    grad[:, entries] = 0
    outside = np.maximum(_strongest(grad, form) / levels, 1)
    grad[:, entries] = inside
    pull = -inside if form.positive else np.abs(inside)
    scale = 1 / np.maximum((pull / l1).max(axis=1, initial=1), outside)
    bound = -scale * (scale * loss + linear)
    if np.any(form.l2):
        conjugate = (np.maximum(pull / outside[:, None] - l1, 0) ** 2 / (2 * l2)).sum(axis=1)
        bound = np.maximum(bound, -(loss / outside + linear) / outside - conjugate)

    forward = values - step * inside
    lowest = -np.inf if form.positive else -step * l1
    mapped = (forward - np.minimum(np.maximum(forward, lowest), step * l1)) / (1 + step * l2)
    residual = np.linalg.norm(values - mapped, axis=1) / step

    if dtype != values.dtype:
        values = values.astype(dtype).astype(values.dtype)
        loss = evaluate(entries, values).loss
    fun = loss + ((l1 + 0.5 * l2 * np.abs(values)) * np.abs(values)).sum(axis=1)
    gap = np.abs(fun - bound) + 2 * EPS * fun + fit.rounding
    # The residual leaves out the other entries, so they may be violated by rounding only.
    gap[~(outside < 1 + 1e-9)] = np.inf
    return Stacked(fun, gap, residual, grad)


def _at(weight: float | Array, entries: Array) -> float | Array:
    return weight[entries] if isinstance(weight, np.ndarray) else weight


def _strongest(grad: Array, form: SeparableForm) -> Array:
    """Return for each row the level below which some entry would leave zero."""
    if isinstance(form.l1, np.ndarray):
        grad, weight = grad / form.l1, 1.0
    else:
        weight = form.l1
    downhill = -grad.min(axis=1)
    pull = downhill if form.positive else np.maximum(downhill, grad.max(axis=1))
    return np.asarray(pull / weight)
