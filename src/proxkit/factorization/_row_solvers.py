"""The elastic net of each row of B by itself: for sparse codes, missing entries and exact answers.

A row's result never depends on the other rows, or on the number of threads.
"""

import math
import time

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel
from proxkit._core.gram_lasso import minimise_on_support, set_slopes
from proxkit._core.threads import in_parallel
from proxkit.factorization._factor_loss import CANCELLED, FactorLoss
from proxkit.factorization._hals import SETTLED

EXACT = 0
"""In place of a number of sweeps: solve to rounding error by the active-set method."""

# A slope below this share of the terms that it is summed from is rounding.
_FLAT = 1e-13

# Compiled calls cannot be interrupted, so each does about this many operations at most.
_WORK_PER_CALL = 1e9
_QUICK_SECONDS = 0.1


def solve_rows(q: FactorLoss, x: Array, l1: Array, l2: Array, positive: bool, sweeps: int) -> int:
    """Lower q(x) + Σ l1|x| + Σ (l2/2)x² in place, and count the rows an exact solve gave up on.

    The weights are k × 1 or k × m.
    """
    k, m = x.shape
    indptr = indices = np.empty(0, np.int32)
    y_rows, lists_missing, cost = np.empty((0, k)), True, k * (20.0 * sweeps or k * 20.0)
    if q.incomplete is not None and q.y is not None:
        indptr, indices = q.incomplete.pattern.indptr, q.incomplete.pattern.indices
        y_rows, lists_missing = np.ascontiguousarray(q.y.T), q.incomplete.lists_missing
        cost += k * k * len(indices) / m
    incomplete = (indptr, indices, y_rows, lists_missing)
    largest = max(2, int(_WORK_PER_CALL / cost))
    # An exact solve takes from k² to k³ operations a row, so the clock sizes its batches.
    batch = min(largest, max(2, int(_WORK_PER_CALL / 4 / k**3))) if sweeps == EXACT else largest
    unsolved = first = 0
    while first < m:

        def task(start: int, stop: int, first: int = first) -> int:
            rows = (first + start, first + stop)
            return _solve_rows(q.gram, q.cross, incomplete, x, l1, l2, positive, sweeps, rows)

        size, started = min(batch, m - first), time.perf_counter()
        unsolved += sum(in_parallel(task, size, size * cost))
        first += size
        if time.perf_counter() - started < _QUICK_SECONDS:
            batch = min(4 * batch, largest)
    return unsolved


@vector_kernel
def _solve_rows(
    gram: Array,
    cross: Array,
    incomplete: tuple[Array, Array, Array, bool],
    x: Array,
    l1s: Array,
    l2s: Array,
    positive: bool,
    sweeps: int,
    rows: tuple[int, int],
) -> int:
    k = len(x)
    indptr, indices, y_rows, lists_missing = incomplete
    hessian, cholesky, support = gram.copy(), np.empty((k, k)), np.empty(k, np.int64)
    z, target, slope, l1 = np.empty(k), np.empty(k), np.empty(k), np.empty(k)
    inverse, signs, step = np.empty(k), np.empty(k), np.empty(k)
    diagonal = np.diag(gram).copy()
    varies = len(indptr) > 0 or l2s.shape[1] > 1
    unsolved = 0
    for i in range(rows[0], rows[1]):
        if len(indptr):
            _own_gram(gram, y_rows, indices[indptr[i] : indptr[i + 1]], lists_missing, hessian)
            for j in range(k):
                diagonal[j] = hessian[j, j] if hessian[j, j] > CANCELLED * gram[j, j] else 0.0
        if varies or i == rows[0]:
            for j in range(k):
                hessian[j, j] = diagonal[j] + l2s[j, min(i, l2s.shape[1] - 1)]
                inverse[j] = 1 / hessian[j, j] if diagonal[j] > 0 else 0.0
        if l1s.shape[1] > 1 or i == rows[0]:
            for j in range(k):
                l1[j] = l1s[j, min(i, l1s.shape[1] - 1)]
        for j in range(k):
            z[j], target[j] = x[j, i], cross[j, i]
        if sweeps == EXACT:
            work = (cholesky, support, signs, step)
            unsolved += not _active_set(hessian, inverse, target, l1, positive, z, slope, work)
        else:
            set_slopes(hessian, target, z, slope)
            _descend(hessian, inverse, l1, positive, z, slope, sweeps, cholesky, support, step)
        for j in range(k):
            x[j, i] = z[j]
    return unsolved


@vector_kernel
def _own_gram(gram: Array, y_rows: Array, listed: Array, lists_missing: bool, out: Array) -> None:
    k = len(gram)
    chosen = np.empty((k, len(listed)))
    for position in range(len(listed)):
        for j in range(k):
            chosen[j, position] = y_rows[listed[position], j]
    for a in range(k):
        for b in range(a + 1):
            total = 0.0
            for position in range(len(listed)):
                total += chosen[a, position] * chosen[b, position]
            out[a, b] = out[b, a] = gram[a, b] - total if lists_missing else total


@vector_kernel
def _descend(
    hessian: Array,
    inverse: Array,
    l1: Array,
    positive: bool,
    z: Array,
    slope: Array,
    sweeps: int,
    compact: Array,
    members: Array,
    own_slope: Array,
) -> None:
    """Run coordinate descent on a compact copy of the nonzeros and the zeros that want to move."""
    size, lower = 0, 0.0 if positive else -math.inf
    for c in range(len(z)):
        members[size] = c
        size += (z[c] != 0) | (max(slope[c], -max(slope[c], lower)) > l1[c])
    # Unsigned indices spare Numba the test for negative ones.
    for a in range(size):
        j = np.uint64(members[a])
        own_slope[a] = slope[j]
        for b in range(size):
            compact[a, b] = hessian[j, np.uint64(members[b])]
    first_move = 0.0
    for sweep in range(sweeps):
        move = 0.0
        for a in range(size):
            j = np.uint64(members[a])
            linear = own_slope[a] + compact[a, a] * z[j]
            new = max((linear - min(max(linear, -l1[j]), l1[j])) * inverse[j], lower)
            change = new - z[j]
            z[j] = new
            move += compact[a, a] * change * change
            if change != 0:
                for b in range(size):
                    own_slope[b] -= change * compact[a, b]
        if sweep == 0:
            first_move = move
        if move <= SETTLED * first_move:
            break


@vector_kernel
def _active_set(
    hessian: Array,
    inverse: Array,
    target: Array,
    l1: Array,
    positive: bool,
    z: Array,
    slope: Array,
    work: tuple[Array, Array, Array, Array],
) -> bool:
    """Solve from zero, and say whether the optimality conditions hold.

    Each round admits the steepest zero, and minimises on the support.
    """
    _, support, signs, _ = work
    k, size, largest_term = len(z), 0, 0.0
    for j in range(k):
        z[j] = 0.0
        largest_term = max(largest_term, target[j] * target[j] * inverse[j])
    for _ in range(30 * k + 100):
        set_slopes(hessian, target, z, slope)
        terms, squared_residual = largest_term, 0.0
        for position in range(size):
            j = support[position]
            terms += hessian[j, j] * z[j] * z[j]
            squared_residual = max(
                squared_residual, (slope[j] - signs[j] * l1[j]) ** 2 * inverse[j]
            )
        entering, steepest = -1, 0.0
        for j in range(k):
            excess = (slope[j] if positive else abs(slope[j])) - l1[j]
            if excess > 0 and z[j] == 0 and excess * excess * inverse[j] > steepest:
                entering, steepest = j, excess * excess * inverse[j]
        if max(steepest, squared_residual) <= _FLAT**2 * (size + 1) * terms:
            return True
        factored = size
        if steepest > 4 * squared_residual:
            support[size], signs[entering] = entering, math.copysign(1.0, slope[entering])
            size += 1
        size = minimise_on_support(hessian, l1, positive, z, slope, factored, size, work)
    return False
