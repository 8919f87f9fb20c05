"""What one block adds to a loss, its derivatives and its conjugate.

`kind` is the loss's `Rows` on no rows at all, from which a task builds the block's own.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from proxkit._core.arrays import Array, as_double, inner
from proxkit._core.checks import as_floating
from proxkit.losses._rows import Rows
from proxkit.operators._dask.block import Block, backward, bordered_gram, forward
from proxkit.operators._dask.sums import Largest

Sums = dict[str, Any]


class Predictor(NamedTuple):
    """The predictions Ax + offset, or a change in them."""

    x: Array
    offset: Any

    def on(self, block: Block) -> Array:
        if self.x.any():
            return np.asarray(forward(block.X, self.x) + self.offset)
        return np.asarray(
            np.zeros((block.X.shape[0], *self.x.shape[1:]), self.x.dtype) + self.offset
        )


def rows_of(block: Block, kind: Rows) -> Rows:
    b = as_double(as_floating(block.b, "b"))
    if block.weights is None:
        return kind.for_block(b, None)
    return kind.for_block(b, block.row_weights().reshape((-1,) + (1,) * (b.ndim - 1)))


def squares(block: Block, kind: Rows, at: Predictor, centres: Array | None) -> Sums:
    """Evaluate a quadratic loss, and given `centres` its whole Gram matrix."""
    rows, z = rows_of(block, kind), at.on(block)
    slope = rows.derivative(z)
    sums = {"value": rows.value(z), "pull": backward(block.X, slope), "total": slope.sum(axis=0)}
    if centres is not None:
        sums["gram"] = bordered_gram(block.X, block.row_weights(), None, centres)
    return sums


def evaluate(
    block: Block, kind: Rows, points: list[Predictor], scales: Array, intercept: bool, cross: bool
) -> dict[Any, Any]:
    """Return the sums at each point, by its place in `points`.

    With u = ∇ℓ(z) they are ℓ(z), Aᵀu, Σu, and ℓ*(s·u) − ℓ*(u) for each of the `scales`. An
    `intercept` adds the Hessian in the offsets, and `cross` the mixed derivatives with x.
    """
    rows = rows_of(block, kind)
    found: dict[Any, Any] = {"lower_bound": rows.lower_bound}
    for place, at in enumerate(points):
        z = at.on(block)
        value, slope = rows.value(z), rows.derivative(z)
        sums: Sums = {"value": value, "total": slope.sum(axis=0)}
        sums["rises"] = _conjugates(rows, slope, scales) - (inner(slope, z) - value)
        columns = [slope]
        if intercept:
            sums["top"], sums["spread"] = Largest(z.max(axis=0)), np.abs(slope).sum(axis=0)
            sums["hessian"], responses = _offset_curvature(rows, z, cross)
            columns += responses
        if len(columns) == 1:
            sums["pull"] = backward(block.X, slope)
        else:
            pulls = backward(block.X, np.column_stack(columns)).reshape(len(at.x), len(columns), -1)
            sums["pull"], sums["cross"] = pulls[:, 0].reshape(at.x.shape), pulls[:, 1:]
        found[place] = sums
    return found


def _conjugates(rows: Rows, slope: Array, scales: Array) -> Array:
    return np.array([rows.conjugate(scale * slope) for scale in scales])


def _offset_curvature(rows: Rows, z: Array, cross: bool) -> tuple[Array, list[Array]]:
    """Return the Hessian in the offsets, and the change in u for a unit change of each."""
    curvature, coupling = rows.curvature(z), rows.coupling(z)
    if coupling is None:
        return np.diag(np.atleast_1d(curvature.sum(axis=0))), [curvature] * cross
    hessian = -coupling.T @ coupling
    np.fill_diagonal(hessian, curvature.sum(axis=0))
    units = np.eye(z.shape[1] * cross)
    return hessian, [rows.hessian_product(z, np.broadcast_to(unit, z.shape)) for unit in units]


def curved(block: Block, kind: Rows, at: Predictor, change: Predictor) -> Sums:
    """Return Aᴴv and Σv for v = ∇²ℓ(z)·change."""
    response = rows_of(block, kind).hessian_product(at.on(block), change.on(block))
    return {"pull": backward(block.X, response), "total": response.sum(axis=0)}


def _mobility(rows: Rows, z: Array, floor: float) -> Array:
    """Return the curvature; rows without any, as in Huber's tails, must still be able to move."""
    curvature = rows.curvature(z)
    return np.where(curvature == 0, rows.weighted(np.full(z.shape, floor)), curvature)


def dual(
    block: Block, kind: Rows, at: Predictor, change: Predictor | None, floor: float, scales: Array
) -> Sums:
    """Return Aᵀu, Σu and each ℓ*(s·u), for the u that ∇ℓ becomes to first order in `change`."""
    rows, z = rows_of(block, kind), at.on(block)
    slope = rows.derivative(z)
    if change is not None and not rows.diagonal:
        slope = slope + rows.hessian_product(z, change.on(block))
    elif change is not None:
        slope = slope + _mobility(rows, z, floor) * change.on(block)
    conjugates = _conjugates(rows, slope, scales)
    return {"pull": backward(block.X, slope), "total": slope.sum(axis=0), "conjugates": conjugates}


def free_grams(
    block: Block, kind: Rows, at: Predictor, floor: float, free: list[Array], centres: Array
) -> dict[int, Array]:
    """Return the bordered Hessian of the features in `free`, for each column of x that has any."""
    z = at.on(block)
    weights = _mobility(rows_of(block, kind), z, floor).reshape(len(z), -1)
    return {
        column: bordered_gram(block.X, weights[:, column], features, centres[features])
        for column, features in enumerate(free)
        if len(features)
    }


def coupled_gram(block: Block, kind: Rows, at: Predictor, features: Array, centres: Array) -> Array:
    """Return the bordered Hessian of some features in all classes, as [class, feature] twice."""
    rows, z = rows_of(block, kind), at.on(block)
    curvature, coupling, classes = rows.curvature(z), rows.coupling(z), z.shape[1]
    assert coupling is not None
    gram = np.empty((classes, len(features) + 1) * 2)
    for one, other in combinations_with_replacement(range(classes), 2):
        weights = curvature[:, one] if one == other else coupling[:, one] * coupling[:, other]
        part = bordered_gram(block.X, weights, features, centres[features])
        gram[one, :, other] = gram[other, :, one] = part if one == other else -part
    return gram
