"""Which blocks a round works on, and at which multiple of the penalty."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit.solvers.working_set._blocks import UNPENALISED, Blocks
from proxkit.solvers.working_set._workspace import Workspace

# The level falls at least by this factor a round, which keeps the working set near the final
# support. MCP and SCAD go more slowly, since the way down decides which minimum is found.
_SHRINK, _CONCAVE_SHRINK = 0.25, 0.6
# A sampled Hessian leaves about this share of the error, and less while the support is small.
_SAMPLED_SHRINK = 0.1
# A last hop shorter than this is not worth a round.
_LAST_HOP = 1.3
# Blocks this close to leaving zero come along, to spare a round.
_NEAR_IF_TALL, _NEAR, _NEAREST = 0.8, 0.9, 0.98


class Selector:
    """Continuation and the working set, from one round to the next.

    `level` is the multiple of the penalty that has been reached. `missed` is how many violated
    blocks the last working set turned out to lack, as a share of the support.
    """

    def __init__(self, layout: Blocks, space: Workspace, continuation: bool) -> None:
        self._layout, self._space = layout, space
        self.level = math.inf if continuation else 1.0
        self.missed = math.inf

    def advance(self, x: Array, gradient: Array) -> None:
        """Lower the level, and put the support and the strongest other blocks to work."""
        layout, space = self._layout, self._space
        wanted, strength = layout.support(x), layout.strength(gradient)
        if not layout.form.concave and space.takes_all(len(x)):
            self.level, self.missed = 1.0, 0.0
            space.update(layout, wanted | (strength > 0))
            return
        held = int(np.count_nonzero(wanted))
        strength[wanted] = 0
        if space.copies is not None:
            strength[space.copies] = 0
        room = max(space.least_room() * layout.count // len(x), 10, 2 * held)
        top = float(strength.max())
        if top > UNPENALISED:
            room += 0 if layout.form.positive else int(np.count_nonzero(strength > UNPENALISED))
            top = float(strength.max(initial=0, where=strength < UNPENALISED))
        sampling = space.samples_on_the_way_down()
        shrink = (
            _CONCAVE_SHRINK if layout.form.concave else _SAMPLED_SHRINK if sampling else _SHRINK
        )
        level = shrink * min(self.level, top, 1e12)
        nearness = _NEAR_IF_TALL if space.is_tall else _NEAR
        near = strongest(strength, nearness * max(level, 1), room)
        if level > 1 and len(near) < room and not (layout.form.concave or sampling):
            # The level falls further, for as long as all that it brings in fits.
            near = strongest(strength, nearness, room)
            level = min(level, strength[near].min()) if len(near) == room else 1.0
        if space.copies is None and layout.ignores_copies and _has_ties(strength[near]):
            near = near[~np.isin(near, space.find_copies(layout.form.positive))]
        self.level = level if level > _LAST_HOP else 1.0
        pull = strength[near] / self.level
        # While many blocks are still to be found, more rounds will follow in any case.
        is_early = np.count_nonzero(pull > 1) > 0.3 * held > 50
        cutoff = 1.0 if is_early else min(max(3 - 2 * top / self.level, nearness), _NEAREST)
        outside = np.ones(layout.count, bool)
        outside[space.blocks] = False
        self.missed = np.count_nonzero(outside[near] & (pull > 1)) / (held + 1)
        wanted[near[pull > cutoff]] = True
        space.is_descending = sampling and bool(self.level > 1 or self.missed > 0.3)
        if space.is_descending and 2 * np.count_nonzero(wanted) > layout.count:
            wanted |= strength > 0  # Going back to the sample for the rest would cost more.
        space.update(layout, wanted)


def _has_ties(strength: Array) -> bool:
    """Say whether enough columns look like copies of others to be worth a pass to make sure."""
    return len(strength) > 100 and int(np.count_nonzero(np.diff(np.sort(strength)) == 0)) > 10


def strongest(strength: Array, threshold: float, most: int) -> Array:
    """Return the blocks above the threshold, but no more than the strongest `most`."""
    found = np.flatnonzero(strength > threshold)
    return found if len(found) <= most else found[np.argpartition(strength[found], -most)[-most:]]
