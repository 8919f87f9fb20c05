"""Hierarchical alternating least squares (HALS), for dense factors.

It is coordinate descent that updates one component of many rows at once, so that it vectorises.
"""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel
from proxkit._core.threads import in_parallel

# Sweeps end when one moves x by less than this share of the first one's squared move.
SETTLED = 0.01


def sweep_components(
    gram: Array,
    cross: Array,
    x: Array,
    l1: Array,
    l2: Array,
    positive: bool,
    radius: float,
    sweeps: int,
) -> None:
    """Lower ½⟨x, gram·x⟩ − ⟨cross, x⟩ + Σ l1|x| + Σ (l2/2)x² in place, with ‖xⱼ‖ ≤ radius.

    The weights have one entry for each component.
    """
    k, m = x.shape
    # A bound ties all entries of a component together; otherwise tiles stay in the cache.
    width = m if radius < math.inf else 256
    in_parallel(
        lambda start, stop: _sweep_tiles(
            gram,
            cross,
            x,
            l1,
            l2,
            0.0 if positive else -math.inf,
            radius,
            sweeps,
            width,
            start,
            stop,
        ),
        -(-m // width),
        k * k * m * sweeps / 8,
    )


@vector_kernel
def _sweep_tiles(
    gram: Array,
    cross: Array,
    x: Array,
    l1: Array,
    l2: Array,
    lower: float,
    radius: float,
    sweeps: int,
    width: int,
    first_tile: int,
    last_tile: int,
) -> None:
    k, m = x.shape
    buffer = np.empty(width)
    for tile in range(first_tile, last_tile):
        start, stop = tile * width, min(m, (tile + 1) * width)
        new = buffer[: stop - start]
        first_move = 0.0
        for sweep in range(sweeps):
            move = 0.0
            for j in range(k):
                old = x[j, start:stop]
                curvature, threshold = gram[j, j] + l2[j], l1[j]
                if curvature > 0:
                    _partial_residual(gram[j], cross[j, start:stop], x, j, start, new)
                    inverse = 1 / curvature
                else:
                    # The loss does not see this component: keep it, unless it costs something.
                    for i in range(len(new)):
                        new[i] = old[i]
                    inverse = 0.0 if threshold > 0 else 1.0
                squared = 0.0
                for i in range(len(new)):
                    shrunk = new[i] - min(max(new[i], -threshold), threshold)
                    new[i] = max(shrunk * inverse, lower)
                    squared += new[i] * new[i]
                scale = radius / math.sqrt(squared) if squared > radius * radius else 1.0
                squared = 0.0
                for i in range(len(new)):
                    value = scale * new[i]
                    squared += (value - old[i]) ** 2
                    old[i] = value
                move += curvature * squared
            if sweep == 0:
                first_move = move
            if move <= SETTLED * first_move:
                break


@vector_kernel
def _partial_residual(
    coupling: Array, cross: Array, x: Array, j: int, start: int, out: Array
) -> None:
    """Set out = cross − Σ coupling[c]·x[c] over c ≠ j, four components to a pass."""
    k, stop = len(x), start + len(out)
    own = x[j, start:stop]
    for i in range(len(out)):
        out[i] = cross[i] + coupling[j] * own[i]
    for c in range(0, k - 3, 4):
        g0, g1, g2, g3 = coupling[c], coupling[c + 1], coupling[c + 2], coupling[c + 3]
        x0, x1 = x[c, start:stop], x[c + 1, start:stop]
        x2, x3 = x[c + 2, start:stop], x[c + 3, start:stop]
        for i in range(len(out)):
            out[i] -= g0 * x0[i] + g1 * x1[i] + g2 * x2[i] + g3 * x3[i]
    for c in range(k - k % 4, k):
        g0, x0 = coupling[c], x[c, start:stop]
        for i in range(len(out)):
            out[i] -= g0 * x0[i]


@vector_kernel
def squared_moves(
    x: Array, product: Array, cross: Array, diagonal: Array, l1: Array, l2: Array, positive: bool
) -> float:
    """Return Σ curvature·move² over the best moves of each entry alone, given gram·x."""
    lower, total = 0.0 if positive else -math.inf, 0.0
    for j in range(len(x)):
        own, threshold, curvature = diagonal[j], l1[j], diagonal[j] + l2[j]
        inverse, squared = 1 / curvature, 0.0
        for i in range(x.shape[1]):
            linear = cross[j, i] - product[j, i] + own * x[j, i]
            shrunk = linear - min(max(linear, -threshold), threshold)
            squared += (max(shrunk * inverse, lower) - x[j, i]) ** 2
        total += curvature * squared
    return total
