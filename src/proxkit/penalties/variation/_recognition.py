"""Recognising total variation in a term h(Kx), however the user wrote it."""

from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Shape, Weight
from proxkit._core.operator import Operator
from proxkit._core.penalty import Penalty
from proxkit.operators._gradient import differenced_axes
from proxkit.penalties._elastic import L1
from proxkit.penalties._group import L21, GroupL1
from proxkit.penalties.variation._grid import Grid
from proxkit.sets._groups import Axis
from proxkit.sets._l1 import GroupL1Ball, L1Ball


class Variation(NamedTuple):
    """Σ wᵢ‖(Dx)ᵢ‖, or with a `radius` the constraint that this sum is at most that."""

    grid: Grid
    weight: Weight
    """A number, or an array of x's shape with one entry along the channels."""

    radius: float | None


def as_variation(
    h: Penalty, K: Operator | None, shape: Shape, is_complex: bool
) -> Variation | None:
    """Return h(Kx) in the form that the fused kernels take, if it has one."""
    axes, norms = differenced_axes(K), _summed_norms(h)
    if axes is None or norms is None:
        return None
    along, weight, radius = norms
    field = (len(axes), *shape)
    grouped = {axis % len(field) for axis in along}
    channels = [axis - 1 for axis in grouped if axis]
    if len(channels) > 1 or set(channels) & set(axes) or not np.isfinite(weight).all():
        return None
    if isinstance(weight, np.ndarray):
        kept = [1 if axis in grouped else size for axis, size in enumerate(field)]
        weights = weight.reshape(kept) if grouped else np.broadcast_to(weight, field)
        if (weights != weights[0]).any():
            return None
        weight = weights[0]
    grid = Grid(shape, axes, channels[0] if channels else None, 0 in grouped, is_complex)
    return Variation(grid, weight, radius)


def _summed_norms(h: Penalty) -> tuple[tuple[int, ...], Weight, float | None] | None:
    """Return the axes along which h takes Euclidean norms, their weights, and a ball's radius."""
    if getattr(h, "positive", False):
        return None
    if type(h) is L1:
        return (), h.weight, None
    if type(h) is L1Ball and h.axis is None:
        return (), h.weights, h.radius
    if (type(h) is L21 or type(h) is GroupL1) and isinstance(h._groups, Axis) and h._groups.axes:
        return h._groups.axes, h.weight, None
    if type(h) is GroupL1Ball and isinstance(h.groups, Axis) and h.groups.axes:
        return h.groups.axes, h.weights, h.radius
    return None
