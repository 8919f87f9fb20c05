"""Products in low precision for screening, each with a bound on its error.

With one task, a wide design is copied to one byte an entry, an eighth of the traffic, and each
column keeps the norm of its rounding error. With several, tiles of it are multiplied in single
precision. Only the columns that the bound does not clear are read again exactly.
"""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.dense import (
    add_inner_products,
    add_multiple,
    fill,
    largest_magnitude,
)
from proxkit._core.native.kernels import as_table, flat, hot, in_precision_of, inlined, linked
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._copies import LINE_OF_SINGLES, gather, padded
from proxkit.solvers.working_set._design import Design, cost_of_pass

SINGLE_EPS = 2.0**-23
_LEVELS = 127


@hot
def quantise(
    design: Design, lines: Array, start: int, stop: int, weights: Vector, norms: Vector, mass: float
) -> None:
    """Fill in part of `design.coarse`, with each column's unit and its error over its norm."""
    for j in range(start, stop):
        column, target, centre = lines[j], design.coarse[j], design.centres[j]
        unit, squares = tuning.COARSE_RANGE / _LEVELS * norms[j] / math.sqrt(mass), 0.0
        inverse = 1 / unit
        for i in range(len(column)):
            value = _in_units(column[i], centre, inverse)
            level = np.rint(value if abs(value) < _LEVELS else math.copysign(_LEVELS, value))
            target[i] = np.int32(level)
            squares += weights[i] * (value - level) * (value - level)
        # The product is taken in single precision, which adds its own rounding.
        design.coarse_units[j] = unit
        design.coarse_errors[j] = math.sqrt(squares) * unit / norms[j] + design.n * SINGLE_EPS


@inlined
def _in_units(value: float, centre: float, inverse: float) -> float:
    """In a caller that reorders its arithmetic, this product would become a division."""
    return (value - centre) * inverse


@linked
def correlate_coarsely(
    design: Design, features: Array, u: Vector, scratch: Vector, out: Vector
) -> None:
    """Set out[e] to within `coarse_errors`·‖column‖·‖u‖ of ⟨column features[e], u⟩."""
    single, size = in_precision_of(design.singles, scratch), largest_magnitude(u)
    fill(single[: design.coarse.shape[1]], 0.0)
    add_multiple(1 / size, u, single[: design.n])
    parts = parts_for(design.team, tuning.COARSE_SHARE * cost_of_pass(design, features))
    fork_join(design.team, parts, _correlate, design, features, single, size, out)


@hot
def _correlate(
    part: int, parts: int, design: Design, features: Array, u: Array, size: float, out: Vector
) -> None:
    start, stop = share_of(len(features), part, parts)
    for e in range(start, stop):
        column, product = design.coarse[features[e]], np.float32(0)
        for i in range(len(column)):
            product += np.float32(column[i]) * u[i]
        out[e] = product * size * design.coarse_units[features[e]]


def room_for_tiles(tasks: int) -> int:
    """Return how many numbers of `scratch` each thread needs in `correlate_tiles`."""
    return (tuning.TILE_ROWS + LINE_OF_SINGLES) * (tuning.TILE_COLUMNS + tasks)


@linked
def correlate_tiles(
    design: Design, u: Table, features: Array, scratch: Vector, precision: Array, out: Vector
) -> None:
    """Set out = Aᵀu for all tasks, in the precision of a given array. `features` is for work."""
    fill(out, 0.0)
    for j in range(design.p):
        features[j] = j
    parts = min(design.team.size, parts_for(design.team, tuning.DENSE_ENTRY * design.n * design.p))
    tiles, table = in_precision_of(precision, scratch), as_table(out, design.p, len(u))
    fork_join(design.team, parts, _correlate_tiles, design, u, features, tiles, table)


@linked
def _correlate_tiles(
    part: int, parts: int, design: Design, u: Table, features: Array, scratch: Array, out: Table
) -> None:
    first, end = share_of(design.p, part, parts)
    tasks, width, size = len(u), tuning.TILE_COLUMNS, largest_magnitude(flat(u))
    own = scratch[part * padded(tuning.TILE_ROWS) * (width + tasks) :]
    for start in range(0, design.n, tuning.TILE_ROWS):
        stop = min(start + tuning.TILE_ROWS, design.n)
        duals = as_table(own, tasks, padded(stop - start))
        tile = as_table(own[duals.size :], width, duals.shape[1])
        fill(flat(duals), 0.0)
        for task in range(tasks):
            add_multiple(1 / size, u[task][start:], duals[task][: stop - start])
        for j in range(first, end, width):
            chosen = features[j : min(j + width, end)]
            gather(tile, design, chosen, chosen, design.ones, start, stop)
            add_inner_products(out[j:], 0, size, tile[: len(chosen)], duals, duals.shape[1], tasks)
