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
def _add(
    data: Array, rows: Array, start: int, stop: int, state: Array, offset: int, change: float
) -> None:
    first, shift, factor = np.uintp(start), np.uintp(offset), state.dtype.type(change)
    if len(rows) == 0:
        for i in range(np.uintp(stop - start)):
            state[shift + i] += factor * data[first + i]
    else:
        for k in range(first, np.uintp(stop)):
            state[shift + np.uintp(rows[k])] += factor * data[k]


@vector_kernel
def pull(store: Store, first: int, count: int, state: Array, out: Array) -> None:
    """Read `count` entries of Hd, from entry `first` on."""
    data, rows, starts, stops, offsets = store[:5]
    # Dense columns go four at a time, which keeps more loads and sums in flight.
    whole = count - count % 4 if len(offsets) and not len(rows) else 0
    for e in range(first, first + whole, 4):
        a0, a1 = np.uintp(starts[e]), np.uintp(starts[e + 1])
        a2, a3 = np.uintp(starts[e + 2]), np.uintp(starts[e + 3])
        s0, s1 = np.uintp(offsets[e]), np.uintp(offsets[e + 1])
        s2, s3 = np.uintp(offsets[e + 2]), np.uintp(offsets[e + 3])
        t0 = t1 = t2 = t3 = state.dtype.type(0)
        for i in range(np.uintp(stops[e] - starts[e])):
            t0 += data[a0 + i] * state[s0 + i]
            t1 += data[a1 + i] * state[s1 + i]
            t2 += data[a2 + i] * state[s2 + i]
            t3 += data[a3 + i] * state[s3 + i]
        place = e - first
        out[place], out[place + 1], out[place + 2], out[place + 3] = t0, t1, t2, t3
    for e in range(first + whole, first + count):
        if len(offsets):
            out[e - first] = _dot(data, rows, starts[e], stops[e], state, offsets[e])
        else:
            out[e - first] = state[e]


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
        elif len(rows):
            _add(data, rows, starts[e], stops[e], state, offsets[e], changes[place])
        else:
            # Written out, since for a short column a call to `_add` costs as much again.
            for i in range(size):
                state[shift + i] += factor * data[start + i]


@vector_kernel
def push_each(store: Store, firsts: Array, counts: Array, changes: Array, states: Array) -> None:
    """Record each run of entries in a state of its own."""
    for run in range(len(firsts)):
        push(store, firsts[run], counts[run], changes[firsts[run] :], states[run])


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


@vector_kernel
def sweep_entries(
    store: Store, state: Array, base: Array, x: Array, l1: Array, l2: Array, positive: Array,
    diagonal: Array, skips_zeros: bool,
) -> float:  # fmt: skip
    """`sweep` without groups or `curvature`, whose calls would cost more than a short column."""
    data, rows, starts, stops, offsets = store[:5]
    moved = 0.0
    for e in range(len(x)):
        if skips_zeros and x[e] == 0:
            continue
        start, stop, offset = starts[e], stops[e], offsets[e] if len(offsets) else 0
        pulled = _dot(data, rows, start, stop, state, offset) if len(offsets) else float(state[e])
        aim, metric = diagonal[e] * x[e] - base[e] - pulled, diagonal[e] + l2[e]
        excess = (aim if positive[e] else abs(aim)) - l1[e]
        new = math.copysign(excess, aim) / metric if excess > 0 and metric > 0 else 0.0
        if new != x[e]:
            _add(data, rows, start, stop, state, offset, new - x[e])
            moved += metric * (new - x[e]) ** 2
            x[e] = new
    return moved
