"""The Hessian AᵀDA on chosen entries, from dense or sparse columns."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Indices, RowIndices, Table, Vector
from proxkit._core.native.blas import AS_IS, TRANSPOSED, UPPER, gemm, syrk
from proxkit._core.native.kernels import hot, in_precision_of, linked
from proxkit._core.native.record import Record
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.losses._row_kernels import RowKernels
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._design import (
    BY_COLUMN,
    BY_ROW,
    SPARSE,
    Design,
    cost_of_pass,
    line_of,
    weighted_inner,
)


class Curvature(Record):
    """The loss's Hessian D in the predictions at one point, and room to form AᵀDA.

    Within a task, D is diag(`roots`)². Across two tasks it is zero, or for the softmax minus the
    product of their rows of `across`. `diagonal` is the loss's own description.
    """

    loss: RowKernels
    diagonal: Table
    roots: Table
    across: Table

    scratch: Vector
    column: Vector
    row_starts: Indices
    owners: RowIndices

    def __init__(self, loss: RowKernels, tasks: int) -> None:
        n = len(loss.weights)
        super().__init__(
            loss=loss, diagonal=np.empty((tasks + loss.extra_rows, n)), roots=np.empty((tasks, n))
        )
        if loss.is_softmax:
            self.across = np.empty((tasks, n))
        if loss.couples_rows:
            self.column = np.empty(n)

    def reserve(self, doubles: int, is_sparse: int) -> None:
        """Make `scratch` hold so many numbers."""
        self.scratch = np.empty(doubles + doubles // 4)
        if is_sparse:
            self.owners = np.empty(len(self.scratch), np.uint32)
            self.row_starts = np.empty(self.roots.shape[1] + 2, np.int64)


@linked
def set_damped_curvature(
    curvature: Curvature, value: float, slope: Table, second: Table, damping: float
) -> None:
    """Take no row's curvature below `damping` times that of the parabola through the loss's value
    and slope, so that flat stretches, such as Huber's tails, give a step of finite length."""
    secant = weighted_inner(curvature.loss.weights, slope, slope) / (2 * value)
    is_damped = 0 < secant < math.inf and not curvature.loss.is_quadratic
    set_curvature(curvature, second, damping * secant if is_damped else 0.0)


@hot
def set_curvature(curvature: Curvature, second: Table, floor: float) -> None:
    """Take the loss's second derivatives, with none below `floor` times its row's weight."""
    diagonal, roots, weights = curvature.diagonal, curvature.roots, curvature.loss.weights
    tasks, n = roots.shape
    for task in range(len(diagonal)):
        source, target, least = second[task], diagonal[task], floor if task < tasks else -math.inf
        for i in range(n):
            target[i] = least * weights[i] if source[i] < least * weights[i] else source[i]
    if curvature.loss.is_softmax:
        _set_softmax_roots(diagonal, roots, curvature.across)
        return
    for task in range(tasks):
        source, target = diagonal[task], roots[task]
        for i in range(n):
            target[i] = math.sqrt(source[i])


@linked
def _set_softmax_roots(diagonal: Table, roots: Table, across: Table) -> None:
    for i in range(roots.shape[1]):
        mass = 0.0
        for task in range(len(roots)):
            mass += diagonal[task, i]
        scale = 1 / math.sqrt(mass) if mass > 0 else 0.0
        for task in range(len(roots)):
            across[task, i] = scale * diagonal[task, i]
            roots[task, i] = scale * math.sqrt(diagonal[task, i] * abs(mass - diagonal[task, i]))


@hot
def apply_curvature(second: Table, is_softmax: bool, change: Table) -> None:
    """Multiply a change in the predictions by the Hessian of which `second` is the description."""
    for i in range(change.shape[1] if is_softmax else 0):
        mass = mean = 0.0
        for task in range(len(change)):
            mass, mean = mass + second[task, i], mean + second[task, i] * change[task, i]
        for task in range(len(change)):
            change[task, i] -= mean / mass if mass > 0 else 0.0
    for task in range(len(change)):
        own, bend = change[task], second[task]
        for i in range(len(own)):
            own[i] *= bend[i]


@linked
def fill_gram(
    gram: Array, design: Design, curvature: Curvature, features: Array, tasks: Array, first: int,
    used_rows: int,
) -> None:  # fmt: skip
    """Compute the rows and columns of the Hessian from `first` on, from a sample of the rows."""
    size = len(features)
    tasks = tasks[:size]
    for e in range(first, size):
        row = gram[e]
        for f in range(e + 1):
            row[f] = 0.0
    if curvature.loss.is_softmax:
        _add_products(gram, design, curvature, features, tasks, first, used_rows, True)
        for e in range(first, size):
            for f in range(e + 1):
                gram[e, f] = 0.0 if tasks[e] == tasks[f] else -gram[e, f]
    _add_products(gram, design, curvature, features, tasks, first, used_rows, False)
    # Mirroring by tiles keeps both sides in the cache.
    for tile in range(first, size, 16):
        end = min(tile + 16, size)
        for f in range(end):
            row = gram[f]
            for e in range(max(tile, f + 1), end):
                row[e] = gram[e, f]
    if gram.itemsize == 4:
        for e in range(first, size):
            gram[e, e] *= 1 + tuning.SINGLE_RIDGE


@linked
def _add_products(
    gram: Array, design: Design, curvature: Curvature, features: Array, tasks: Array, first: int,
    used_rows: int, is_across: bool,
) -> None:  # fmt: skip
    """Add the products of scaled columns to the lower triangle: all, or those within a task."""
    roots = curvature.across if is_across else curvature.roots
    by_task = len(roots) > 1 and not is_across
    n, size, team = design.n, len(features), design.team
    if design.storage == SPARSE and not curvature.loss.couples_rows:
        work = _sort_by_row(design, design.values, curvature, features, tasks, roots)
        fork_join(
            team, parts_for(team, work * (size - first) / size), _add_sparse, gram, design,
            design.values, curvature, features, tasks, roots, first, by_task,
        )  # fmt: skip
        return
    # The rows are taken in runs that fit the cache. A sample is such runs, spread over the whole.
    runs = (used_rows - 1) // max(tuning.GATHERED // size, 256) + 1
    runs = 1 if curvature.loss.couples_rows else runs if used_rows == n else max(runs, 8)
    longest = (used_rows - 1) // runs + 1
    if len(curvature.scratch) * 8 < size * longest * gram.itemsize:
        curvature.reserve(size * longest * gram.itemsize // 8 + 1, 0)
    scratch = in_precision_of(gram, curvature.scratch)
    gather_parts = parts_for(team, 2 * tuning.DENSE_ENTRY * size * longest)
    work = tuning.BLAS_PRODUCT * size * (size - first) * longest / 2
    parts = min(team.size, parts_for(team, work))
    for run in range(runs):
        start, stop = share_of(n, run, runs)
        length = min(stop - start, longest)
        if curvature.loss.couples_rows:
            _gather_whitened(scratch, design, curvature, features)
        else:
            fork_join(
                team, gather_parts, _gather, scratch, design, design.lines, features, tasks, roots,
                start, length,
            )  # fmt: skip
        factor = (stop - start) / length
        if by_task:
            fork_join(team, parts, _add_within_tasks, gram, scratch, tasks, first, length, factor)
        else:
            fork_join(team, parts, _add_panel, gram, scratch, first, size, length, factor)


@hot
def _gather(
    part: int, parts: int, out: Array, design: Design, lines: Array, features: Array, tasks: Array,
    roots: Table, start: int, length: int,
) -> None:  # fmt: skip
    """Write a run of rows of each centred and scaled column to `out`, one after another."""
    first, end = share_of(len(features), part, parts)
    # From a design stored by row, sixteen rows at a time fill whole cache lines of `out`.
    step = 16 if design.storage == BY_ROW else length
    for tile in range(0, length, step):
        for e in range(first, end):
            j, root = features[e], roots[tasks[e]][start + tile :]
            target = out[e * length + tile : e * length + min(tile + step, length)]
            if j == design.p:
                for i in range(len(target)):
                    target[i] = root[i]
            elif design.storage == BY_COLUMN:
                source, centre = lines[line_of(design, j)][start:], design.centres[j]
                for i in range(len(target)):
                    target[i] = (source[i] - centre) * root[i]
            else:
                rows, centre = lines[start + tile :], design.centres[j]
                for i in range(len(target)):
                    target[i] = (rows[i, j] - centre) * root[i]


@linked
def _gather_whitened(out: Array, design: Design, curvature: Curvature, features: Array) -> None:
    column, loss = curvature.column, curvature.loss
    for e in range(len(features)):
        read_column(column, design, design.lines, design.values, features[e])
        loss.whiten(loss, curvature.diagonal, column)
        target = out[e * len(column) :]
        for i in range(len(column)):
            target[i] = column[i]


@linked
def read_column(out: Array, design: Design, lines: Array, values: Array, j: int) -> None:
    """Write a whole centred column to `out`."""
    if j == design.p or design.storage == SPARSE:
        for i in range(len(out)):
            out[i] = j == design.p
    if j == design.p:
        return
    centre = design.centres[j]
    if design.storage == SPARSE:
        for k in range(design.starts[j], design.starts[j + 1]):
            out[design.rows[k]] = values[k] - centre
    elif design.storage == BY_COLUMN:
        source = lines[line_of(design, j)]
        for i in range(len(out)):
            out[i] = source[i] - centre
    else:
        for i in range(len(out)):
            out[i] = lines[i, j] - centre


@linked
def _add_panel(
    part: int, parts: int, gram: Array, columns: Array, first: int, size: int, length: int,
    factor: float,
) -> None:  # fmt: skip
    """Add one of `parts` horizontal panels of equal area, by BLAS."""
    area, stride = size * size - first * first, gram.shape[1]
    start = int(math.sqrt(first * first + area * part // parts))
    count = int(math.sqrt(first * first + area * (part + 1) // parts)) - start
    if count:
        own, rows = columns[start * length :], gram[start]
        syrk(UPPER, TRANSPOSED, count, length, factor, own, length, 1.0, rows[start:], stride)
        gemm(
            TRANSPOSED, AS_IS, start, count, length, factor, columns, length, own, length, 1.0,
            rows, stride,
        )  # fmt: skip


@hot
def _add_within_tasks(
    part: int, parts: int, gram: Array, columns: Array, tasks: Array, first: int, length: int,
    factor: float,
) -> None:  # fmt: skip
    for e in range(first, len(tasks)):
        if tasks[e] % parts != part:
            continue
        own = columns[e * length : (e + 1) * length]
        for f in range(e + 1):
            if tasks[f] == tasks[e]:
                other, product = columns[f * length :], in_precision_of(gram, 0)
                for i in range(length):
                    product += own[i] * other[i]
                gram[e, f] += factor * product


@linked
def _sort_by_row(
    design: Design, values: Array, curvature: Curvature, features: Array, tasks: Array, roots: Table
) -> float:
    """Copy the scaled sparse columns row by row, and return the cost of all their products."""
    stored = int(cost_of_pass(design, features) / tuning.SPARSE_ENTRY) + 2
    if len(curvature.owners) < stored:
        curvature.reserve(stored, 1)
    ends, owners, by_row = curvature.row_starts[1:], curvature.owners, curvature.scratch
    n, starts, intercepts, pairs = design.n, design.starts, 0, 0.0
    while intercepts < len(features) and features[intercepts] == design.p:
        intercepts += 1
    curvature.row_starts[0] = ends[0] = 0
    counts = ends[1:]
    for i in range(n):
        counts[i] = intercepts
    for j in features[intercepts:]:
        for row in design.rows[starts[j] : starts[j + 1]]:
            counts[row] += 1
    for i in range(n):
        pairs += counts[i] * counts[i] / 2
        counts[i] += ends[i]
    # ends[i] now says where row i starts, and moves on to its end as the row is filled.
    for e in range(len(features)):
        j, root = features[e], roots[tasks[e]]
        if e < intercepts:
            for i in range(n):
                owners[ends[i]], by_row[ends[i]] = e, root[i]
                ends[i] += 1
            continue
        column, rows = values[starts[j] : starts[j + 1]], design.rows[starts[j] :]
        centre = design.centres[j]
        for k in range(len(column)):
            place = ends[rows[k]]
            owners[place], by_row[place] = e, (column[k] - centre) * root[rows[k]]
            ends[rows[k]] += 1
    return tuning.SPARSE_PAIR * pairs


@hot
def _add_sparse(
    part: int, parts: int, gram: Array, design: Design, values: Array, curvature: Curvature,
    features: Array, tasks: Array, roots: Table, first: int, by_task: bool,
) -> None:  # fmt: skip
    """Gustavson's method: a row of the Hessian is a sum of the rows in which its column is set."""
    row_starts, owners, by_row = curvature.row_starts, curvature.owners, curvature.scratch
    for e in range(first + part, len(features), parts):
        j, root, out = features[e], roots[tasks[e]], gram[e]
        is_ones = j == design.p
        start, stop = (0, design.n) if is_ones else (design.starts[j], design.starts[j + 1])
        for k in range(start, stop):
            row = k if is_ones else design.rows[k]
            own = root[row] * (1.0 if is_ones else values[k] - design.centres[j])
            # Owners rise along a row, and e is among them.
            place = row_starts[row]
            while True:
                other = owners[place]
                if not by_task or tasks[other] == tasks[e]:
                    out[other] += own * by_row[place]
                if other == e:
                    break
                place += 1
