"""The dense working columns, packed for sweeps.

Sweeps run at the speed of memory, and need the Hessian only roughly. So each centred column is
kept as 16-bit multiples of its own unit, unless steps have shown that they need double precision.
"""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Flags, Indices, PackedTable, Vector, aligned_empty
from proxkit._core.native.dense import copy
from proxkit._core.native.kernels import as_table, hot, inlined, linked
from proxkit._core.native.record import Record
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._copies import gather
from proxkit.solvers.working_set._design import BY_ROW, Design
from proxkit.solvers.working_set._survey import UNDERFLOW

_LEVELS = 32767
# Lines are padded to whole pairs of vectors.
_PADDING = 32


class PackedColumns(Record):
    """Feature j is `units[slots[j]]` times `lines[slots[j]]`, or else its slot is −1."""

    lines: PackedTable
    units: Vector
    slots: Indices
    owners: Indices  # The feature in each slot, or −1.
    is_wanted: Flags  # By slot, for work.
    scratch: Vector

    def reserve(self, design: Design, count: int, likely: int, is_double: bool) -> None:
        """Make room for `count` columns, and towards the most that are `likely`."""
        # A working set grows quickly at first, and room that is never used costs no time.
        room = min(max(2 * count, min(tuning.PACKED_ROOM * count, likely)), design.p + 1)
        length = -(-design.n // _PADDING) * _PADDING
        self.lines = aligned_empty(room * length, "f8" if is_double else "i2").reshape(room, length)
        self.units, self.owners = np.ones(room), np.full(room, -1)
        self.slots, self.is_wanted = np.full(design.p + 1, -1), np.zeros(room, bool)
        together = tuning.TILE_COLUMNS if design.storage == BY_ROW else 1
        self.scratch = aligned_empty(min(design.team.size, 2) * together * length, "f8")


@linked
def pack_columns(source: Design, packed: PackedColumns, features: Array, missing: Array) -> bool:
    """Make it hold these columns; say whether it had room. `missing` is for work."""
    slots, owners, count, slot = packed.slots, packed.owners, 0, 0
    is_wanted = packed.is_wanted
    for j in features:
        if slots[j] >= 0:
            is_wanted[slots[j]] = True
    for place in range(len(owners)):
        if owners[place] >= 0 and not is_wanted[place]:
            slots[owners[place]], owners[place] = -1, -1
        is_wanted[place] = False
    for j in features:
        if slots[j] < 0:
            while slot < len(owners) and owners[slot] >= 0:
                slot += 1
            if slot == len(owners):
                return False
            slots[j], owners[slot], missing[count], count = slot, j, j, count + 1
    cost = tuning.COPY_SHARE * tuning.DENSE_ENTRY * source.n * count
    parts = min(2, parts_for(source.team, cost))
    fork_join(source.team, parts, _pack_share, source, packed, packed.lines, missing[:count])
    return True


@linked
def _pack_share(
    part: int, parts: int, source: Design, packed: PackedColumns, lines: Array, features: Array
) -> None:
    first, end = share_of(len(features), part, parts)
    length = lines.shape[1]
    together = len(packed.scratch) // (min(source.team.size, 2) * length)
    for start in range(first, end, together):
        own = features[start : min(start + together, end)]
        tile = as_table(packed.scratch[part * together * length :], len(own), length)
        gather(tile, source, own, own, source.ones, 0, source.n)
        for e in range(len(own)):
            slot = packed.slots[own[e]]
            if lines.itemsize == 8:
                copy(tile[e], lines[slot], length)
            else:
                packed.units[slot] = _round(tile[e], lines[slot])


@hot
def _round(column: Vector, out: Array) -> float:
    """Write a column in 16 bits, and return its unit."""
    # Magnitudes are ordered as their bits are, and a maximum of integers vectorises.
    largest = 0
    for i in range(len(column)):
        largest = max(largest, int(np.float64(abs(column[i])).view(np.int64)))
    unit = float(np.int64(largest).view(np.float64)) / _LEVELS
    inverse = 1 / unit if unit > UNDERFLOW else 0.0
    for i in range(len(column)):
        out[i] = np.int32(np.rint(_times(column[i], inverse)))
    return unit


@inlined
def _times(value: float, inverse: float) -> float:
    """In a caller that reorders its arithmetic, this product would become a division."""
    return value * inverse
