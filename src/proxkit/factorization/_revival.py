"""New directions for components that have fallen out of use."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit.factorization._data import Data
from proxkit.factorization._pair import Pair
from proxkit.factorization._quadratic import Quadratic


def revived(pair: Pair) -> tuple[Array, Array]:
    """Return a start for a round in which the unused components of y are new."""
    unused, model = pair.unused(), pair.model
    x, y = pair.x.copy(), pair.y.copy()
    x[unused] = 0
    form, positive = model.second.form, model.second.positive
    directions = worst_residuals(model.data, pair.for_x, pair.x, y, int(unused.sum()), positive)
    if form is not None and form.radius < math.inf:
        size = form.radius / math.sqrt(len(y) if form.whole else 1)
    elif unused.all():
        size = float(np.linalg.norm(y, axis=1).max()) or model.data.energy**0.25
    else:
        size = float(np.linalg.norm(y[~unused], axis=1).mean())
    y[np.flatnonzero(unused)[: len(directions)]] = size * directions
    return x, model.second.nearest(y)


def worst_residuals(
    data: Data, q: Quadratic, x: Array, y: Array, count: int, positive: bool
) -> Array:
    """Return up to `count` unit vectors along the residuals of the rows that xᵀy fits worst."""
    errors = data.row_energies + np.einsum("ji,ji->i", x.conj(), q.times(x) - 2 * q.cross).real
    residuals = data.residuals(x, y, np.argsort(-errors, kind="stable")[:count])
    if positive:
        residuals = np.maximum(residuals, 0)
    sizes = np.linalg.norm(residuals, axis=1)
    kept = sizes > 1e-10 * math.sqrt(data.row_energies.max())
    return np.asarray(residuals[kept] / sizes[kept, None])
