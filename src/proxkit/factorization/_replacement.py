"""New directions for components that are unused, or that add little to the others."""

import math

import numpy as np

from proxkit._core.arrays import Array, norm
from proxkit.factorization._data import Data
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._iterate import FactorIterate

_POWER_STEPS = 10


def with_unused_replaced(pair: FactorIterate) -> tuple[Array, Array]:
    """Return a start for a round, in which the unused components of y are new."""
    unused, model = np.flatnonzero(pair.unused()), pair.model
    units = new_directions(
        model.data, pair.for_x, pair.x, pair.y, len(unused), model.second.positive
    )
    return _replaced(pair, unused, units)


def with_weakest_replaced(pair: FactorIterate) -> tuple[Array, Array] | None:
    """Return a start in which a dictionary's least useful atom is new, if one is nearly idle.

    In the usual poor local minimum, one atom stands for two and another is a near copy.
    """
    model, (k, m) = pair.model, pair.x.shape
    if not (model.second.confined and model.first.shrinks) or pair.unused().any():
        return None
    squares = pair.for_x.gram.diagonal().real
    overlaps = np.abs(pair.for_x.gram) ** 2 / squares / squares[:, None] - np.eye(k)
    worth = pair.for_y.gram.diagonal().real * squares * (1 - overlaps.max(axis=1))
    if not worth.min() < 0.5 * np.median(worth):
        return None
    count = max(k, min(2 * m // k, 1_000_000 // pair.y.shape[1]))
    rows = _worst_rows(model.data, pair.for_x, pair.x, pair.y, count)
    direction = rows[:1] / (norm(rows[0]) or 1)
    for _ in range(_POWER_STEPS):
        direction = direction @ rows.conj().T @ rows
        direction = np.maximum(direction, 0) if model.second.positive else direction
        direction /= norm(direction) or 1
    return _replaced(pair, worth.argmin(keepdims=True), direction)


def _replaced(pair: FactorIterate, components: Array, units: Array) -> tuple[Array, Array]:
    x, y, block = pair.x.copy(), pair.y.copy(), pair.model.second
    sizes = np.linalg.norm(y, axis=1)
    if block.form is not None and block.confined:
        size = block.form.radius / math.sqrt(len(y) if block.form.whole else 1)
    else:
        size = sizes[sizes > 0].mean() if sizes.any() else pair.model.data.energy**0.25
    x[components] = 0
    y[components[: len(units)]] = size * units
    return x, block.nearest(y)


def _worst_rows(data: Data, q: FactorLoss, x: Array, y: Array, count: int) -> Array:
    """Return the residuals of the `count` rows that xᵀy fits worst; q is the loss in x."""
    errors = data.row_energies + np.einsum("ji,ji->i", x.conj(), q.times(x) - 2 * q.cross).real
    return data.residuals(x, y, np.argsort(-errors, kind="stable")[:count])


def new_directions(
    data: Data, q: FactorLoss, x: Array, y: Array, count: int, positive: bool
) -> Array:
    """Return up to `count` unit vectors along large residuals that are unlike one another."""
    pool = max(count, min(20 * count, 1_000_000 // y.shape[1]))
    residuals = _worst_rows(data, q, x, y, pool)
    if positive:
        residuals = np.maximum(residuals, 0)
    squares = np.linalg.norm(residuals, axis=1) ** 2
    unexplained, chosen = squares, []
    for _ in range(count):
        best = int(unexplained.argmax())
        if unexplained[best] <= max(1e-12 * squares[best], 1e-20 * data.row_energies.max()):
            break
        chosen.append(best)
        shared = np.abs(residuals @ residuals[best].conj()) ** 2 / squares[best]
        unexplained = np.minimum(unexplained, squares - shared)
    return np.asarray(residuals[chosen] / np.sqrt(squares[chosen, None]))
