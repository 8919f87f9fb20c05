"""Dense copies of the working columns, in either precision."""

from proxkit._core.arrays import Array
from proxkit._core.native.kernels import hot, linked
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._design import BY_ROW, Design, line_of


@linked
def copy_columns(source: Design, copy: Design, features: Array, missing: Array) -> bool:
    """Make a dense copy hold these columns, centred; say whether it had room. `missing` is work."""
    slots, count = copy.slots, 0
    for j in features:
        if slots[j] < 0:
            slots[j], missing[count], count = copy.filled + count, j, count + 1
    if copy.filled + count > _room(copy.lines):
        return False
    parts = parts_for(source.team, 3 * tuning.DENSE_ENTRY * source.n * count)
    fork_join(source.team, parts, _copy, source, source.lines, copy, copy.lines, missing[:count])
    copy.filled += count
    return True


@linked
def _room(lines: Array) -> int:
    return len(lines)


@hot
def _copy(
    part: int, parts: int, source: Design, lines: Array, copy: Design, out: Array, features: Array
) -> None:
    first, end = share_of(len(features), part, parts)
    # From a design stored by row, sixteen rows at a time fill whole cache lines of `out`.
    step = 16 if source.storage == BY_ROW else source.n
    for tile in range(0, source.n, step):
        for j in features[first:end]:
            target = out[copy.slots[j]][tile : tile + step]
            if j == source.p:
                for i in range(len(target)):
                    target[i] = 1
            elif source.storage == BY_ROW:
                rows, centre = lines[tile:], source.centres[j]
                for i in range(len(target)):
                    target[i] = rows[i, j] - centre
            else:
                column, centre = lines[line_of(source, j)], source.centres[j]
                for i in range(len(target)):
                    target[i] = column[i] - centre
