"""The total variation of a sequence, with an exact prox in linear time."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double, read_only
from proxkit._core.checks import check_number
from proxkit._core.compile import kernel
from proxkit._core.face import Face, HasFace, runs_face
from proxkit._core.penalty import Penalty, membership_slack
from proxkit._core.piecewise import HasPiecewiseForm, Kinks, PiecewiseForm, differences
from proxkit._core.threads import in_parallel
from proxkit.penalties._base import Norm
from proxkit.penalties._fused import with_entrywise
from proxkit.sets._groups import Slices, check_axis


@kernel
def _by_segments(v: Array, threshold: float, out: Array) -> tuple[int, float]:
    """Fit constant segments from the left, for as long as that is cheap.

    A segment's level must keep the running sum of v − x within ±threshold. It ends where no level
    does, and what was read beyond its end is read again, which on ramps would take quadratic time.
    Return the number of entries done, and the running sum there.
    """
    n, start, carried, read = len(v), 0, 0.0, 0
    while start < n and read <= 8 * start + n // 2:
        first, total, length = v[start], carried, 0.0
        least, most, least_at, most_at = -math.inf, math.inf, start, start
        k, rises = start, False
        while True:
            total += v[np.uint64(k)] - first
            length += 1.0
            width = threshold if k < n - 1 else 0.0
            share = 1.0 / length
            low, high = (total - width) * share, (total + width) * share
            if (low > most) | (high < least):
                rises = low > most
                break
            least_at = k if low >= least else least_at
            most_at = k if high <= most else most_at
            least, most = max(least, low), min(most, high)
            if k == n - 1:
                break
            k += 1
        read += k - start
        stop, lam = (most_at + 1, first + most) if rises else (least_at + 1, first + least)
        for i in range(start, stop):
            out[np.uint64(i)] = lam
        start, carried = stop, -threshold if rises else threshold
    return start, carried


@kernel
def _by_messages(v: Array, threshold: float, carried: float, out: Array) -> None:
    """Solve by dynamic programming, in linear time for any v.

    The derivative of the best cost so far is piecewise linear in the latest entry. Each step clips
    it to ±threshold, dropping knots from both ends of a queue and adding one to each.
    """
    n, origin = len(v), v[0]
    knots, slopes, offsets = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    highs = np.empty(n)
    left, right = n, n - 1
    for k in range(n):
        target, tail = (carried, 0.0) if k == 0 else (v[k] - origin, threshold)
        limit = threshold if k < n - 1 else 0.0
        slope, offset = 1.0, -target - tail
        while left <= right and slope * knots[left] + offset < -limit:
            slope, offset, left = slope + slopes[left], offset + offsets[left], left + 1
        out[k] = (-limit - offset) / slope
        if k == n - 1:
            break
        last_slope, last_offset = 1.0, tail - target
        while left <= right and last_slope * knots[right] + last_offset > limit:
            last_slope, last_offset = last_slope - slopes[right], last_offset - offsets[right]
            right -= 1
        highs[k] = (limit - last_offset) / last_slope
        left, right = left - 1, right + 1
        knots[left], slopes[left], offsets[left] = out[k], slope, offset + limit
        knots[right], slopes[right], offsets[right] = highs[k], -last_slope, limit - last_offset
    lam = out[n - 1]
    out[n - 1] += origin
    for k in range(n - 2, -1, -1):
        lam = min(max(lam, out[k]), highs[k])
        out[k] = lam + origin


@kernel
def _denoise_rows(rows: Array, threshold: float, out: Array) -> None:
    for row in range(len(rows)):
        done, carried = _by_segments(rows[row], threshold, out[row])
        if done < rows.shape[1]:
            _by_messages(rows[row][done:], threshold, carried, out[row][done:])


class TV1D(Norm, HasFace, HasPiecewiseForm):
    """The total variation of a sequence, g(x) = w·Σ|xᵢ₊₁ − xᵢ|. The prox is exact, in linear time.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    axis : int, optional
        The axis of the differences, which is needed unless x is a vector.
    """

    _takes_complex = False
    _definite = False

    def __init__(self, weight: float = 1.0, *, axis: int | None = None) -> None:
        self.weight = check_number(weight, "weight", at_least=0)
        self.axis = check_axis(axis)

    def _check_shape(self, shape: Shape) -> None:
        if self.axis is None and len(shape) != 1:
            raise ValueError(f"TV1D needs a vector or an axis, but x has shape {shape}; see TV")

    def _value(self, x: Array) -> float:
        return self.weight * float(np.abs(np.diff(Slices(x.shape, self.axis).to_rows(x))).sum())

    def _prox(self, v: Array, step: float) -> Array:
        if not (threshold := min(step * self.weight, 1e300)):
            return v
        slices = Slices(v.shape, self.axis)
        rows = read_only(np.ascontiguousarray(slices.to_rows(v)))
        out = np.empty(rows.shape)
        in_parallel(
            lambda start, stop: _denoise_rows(rows[start:stop], threshold, out[start:stop]),
            len(rows),
            20 * rows.size,
        )
        return slices.from_rows(out)

    def dual_norm(self, u: ArrayLike) -> float:
        """Return max |u₁ + … + uₖ|/w if u sums to zero, and infinity otherwise."""
        u = self._checked(u, "u")
        return self._running_sum(as_double(u), membership_slack(u))

    def _dual_norm(self, u: Array) -> float:
        return self._running_sum(u, membership_slack(u))

    def _running_sum(self, u: Array, slack: float) -> float:
        sums = np.abs(np.cumsum(Slices(u.shape, self.axis).to_rows(u), axis=1))
        if not (largest := float(sums.max())):
            return 0.0
        balanced = self.weight and sums[:, -1].max() <= slack * largest
        return largest / self.weight if balanced else math.inf

    def _zero_level(self, u: Array) -> float | None:
        lam = self._dual_norm(u)
        return lam if lam < math.inf else None

    def _scaled(self, factor: float) -> Penalty:
        return TV1D(factor * self.weight, axis=self.axis)

    def _merged(self, other: Penalty) -> Penalty | None:
        return with_entrywise(self, other)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return runs_face(z) if z.ndim == 1 and self.weight else None

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        self._check_shape(shape)
        return [Kinks(differences(shape, self.axis or 0), -self.weight, self.weight)]
