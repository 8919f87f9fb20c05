"""Block coordinate descent on a quadratic model, whichever way its Hessian H is stored.

`store` is (data, rows, starts, stops, offsets, curvature, coupling), and `state` records the move
d made so far. Entry e owns data[starts[e]:stops[e]], at the positions `rows` if those are given.

- Gram matrix (`offsets` empty): that is a row of H, and `state` is Hd.
- Columns: that is a column of the design, and `state` is the change in the predictions, one task
  after another from offsets[e]. With `curvature`, it is the change in the loss's slope instead.
"""

import math
from typing import TypeAlias

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel

Store: TypeAlias = tuple[Array, Array, Array, Array, Array, Array, Array]

_MAX_BLOCK_STEPS = 4


@vector_kernel
def _dot(data: Array, rows: Array, start: int, stop: int, state: Array, offset: int) -> float:
    first, shift, total = np.uintp(start), np.uintp(offset), state.dtype.type(0)
    if len(rows) == 0:
        for i in range(np.uintp(stop - start)):
            total += data[first + i] * state[shift + i]
    else:
        for k in range(first, np.uintp(stop)):
            total += data[k] * state[shift + np.uintp(rows[k])]
    return float(total)


@vector_kernel
def pull(store: Store, first: int, count: int, state: Array, out: Array) -> None:
    """Read `count` entries of Hd, from entry `first` on."""
    data, rows, starts, stops, offsets = store[:5]
    for place in range(count):
        e = first + place
        out[place] = (
            _dot(data, rows, starts[e], stops[e], state, offsets[e]) if len(offsets) else state[e]
        )


@vector_kernel
def push(store: Store, first: int, count: int, changes: Array, state: Array) -> None:
    """Record in `state` the changes of `count` entries, from entry `first` on."""
    data, rows, starts, stops, offsets, curvature, coupling = store
    for place in range(count):
        e, factor = first + place, state.dtype.type(changes[place])
        if factor == 0:
            continue
        start, size = np.uintp(starts[e]), np.uintp(stops[e] - starts[e])
        shift = np.uintp(offsets[e] if len(offsets) else 0)
        if len(curvature):
            n = np.uintp(curvature.shape[1])
            own = shift // n
            for task in range(np.uintp(len(curvature))):
                for k in range(size if task == own or len(coupling) else np.uintp(0)):
                    i = np.uintp(rows[start + k]) if len(rows) else k
                    slope = (
                        curvature[own, i] if task == own else -coupling[own, i] * coupling[task, i]
                    )
                    state[task * n + i] += factor * data[start + k] * slope
        elif len(rows) == 0:
            for i in range(size):
                state[shift + i] += factor * data[start + i]
        else:
            for k in range(start, start + size):
                state[shift + np.uintp(rows[k])] += factor * data[k]


@vector_kernel
def block_hessians(store: Store, bounds: Array, state: Array, out: Array, majorant: Array) -> None:
    """Write H's diagonal blocks one after another, and a diagonal matrix above each of them.

    A store of columns must have one task, and `state` must be zero.
    """
    data, rows, starts, stops, offsets = store[:5]
    place = 0
    for b in range(len(bounds) - 1):
        first, size = bounds[b], bounds[b + 1] - bounds[b]
        for i in range(size):
            start, stop = starts[first + i], stops[first + i]
            for k in range(start, stop if len(rows) else start):
                state[rows[k]] = data[k]
            for j in range(i + 1):
                e = first + j
                if len(offsets) == 0:
                    product = float(data[start + e])
                elif len(rows):
                    product = _dot(data, rows, starts[e], stops[e], state, 0)
                else:
                    product = _dot(data, rows, starts[e], stops[e], data, start)
                out[place + i * size + j] = out[place + j * size + i] = product
            for k in range(start, stop if len(rows) else start):
                state[rows[k]] = 0
        # Gershgorin's bound on the correlations, which no scaling of a column changes.
        for i in range(size):
            total = 0.0
            for j in range(size):
                if out[place + j * size + j] > 0:
                    total += abs(out[place + i * size + j]) / math.sqrt(out[place + j * size + j])
            majorant[first + i] = total * math.sqrt(out[place + i * size + i])
        place += size * size


@vector_kernel
def _shrink_group(v: Array, metric: Array, size: int, weight: float) -> None:
    """Replace v by argmin_z Σ (metricᵢ/2)zᵢ² − vᵢzᵢ + weight·‖z‖."""
    length, steepest = 0.0, 0.0
    for i in range(size):
        length += v[i] * v[i]
        steepest = max(steepest, metric[i])
    # Newton's method climbs to ‖z‖ from this lower bound, which is exact for an even metric.
    radius = (math.sqrt(length) - weight) / steepest if length > weight * weight else 0.0
    for _ in range(50 if radius > 0 and weight > 0 else 0):
        total, slope = 0.0, 0.0
        for i in range(size):
            inverse = 1 / (metric[i] * radius + weight)
            total += (v[i] * inverse) ** 2
            slope += (v[i] * inverse) ** 2 * metric[i] * inverse
        step = total * (math.sqrt(total) - 1) / slope
        radius += step
        if not step > 1e-8 * radius:
            break
    for i in range(size):
        v[i] = v[i] * radius / (metric[i] * radius + weight) if v[i] != 0 and radius > 0 else 0.0


@vector_kernel
def sweep(
    store: Store, state: Array, base: Array, x: Array, l1: Array, l2: Array, positive: Array,
    bounds: Array, group_weight: Array, majorant: Array, hessians: Array, work: Array,
    skips_zeros: bool,
) -> float:  # fmt: skip
    """Update every block once, and return the squared length of the move in H's units.

    `base` is the gradient at d = 0. With `hessians`, a block takes several steps for one visit to
    the data.
    """
    gradient, z, v, metric = work[0], work[1], work[2], work[3]
    moved, end = 0.0, 0
    for b in range(len(bounds) - 1):
        first, size = bounds[b], bounds[b + 1] - bounds[b]
        place, end, skipped = end, end + size * size, skips_zeros
        for i in range(size):
            skipped &= x[first + i] == 0
        if skipped:
            continue
        pull(store, first, size, state, gradient)
        for i in range(size):
            gradient[i] += base[first + i]
            z[i], metric[i] = x[first + i], majorant[first + i] + l2[first + i]
        first_length = 0.0
        for repeat in range(_MAX_BLOCK_STEPS if len(hessians) and size > 1 else 1):
            for i in range(size):
                aim = majorant[first + i] * z[i] - gradient[i]
                excess = (aim if positive[first + i] else abs(aim)) - l1[first + i]
                v[i] = math.copysign(excess, aim) if excess > 0 and metric[i] > 0 else 0.0
            if group_weight[b] > 0:
                _shrink_group(v, metric, size, group_weight[b])
            length = 0.0
            for i in range(size):
                new = v[i] if group_weight[b] > 0 or v[i] == 0 else v[i] / metric[i]
                length += metric[i] * (new - z[i]) ** 2
                if len(hessians):
                    for j in range(size):
                        gradient[j] += hessians[place + i * size + j] * (new - z[i])
                z[i] = new
            first_length = first_length if repeat else length
            if length <= 0.01 * first_length:
                break
        length = 0.0
        for i in range(size):
            v[i], x[first + i] = z[i] - x[first + i], z[i]
            length += metric[i] * v[i] ** 2
        if length > 0:
            push(store, first, size, v, state)
            moved += length
    return moved
