"""An exact method for ½dᵀGd + qᵀd + Σ l1ᵢ|xᵢ| + Σ (l2ᵢ/2)xᵢ², with x = x₀ + d.

It takes Newton steps on the support that stop at sign changes, and keeps the Cholesky factor
RᵀR = (G + diag l2)[order, order] up to date as entries come and go.
"""

import math

import numpy as np
import scipy
from numpy.typing import DTypeLike

from proxkit._core.arrays import Array
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.compile import vector_kernel
from proxkit.solvers.working_set._blocks import LocalPenalty

# A dependent column gets this relative pivot. The step then runs along the null direction until
# an entry reaches zero, which is how a support larger than the rank is cut back.
_PIVOT, _SINGLE_PIVOT = 1e-13, 1e-6
# Gains below this share of the largest term are rounding.
_NOISE = 1e-29
# A kernel returns after about this many operations, so that Ctrl-C is answered.
_BUDGET = 5e8
# From this many missing entries on, LAPACK builds the factor faster than appending does.
_BULK = 100
# A violation within this share of the weight is rounding, as for a copy of a column in use.
_TIE = 1e-12
_FULL, _TOO_COARSE = 1, 2


@vector_kernel
def _axpy(factor: float, source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@vector_kernel
def _forward_solve(R: Array, k: int, y: Array) -> None:
    for i in range(k):
        y[i] /= R[i, i]
        _axpy(-y[i], R[i][i + 1 : k], y[i + 1 : k])


@vector_kernel
def _append(G: Array, l2: Array, R: Array, order: Array, k: int, j: int, work: Array) -> bool:
    """Add entry j as column k of R, and say whether it is independent of the others."""
    for i in range(k):
        work[i] = G[j, order[i]]
    _forward_solve(R, k, work)
    pivot = diagonal = G[j, j] + l2[j]
    for i in range(k):
        R[i, k] = work[i]
        pivot -= work[i] * work[i]
    least = diagonal * (_PIVOT if R.itemsize == 8 else _SINGLE_PIVOT)
    R[k, k] = math.sqrt(max(abs(pivot), least))
    order[k] = j
    return bool(pivot > 100 * least)


@vector_kernel
def _remove(R: Array, order: Array, k: int, gone: int, y: Array, work: Array) -> None:
    """Delete a column of R. The rotations that mend the triangle also keep Rᵀy as it was."""
    for i in range(gone + 1):
        row = R[i][gone:k]
        for c in range(len(row) - 1):
            row[c] = row[c + 1]
    for i in range(gone, k - 1):
        upper, lower = R[i][i : k - 1], R[i + 1][i + 1 : k]
        length = math.hypot(upper[0], lower[0])
        cos, sin = upper[0] / length, lower[0] / length
        for c in range(len(upper)):
            work[c] = cos * lower[c] - sin * upper[c]
            upper[c] = cos * upper[c] + sin * lower[c]
        for c in range(len(upper) - 1):
            lower[c] = work[c + 1]
        y[i], y[i + 1] = cos * y[i] + sin * y[i + 1], cos * y[i + 1] - sin * y[i]
        order[i] = order[i + 1]


@vector_kernel
def _descend(
    R: Array, order: Array, k: int, x: Array, kinked: Array, y: Array, step: Array
) -> tuple[int, bool]:
    """Take the Newton step R⁻¹y, or the part of it before an entry reaches zero and leaves."""
    for i in range(k - 1, -1, -1):
        row, later, total = R[i][i + 1 : k], step[i + 1 : k], y[i]
        for c in range(len(row)):
            total -= row[c] * later[c]
        step[i] = total / R[i, i]
    share, blocked = 1.0, -1
    for i in range(k):
        j = order[i]
        if kinked[j] and (step[i] < 0) == (x[j] > 0) and abs(x[j]) <= share * abs(step[i]):
            share, blocked = abs(x[j] / step[i]) if x[j] else 0.0, i
    for i in range(k):
        j = order[i]
        moved = x[j] + share * step[i]
        x[j] = 0.0 if i == blocked or (kinked[j] and (moved > 0) != (x[j] > 0)) else moved
        y[i] *= 1 - share
    for i in range(k - 1, -1, -1):
        if kinked[order[i]] and x[order[i]] == 0:
            _remove(R, order, k, i, y, step)
            k -= 1
    return k, blocked < 0


@vector_kernel
def _settle_levels(
    G: Array, q: Array, x: Array, levels: Array, l1: Array, l2: Array, positive: Array,
    R: Array, order: Array, k: int, values: Array,
) -> tuple[int, int, int]:  # fmt: skip
    """Minimise in place for each multiple of l1, keeping q the gradient of the quadratic.

    Returns the size of the factor, how many rows of `values` it filled within its budget, and
    `_FULL` if it stopped for lack of room in R, or `_TOO_COARSE` if for lack of precision.
    """
    m = len(x)
    y, work, before, inverse = np.empty(m + 1), np.empty(m + 1), np.empty(m), np.empty(m)
    kinked, outside = np.empty(m, np.bool_), np.empty(m, np.bool_)
    for j in range(m):
        kinked[j], outside[j] = l1[j] > 0 or positive[j], True
        inverse[j] = 1 / (G[j, j] + l2[j]) if G[j, j] + l2[j] > 0 else 0.0
    for i in range(k - 1, -1, -1):
        if kinked[order[i]] and x[order[i]] == 0:
            _remove(R, order, k, i, y, work)
            k -= 1
    for i in range(k):
        outside[order[i]] = False
    for j in range(m):
        if inverse[j] == 0:
            x[j] = 0.0
        elif outside[j] and (x[j] != 0 or not kinked[j]):
            if k == len(R):
                return k, 0, _FULL
            if not _append(G, l2, R, order, k, j, work) and R.itemsize == 4:
                return k, 0, _TOO_COARSE
            k += 1
    spent = 0.0
    for row in range(len(levels)):
        level = levels[row]
        for _ in range(20 + m):
            for j in range(m):
                before[j] = x[j]
            for i in range(k):
                j = order[i]
                y[i] = -(q[j] + l2[j] * x[j] + math.copysign(level * l1[j], x[j]))
            _forward_solve(R, k, y)
            arrived = False
            while not arrived and spent < _BUDGET:
                k, arrived = _descend(R, order, k, x, kinked, y, work)
                spent += k * k
            largest = 0.0
            for j in range(m):
                if x[j] != before[j]:
                    _axpy(x[j] - before[j], G[j], q)
            for i in range(k):
                largest = max(largest, x[order[i]] ** 2 / inverse[order[i]])
            spent += k * m
            if spent >= _BUDGET:
                return k, row, 0
            # Greedy coordinate steps choose the newcomers, so that near-copies do not all enter.
            settled = k
            while k < settled + 4 + settled // 8:
                best, best_gain = -1, _NOISE * largest
                for j in range(m):
                    excess = (-q[j] if positive[j] else abs(q[j])) - (1 + _TIE) * level * l1[j]
                    work[j] = (
                        excess * excess * inverse[j]
                        if (excess > 0) & (x[j] == 0) & kinked[j]
                        else 0.0
                    )
                for j in range(m):
                    if work[j] > best_gain:
                        best, best_gain = j, work[j]
                if best < 0:
                    break
                if k == len(R):
                    return k, row, _FULL
                x[best] = math.copysign((abs(q[best]) - level * l1[best]) * inverse[best], -q[best])
                _axpy(x[best], G[best], q)
                independent = _append(G, l2, R, order, k, best, work)
                k += 1
                spent += k * k
                if not independent:
                    if R.itemsize == 4:
                        return k - 1, row, _TOO_COARSE
                    break
            if k == settled:
                break
        for j in range(m):
            values[row, j] = x[j]
    return k, len(levels), 0


@vector_kernel
def _upper_block(G: Array, support: Array, out: Array) -> None:
    for i in range(len(support)):
        row, columns, target = G[support[i]], support[i:], out[i][i:]
        for c in range(len(columns)):
            target[c] = row[np.uintp(columns[c])]


class Factor:
    """The Cholesky factor of a Gram matrix on the support, kept from one solve to the next."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._R = np.empty((0, 0), dtype)
        self._order = np.empty(0, np.intp)
        self._l2 = np.empty(0)
        self.size = 0
        # Whether the last solve gave up, since single precision cannot tell its columns apart.
        self.is_too_coarse = False

    def renumber(self, new_places: Array) -> None:
        """Follow a pruning of the working set; a dropped entry has a negative place."""
        order = self._order[: self.size]
        order[:] = new_places[order]
        self._l2 = self._l2[new_places[: len(self._l2)] >= 0]
        if self.size and order.min() < 0:
            self.size = 0

    def cost(self, x: Array, l2: Array) -> float:
        """Estimate the operations that it takes to bring the factor to x's support."""
        support = np.count_nonzero(x)
        return support**2 * min(self._changes(x, l2), support / 8)

    def _changes(self, x: Array, l2: Array) -> int:
        if (self._l2 != l2[: len(self._l2)]).any():
            self.size = 0
        kept = np.count_nonzero(x[self._order[: self.size]])
        return int(np.count_nonzero(x) + self.size - 2 * kept)

    def minimise(self, G: Array, q: Array, x: Array, l1: Array, l2: Array, positive: Array) -> None:
        """Move x to the minimiser in place; q is the quadratic's gradient at x and follows it."""
        self._prepare(G, x, l2)
        self._settle(G, q, x, np.ones(1), l1, l2, positive)

    def _prepare(self, G: Array, x: Array, l2: Array) -> None:
        changes, support = self._changes(x, l2), int(np.count_nonzero(x))
        self._l2 = l2
        if changes >= _BULK and changes > support / 8:
            self._rebuild(G, np.flatnonzero((x != 0) & (G.diagonal()[: len(x)] > 0)), l2)

    def follow(self, G: Array, q: Array, x: Array, unit: LocalPenalty, levels: Array) -> Array:
        """Return the minimisers, a row for each level, as far as half a second or so allows."""
        if not unit.l2.any():
            self._prepare(G, x, unit.l2)
            return self._settle(G, q, x, levels, unit.l1, unit.l2, unit.positive)
        # The ridge changes with the level, and the factor with it.
        rows = []
        for level in levels[: max(1, int(20 * _BUDGET / (self.size + 100) ** 3))]:
            self.minimise(G, q, x, level * unit.l1, level * unit.l2, unit.positive)
            rows.append(x.copy())
        return np.array(rows)

    def _settle(
        self, G: Array, q: Array, x: Array, levels: Array, l1: Array, l2: Array, positive: Array
    ) -> Array:
        values, done = np.empty((len(levels), len(x))), 0
        for _ in range(30):
            self.size, count, trouble = _settle_levels(
                G, q, x, levels[done:], l1, l2, positive, self._R, self._order, self.size,
                values[done:],
            )  # fmt: skip
            done += count
            self.is_too_coarse = trouble == _TOO_COARSE
            if self.is_too_coarse:
                break
            if trouble == _FULL:
                self._reserve(min(len(G), max(128, self.size * 3 // 2, int(np.count_nonzero(x)))))
            elif done:
                return values[:done]
        return values[:done] if done else x[None].copy()

    def _reserve(self, capacity: int) -> None:
        R = np.empty((capacity, capacity), self._R.dtype)
        order, k = np.empty(capacity, np.intp), self.size
        R[:k, :k], order[:k] = self._R[:k, :k], self._order[:k]
        self._R, self._order = R, order

    def _rebuild(self, G: Array, support: Array, l2: Array) -> None:
        self.size, k = 0, len(support)
        if k > len(self._R):
            self._reserve(min(len(G), k + k // 4))
        block = np.empty((k, k), G.dtype)
        _upper_block(G, support, block)
        ridge = 10 * _PIVOT if G.itemsize == 8 else 0
        block[np.diag_indices(k)] = (block.diagonal() + l2[support]) * (1 + ridge)
        # Column-major, the lower factor of LAPACK is the upper one here.
        cholesky = scipy.linalg.get_lapack_funcs("potrf", (block,))
        with single_threaded_blas():
            lower, failed_at = cholesky(block.T, lower=1, clean=0, overwrite_a=1)
        # The kernel appends whatever comes after a dependent column.
        k = failed_at - 1 if failed_at else k
        if G.itemsize == 4:
            is_weak = lower.diagonal()[:k] ** 2 < 100 * _SINGLE_PIVOT * G.diagonal()[support[:k]]
            k = int(is_weak.argmax()) if is_weak.any() else k
        self.size = k
        self._R[:k, :k], self._order[:k] = lower.T[:k, :k], support[:k]
