"""What one block adds to a loss, its derivatives and its conjugate.

`row_loss` is the loss's `RowLoss` on no rows at all, from which a task builds the block's own.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from proxkit._core.arrays import Array, as_double, inner
from proxkit._core.checks import as_floating
from proxkit._dask.block import Block, bordered_gram
from proxkit._dask.sums import Largest
from proxkit.losses._rows import RowLoss
from proxkit.operators._blocks import block_adjoint_product, block_product

Sums = dict[str, Any]


class Predictor(NamedTuple):
    """The predictions Ax + intercept, or a change in them."""

    x: Array
    intercept: Any

    def on(self, block: Block) -> Array:
        if self.x.any():
            return np.asarray(block_product(block.X, self.x) + self.intercept)
        return np.asarray(
            np.zeros((block.X.shape[0], *self.x.shape[1:]), self.x.dtype) + self.intercept
        )


def row_loss_on(block: Block, row_loss: RowLoss) -> RowLoss:
    b = as_double(as_floating(block.b, "b"))
    shape = (-1,) + (1,) * (b.ndim - 1)
    weights = None if block.weights is None else block.row_weights().reshape(shape)
    offset = None if block.offset is None else np.asarray(block.offset, np.float64)
    return row_loss.on_rows(b, weights).shifted(offset)


def squares(block: Block, row_loss: RowLoss, at: Predictor, centres: Array | None) -> Sums:
    """Evaluate a quadratic loss, and given `centres` its whole Gram matrix."""
    rows, z = row_loss_on(block, row_loss), at.on(block)
    slope = rows.derivative(z)
    sums = {
        "value": rows.value(z),
        "gradient": block_adjoint_product(block.X, slope),
        "total": slope.sum(axis=0),
    }
    if centres is not None:
        sums["gram"] = bordered_gram(block.X, block.row_weights(), None, centres)
    return sums


def evaluate(
    block: Block,
    row_loss: RowLoss,
    points: list[Predictor],
    scales: Array,
    has_intercept: bool,
    cross: bool,
) -> dict[Any, Any]:
    """Return the sums at each point, by its place in `points`.

    With u = ∇ℓ(z) they are ℓ(z), Aᵀu, Σu, and ℓ*(s·u) − ℓ*(u) for each of the `scales`. An
    `has_intercept` adds the Hessian in the intercepts, and `cross` the mixed derivatives with x.
    """
    rows = row_loss_on(block, row_loss)
    found: dict[Any, Any] = {"lower_bound": rows.lower_bound}
    for place, at in enumerate(points):
        z = at.on(block)
        value, slope = rows.value(z), rows.derivative(z)
        sums: Sums = {"value": value, "total": slope.sum(axis=0)}
        sums["conjugate_rises"] = _conjugates(rows, slope, scales) - (inner(slope, z) - value)
        columns = [slope]
        if has_intercept:
            sums["top"], sums["spread"] = Largest(z.max(axis=0)), np.abs(slope).sum(axis=0)
            sums["hessian"], responses = _intercept_curvature(rows, z, cross)
            columns += responses
        if len(columns) == 1:
            sums["gradient"] = block_adjoint_product(block.X, slope)
        else:
            products = block_adjoint_product(block.X, np.column_stack(columns)).reshape(
                len(at.x), len(columns), -1
            )
            sums["gradient"], sums["cross"] = products[:, 0].reshape(at.x.shape), products[:, 1:]
        found[place] = sums
    return found


def _conjugates(rows: RowLoss, slope: Array, scales: Array) -> Array:
    return np.array([rows.conjugate(scale * slope) for scale in scales])


def _intercept_curvature(rows: RowLoss, z: Array, cross: bool) -> tuple[Array, list[Array]]:
    """Return the Hessian in the intercepts, and the change in u for a unit change of each."""
    curvature, coupling = rows.curvature(z), rows.coupling(z)
    if coupling is None:
        return np.diag(np.atleast_1d(curvature.sum(axis=0))), [curvature] * cross
    hessian = -coupling.T @ coupling
    np.fill_diagonal(hessian, curvature.sum(axis=0))
    units = np.eye(z.shape[1] * cross)
    return hessian, [rows.hessian_product(z, np.broadcast_to(unit, z.shape)) for unit in units]


def curved(block: Block, row_loss: RowLoss, at: Predictor, change: Predictor) -> Sums:
    """Return Aᴴv and Σv for v = ∇²ℓ(z)·change."""
    response = row_loss_on(block, row_loss).hessian_product(at.on(block), change.on(block))
    return {"gradient": block_adjoint_product(block.X, response), "total": response.sum(axis=0)}


def _floored_curvature(rows: RowLoss, z: Array, floor: float) -> Array:
    """Return the curvature; rows without any, as in Huber's tails, must still be able to move."""
    curvature = rows.curvature(z)
    return np.where(curvature == 0, rows.weighted(np.full(z.shape, floor)), curvature)


def dual(
    block: Block,
    row_loss: RowLoss,
    at: Predictor,
    change: Predictor | None,
    floor: float,
    scales: Array,
) -> Sums:
    """Return Aᵀu, Σu and each ℓ*(s·u), for the u that ∇ℓ becomes to first order in `change`."""
    rows, z = row_loss_on(block, row_loss), at.on(block)
    slope = rows.derivative(z)
    if change is not None and not rows.diagonal:
        slope = slope + rows.hessian_product(z, change.on(block))
    elif change is not None:
        slope = slope + _floored_curvature(rows, z, floor) * change.on(block)
    conjugates = _conjugates(rows, slope, scales)
    return {
        "gradient": block_adjoint_product(block.X, slope),
        "total": slope.sum(axis=0),
        "conjugates": conjugates,
    }


def free_grams(
    block: Block, row_loss: RowLoss, at: Predictor, floor: float, free: list[Array], centres: Array
) -> dict[int, Array]:
    """Return the bordered Hessian of the features in `free`, for each column of x that has any."""
    z = at.on(block)
    weights = _floored_curvature(row_loss_on(block, row_loss), z, floor).reshape(len(z), -1)
    return {
        column: bordered_gram(block.X, weights[:, column], features, centres[features])
        for column, features in enumerate(free)
        if len(features)
    }


def coupled_gram(
    block: Block, row_loss: RowLoss, at: Predictor, features: Array, centres: Array
) -> Array:
    """Return the bordered Hessian of some features in all classes, as [class, feature] twice."""
    rows, z = row_loss_on(block, row_loss), at.on(block)
    curvature, coupling, classes = rows.curvature(z), rows.coupling(z), z.shape[1]
    assert coupling is not None
    gram = np.empty((classes, len(features) + 1) * 2)
    for one, other in combinations_with_replacement(range(classes), 2):
        weights = curvature[:, one] if one == other else coupling[:, one] * coupling[:, other]
        part = bordered_gram(block.X, weights, features, centres[features])
        gram[one, :, other] = gram[other, :, one] = part if one == other else -part
    return gram
