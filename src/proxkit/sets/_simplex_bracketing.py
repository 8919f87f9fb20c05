"""The projection of one long vector on the simplex or the ℓ1 ball, in a few passes."""

import math

import numpy as np

from proxkit._core.arrays import Array, read_only
from proxkit._core.compile import kernel, vector_kernel

_SAMPLE = 4096
_BLOCK = 64


def sorted_threshold(rows: Array, total: float) -> Array:
    """Return each row's θ with Σ(row − θ)₊ = total, by sorting."""
    sums = np.cumsum(np.sort(rows, axis=1)[:, ::-1], axis=1)
    return np.asarray(((sums - total) / np.arange(1, rows.shape[1] + 1)).max(axis=1, keepdims=True))


@vector_kernel
def _split(
    v: Array, moduli: bool, low: float, high: float, between: Array
) -> tuple[int, float, float]:
    """Gather the entries in (low, high]; return how many, and the count and excess above."""
    found, count, excess = 0, 0.0, 0.0
    for start in range(0, len(v), _BLOCK):
        block, reached = v[start : start + _BLOCK], 0
        for i in range(len(block)):
            reached += (abs(block[i]) if moduli else block[i]) > low
        if reached:
            for i in range(len(block)):
                size = abs(block[i]) if moduli else block[i]
                between[np.uint64(found)] = size
                found += (size > low) & (size <= high)
            for i in range(len(block)):
                height = (abs(block[i]) if moduli else block[i]) - high
                count += np.float64(height > 0)
                excess += max(height, 0.0)
    return found, count, excess


@kernel
def _cut(v: Array, moduli: bool, origin: float, theta: float, out: Array) -> None:
    if moduli:
        for i in range(len(v)):
            out[i] = math.copysign(max((abs(v[i]) - origin) - theta, 0.0), v[i]) + 0.0
    else:
        for i in range(len(v)):
            out[i] = max((v[i] - origin) - theta, 0.0)


def _bracket(v: Array, total: float, moduli: bool) -> tuple[float, float]:
    """Guess two values with θ between them, from a sample."""
    sample = v[:: len(v) // _SAMPLE | 1]
    ordered = np.sort(np.abs(sample) if moduli else sample)[::-1]
    guess = sorted_threshold(ordered[None], total * len(sample) / len(v))[0, 0]
    rank = int(np.count_nonzero(ordered > guess))
    margin = 8 + int(5 * math.sqrt(rank))
    low = float(ordered[rank + margin]) if rank + margin < len(ordered) else -math.inf
    return low, float(ordered[rank - margin]) if rank > margin else math.inf


def _threshold(between: Array, count: float, excess: float, total: float) -> tuple[float, float]:
    """Solve excess − count·θ + Σ(between − θ)₊ = total by Newton's method; count the terms."""
    while True:
        theta = (excess + float(between.sum()) - total) / (count + len(between))
        kept = between >= theta
        if kept.all():
            return theta, count + len(between)
        between = between[kept]


def bracketed_excess(v: Array, total: float, moduli: bool) -> Array:
    """Return (v − θ)₊ with the given sum; with `moduli`, the projection of v on that ℓ1 ball.

    A sample brackets θ, one pass sums what is above the bracket and gathers what is inside, and θ
    is found among those. A bracket that misses is opened on that side.
    """
    v, out = read_only(np.ascontiguousarray(v)), np.empty(len(v))
    low, high = _bracket(v, total, moduli)
    while True:
        found, count, excess = _split(v, moduli, low, high, out)
        if excess > total:
            low, high = high, math.inf
            continue
        if found or count:
            # Measured from a value near it, θ keeps a total that is far below the entries.
            origin = high if count else float(out[:found].max())
            theta, kept = _threshold(out[:found] - origin, count, excess, total)
            if theta >= low - origin:
                break
        low = -math.inf
    if moduli and origin + theta <= 0:
        return v.copy()
    _cut(v, moduli, origin, theta, out)
    # The rounding of θ is repeated in every entry that is kept.
    if kept * abs(theta) > 100 * total:
        out *= total / np.abs(out).sum()
    return out
