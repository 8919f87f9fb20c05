"""Dense copies of chosen columns, centred and scaled, in either precision."""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Table
from proxkit._core.native.dense import fill
from proxkit._core.native.kernels import inlined, linked
from proxkit._core.native.lanes import DOUBLES, load, load_doubles, prefetch, store
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._design import (
    BY_COLUMN,
    BY_ROW,
    Design,
    first_at_or_after,
    line_of,
)

LINE_OF_SINGLES = 16
"""So many single-precision numbers fill a cache line."""
_ALIASED = 256


@inlined
def padded(length: int) -> int:
    """Round a length up to whole cache lines, in either precision. Rows that are a multiple of
    `_ALIASED` numbers apart would compete for the same place in the cache."""
    rounded = (length + LINE_OF_SINGLES - 1) // LINE_OF_SINGLES * LINE_OF_SINGLES
    return rounded if rounded % _ALIASED else rounded + LINE_OF_SINGLES


@linked
def gather(
    out: Array, design: Design, features: Array, tasks: Array, roots: Table, start: int, stop: int
) -> None:
    """Write the rows `start` to `stop` of each column, times its task's `roots`, to a row of `out`.

    One row of `roots` serves all tasks. What is left of each row of `out` is set to zero.
    """
    first, length = 0, stop - start
    tasks = tasks if len(roots) > 1 else tasks[:0]
    while first < len(features) and features[first] == design.p:
        root, target = _root(roots, tasks, first)[start:], out[first]
        for i in range(length):
            target[i] = root[i]
        first += 1
    for e in range(len(features) if length < out.shape[1] else 0):
        fill(out[e][length:], 0.0)
    if design.storage == BY_COLUMN:
        _gather_columns(out, design, design.lines, features, tasks, roots, first, start, length)
    elif design.storage == BY_ROW:
        _gather_rows(out, design, design.lines, features, tasks, roots, first, start, length)
    else:
        _gather_sparse(out, design, design.values, features, tasks, roots, first, start, length)


@inlined
def _root(roots: Table, tasks: Array, e: int) -> Array:
    root: Array = roots[tasks[e] if len(tasks) else 0]
    return root


@linked
def _gather_columns(
    out: Array, design: Design, lines: Array, features: Array, tasks: Array, roots: Table,
    first: int, start: int, length: int,
) -> None:  # fmt: skip
    whole = length - length % DOUBLES
    for e in range(first, len(features)):
        source, centre = lines[line_of(design, features[e])][start:], design.centres[features[e]]
        target, root = out[e], _root(roots, tasks, e)[start:]
        # The runs are too short for the processor to foresee the next.
        upcoming = lines[line_of(design, features[min(e + 1, len(features) - 1)])][start:]
        for i in range(0, whole, DOUBLES):
            store(target, i, (load_doubles(source, i) - centre) * load(root, i))
            prefetch(upcoming, i)
        for i in range(whole, length):
            target[i] = (source[i] - centre) * root[i]


@linked
def _gather_rows(
    out: Array, design: Design, lines: Array, features: Array, tasks: Array, roots: Table,
    first: int, start: int, length: int,
) -> None:  # fmt: skip
    # So many rows at a time fill whole cache lines of `out`.
    for tile in range(0, length, LINE_OF_SINGLES):
        rows = lines[start + tile : start + min(tile + LINE_OF_SINGLES, length)]
        for e in range(first, len(features)):
            j, target, root = features[e], out[e][tile:], _root(roots, tasks, e)[start + tile :]
            centre = design.centres[j]
            for i in range(len(rows)):
                target[i] = (rows[i, j] - centre) * root[i]


@linked
def _gather_sparse(
    out: Array, design: Design, values: Array, features: Array, tasks: Array, roots: Table,
    first: int, start: int, length: int,
) -> None:  # fmt: skip
    rows = design.rows
    for e in range(first, len(features)):
        j, target, root = features[e], out[e], _root(roots, tasks, e)
        end, centre = design.starts[j + 1], design.centres[j]
        fill(target, 0.0)
        for k in range(first_at_or_after(rows, design.starts[j], end, start), end):
            if rows[k] >= start + length:
                break
            target[rows[k] - start] = (values[k] - centre) * root[rows[k]]


@linked
def copy_columns(source: Design, target: Design, features: Array, missing: Array) -> bool:
    """Make a dense copy hold these columns; say whether it had room. `missing` is for work."""
    slots, count = target.slots, 0
    for j in features:
        if slots[j] < 0:
            slots[j], missing[count], count = target.filled + count, j, count + 1
    if target.filled + count > target.room:
        return False
    parts = parts_for(source.team, tuning.COPY_SHARE * tuning.DENSE_ENTRY * source.n * count)
    fork_join(source.team, parts, _copy_share, source, target.lines, target.filled, missing[:count])
    target.filled += count
    return True


@linked
def _copy_share(
    part: int, parts: int, source: Design, out: Array, place: int, features: Array
) -> None:
    first, end = share_of(len(features), part, parts)
    own = features[first:end]
    gather(out[place + first :], source, own, own, source.ones, 0, source.n)
