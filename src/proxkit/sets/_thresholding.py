"""Soft thresholding, at a given threshold or at the one that leaves a given total."""

import numpy as np

from proxkit._core.arrays import Array, Weight, read_only
from proxkit._core.compile import vector_kernel
from proxkit.sets._simplex_bracketing import bracketed_excess, sorted_threshold

# Below this size NumPy is quick enough, and nobody should wait for a compilation.
COMPILED_SIZE = 50_000
_SORTED_SIZE = 4096
# Each Newton step halves the active set or the distance to θ, so this is never reached.
_MAX_STEPS = 4400


def times(factor: float, weight: Weight) -> Weight:
    """Scale a weight. An infinite one fixes its entry at zero whatever the factor."""
    if factor:
        return factor * weight
    kept = np.where(np.isinf(weight), np.inf, 0.0)
    return kept if kept.ndim else float(kept)


def weighted_sum(weight: Weight, sizes: Array) -> float:
    """Return Σ wᵢ·sizesᵢ, where an infinite weight on a zero size counts nothing."""
    if isinstance(weight, float):
        total = float(sizes.sum())
        return weight * total if total else 0.0
    return float((np.where(sizes > 0, weight, 0) * sizes).sum())


def ratios(sizes: Array, weight: Weight) -> Array:
    """Return sizesᵢ/wᵢ, with 0/0 as 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.divide(sizes, weight, out=np.zeros(sizes.shape), where=sizes != 0))


def largest_ratio(sizes: Array, weight: Weight) -> float:
    """Return max sizesᵢ/wᵢ, with 0/0 as 0."""
    if isinstance(weight, float):
        largest = float(sizes.max())
        return largest / weight if weight else (np.inf if largest else 0.0)
    return float(ratios(sizes, weight).max())


def unweighted_entries(unweighted: bool | Array, x: Array, positive: bool) -> Array | None:
    """Answer `free_entries` for a term that charges nothing where `unweighted`."""
    free = np.broadcast_to(unweighted, x.shape)
    free = free & (x > 0) if positive else free
    return free if free.any() else None


def with_sizes(v: Array, sizes: Array) -> Array:
    """Return entries with the signs or phases of v and the given moduli."""
    if v.dtype.kind == "c":
        return np.asarray(np.sign(v) * sizes)
    return np.asarray(np.copysign(sizes, v) + 0.0)  # Adding zero turns −0 into 0.


@vector_kernel
def _soft_threshold(v: Array, threshold: float, out: Array) -> None:
    for i in range(len(v)):
        value = v[i]
        inside = threshold if value > threshold else value
        out[i] = value - (-threshold if inside < -threshold else inside)


def soft_threshold(v: Array, threshold: Weight) -> Array:
    """Shrink each entry's modulus by `threshold`, stopping at zero."""
    if v.dtype.kind == "c":
        size = np.abs(v)
        kept = np.maximum(size - threshold, 0)
        return np.asarray(v * (kept / np.where(size > 0, size, 1)), v.dtype)
    if v.size >= COMPILED_SIZE and isinstance(threshold, float) and v.flags.forc:
        out = np.empty_like(v)
        _soft_threshold(read_only(v.ravel("K")), threshold, out.ravel("K"))
        return out
    return np.asarray(v - v.clip(-threshold, threshold), v.dtype)


def excess(rows: Array, total: float, masses: Array | None = None) -> Array:
    """Return (rows − θ)₊, with one θ for each row such that Σ masses·(row − θ)₊ = total.

    Thresholds are measured from a value near them, so a total far below the entries is not lost.
    """
    if not total:
        return np.zeros(rows.shape)
    if masses is None and rows.shape[1] >= COMPILED_SIZE:
        parts = [bracketed_excess(row, total, moduli=False) for row in rows]
        return np.array(parts) if len(parts) > 1 else parts[0][None]
    if masses is None and rows.shape[1] <= _SORTED_SIZE:
        depths = rows - rows.max(axis=1, keepdims=True)
        kept = np.maximum(depths - sorted_threshold(depths, total), 0)
    else:
        kept = _newton_excess(rows, total, np.ones(rows.shape) if masses is None else masses)
    reached = (kept if masses is None else masses * kept).sum(axis=1, keepdims=True)
    return np.asarray(kept * (total / np.where(reached > 0, reached, total)))


def _newton_excess(rows: Array, total: float, masses: Array) -> Array:
    heights = rows
    active, settled = masses > 0, 0
    for _ in range(_MAX_STEPS):
        held = masses * active
        mass = held.sum(axis=1, keepdims=True)
        surplus = (held * heights).sum(axis=1, keepdims=True) - total
        heights = heights - surplus / np.where(mass > 0, mass, np.inf)
        top = np.where(active, heights, -np.inf).max(axis=1, keepdims=True)
        remaining = active & (heights >= np.minimum(top, 0))
        # One more step after the set settles removes the rounding of the earlier ones.
        settled = settled + 1 if np.array_equal(remaining, active) else 0
        if settled == 2:
            break
        active = remaining
    return np.where(active, np.maximum(heights, 0), 0)


def within_l1(sizes: Array, radius: float, weights: Weight) -> Array:
    """Project each row of non-negative sizes on {s : Σ wᵢsᵢ ≤ radius}."""
    if isinstance(weights, float) and 0 < weights < np.inf:
        outside = sizes.sum(axis=1) > radius / weights
        if outside.all():
            return excess(sizes, radius / weights)
        result = sizes.copy()
        result[outside] = excess(sizes[outside], radius / weights)
        return result
    weights = np.broadcast_to(weights, sizes.shape)
    result = np.where(np.isinf(weights), 0, sizes)
    weights = np.where(np.isinf(weights), 0, weights)
    outside = (weights * result).sum(axis=1) > radius
    if outside.any():
        unit = weights.max()
        w, s = weights[outside] / unit, result[outside]
        kept = excess(s / np.where(w > 0, w, np.inf), radius / unit, w * w)
        result[outside] = np.where(w > 0, w * kept, s)
    return result
