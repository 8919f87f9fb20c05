"""The penalty on all of x, cut into blocks that enter and leave the working set together."""

import math
from functools import lru_cache

import numpy as np

from proxkit._core.arrays import Array, Shape, read_only
from proxkit._core.native.arrays import Indices, Vector
from proxkit._core.native.kernels import inlined, linked
from proxkit._core.native.record import Record
from proxkit._core.separable import SeparableForm

CONVEX, MCP, SCAD = range(3)

NO_KINK = 1e-200
"""Stands for a weight of zero, so that blocks without a kink can still be ranked by their pull."""
UNPENALISED = 1e60
"""A strength this far above λ belongs to a block without a kink."""


class Blocks(Record):
    """The penalty at λ = 1, on the flattened x. A vector of length one holds for all.

    With groups, block b has the entries members[starts[b]:starts[b + 1]]; without, it is entry b.
    """

    tasks: int
    size: int
    count: int
    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector

    is_grouped: bool
    starts: Indices
    members: Indices
    weight: Vector
    largest: int

    concavity: int
    gamma: float
    factor: float

    def __init__(self, form: SeparableForm, shape: Shape) -> None:
        size = math.prod(shape)
        super().__init__(
            tasks=size // shape[0], size=size, count=size, largest=1, factor=form.factor,
            l1=_flat(form.l1, shape), l2=_flat(form.l2, shape),
            lower=_flat(form.floor, shape), upper=_flat(form.upper, shape),
        )  # fmt: skip
        if form.concave:
            self.concavity, self.gamma = MCP if form.concave == "mcp" else SCAD, form.gamma
        if form.groups is not None:
            self._group(np.asarray(form.groups), form.group_weight, shape)

    def _group(self, groups: Array, weight: float | Array, shape: Shape) -> None:
        labels = np.broadcast_to(groups, shape).reshape(shape[0], -1)[:, 0]
        sizes = np.bincount(labels, minlength=np.size(weight))
        features = np.argsort(labels, kind="stable")
        self.members = (features[:, None] * self.tasks + np.arange(self.tasks)).ravel()
        weights, sizes = np.broadcast_to(weight, len(sizes))[sizes > 0], sizes[sizes > 0]
        # A group of weight zero ties nothing together, so each of its entries is a block.
        pieces = np.where(weights > 0, 1, sizes * self.tasks)
        sizes = np.repeat(sizes * self.tasks // pieces, pieces)
        self.weight, self.starts = np.repeat(weights, pieces), np.append(0, np.cumsum(sizes))
        self.is_grouped, self.count, self.largest = True, len(sizes), sizes.max()


def residual_step(penalty: SeparableForm, step: float) -> float:
    """Shorten a step until MCP's or SCAD's prox is continuous, so it fixes stationary points."""
    step = float(step) if 0 < step < math.inf else 1.0
    if not penalty.concave:
        return step
    return min(step, 0.5 * (penalty.gamma - (penalty.concave == "scad")) / penalty.factor)


def _flat(values: float | Array, shape: Shape) -> Array:
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(np.broadcast_to(values, shape), np.float64).ravel()
    return _constant(values)


@lru_cache(maxsize=16)
def _constant(value: float) -> Array:
    """Most are zero or infinite, and to a small solve each new array counts."""
    return read_only(np.array([value], np.float64))


@inlined
def at(values: Vector, index: int) -> float:
    return float(values[index if len(values) > 1 else 0])


@inlined
def span(blocks: Blocks, block: int) -> tuple[int, int]:
    """Return the places of a block's entries, for `member`."""
    if blocks.is_grouped:
        return blocks.starts[block], blocks.starts[block + 1]
    return block, block + 1


@inlined
def member(blocks: Blocks, place: int) -> int:
    return int(blocks.members[place]) if blocks.is_grouped else place


@inlined
def pull_at_zero(gradient: float, lower: float, upper: float) -> float:
    """Return how hard a gradient pulls an entry away from zero, where its bounds let it go."""
    is_blocked = upper <= 0 if gradient < 0 else lower >= 0
    return 0.0 if is_blocked else abs(gradient)


@linked
def group_strength(pulls: Vector, l1: Vector, weight: float) -> float:
    """Return the λ below which a group leaves zero: the root of ‖(pulls − λ·l1)₊‖ = λ·weight.

    The difference is convex and falls, so Newton's method climbs to the root from zero.
    """
    lam = 0.0
    while True:
        squares, slope = 0.0, 0.0
        for i in range(len(pulls)):
            beyond = pulls[i] - lam * l1[i]
            if beyond > 0:
                squares, slope = squares + beyond * beyond, slope + beyond * l1[i]
        if squares == 0:
            return lam
        length = math.sqrt(squares)
        step = (length - lam * weight) / (weight + slope / length)
        if not (lam + step > lam and slope > 0):
            return lam + step
        lam += step


@linked
def measure_strengths(
    blocks: Blocks, chosen: Array, gradient: Vector, strength: Vector, work: Array
) -> None:
    """Set the strength of chosen blocks: the λ below which each leaves zero."""
    l1, lower, upper = blocks.l1, blocks.lower, blocks.upper
    if not blocks.is_grouped:
        factor = blocks.factor
        for e in chosen:
            pull = pull_at_zero(gradient[e], at(lower, e), at(upper, e))
            strength[e] = pull / (factor * at(l1, e) if at(l1, e) > 0 else NO_KINK)
        return
    _measure_groups(blocks, chosen, gradient, strength, work)


@linked
def _measure_groups(
    blocks: Blocks, chosen: Array, gradient: Vector, strength: Vector, work: Array
) -> None:
    l1, lower, upper, pulls, kinks = blocks.l1, blocks.lower, blocks.upper, work[0], work[1]
    is_plain = len(l1) == 1 and l1[0] == 0 and lower[0] < 0
    for block in chosen:
        first, end = blocks.starts[block], blocks.starts[block + 1]
        if is_plain and 0 < blocks.weight[block] < math.inf:
            squares = 0.0
            for e in blocks.members[first:end]:
                squares += gradient[e] * gradient[e]
            strength[block] = math.sqrt(squares) / blocks.weight[block]
            continue
        for i in range(end - first):
            e = blocks.members[first + i]
            pulls[i] = pull_at_zero(gradient[e], at(lower, e), at(upper, e))
            kinks[i] = at(l1, e)
            if kinks[i] == math.inf:
                pulls[i] = kinks[i] = 0.0
        weight = blocks.weight[block] if blocks.weight[block] > 0 else NO_KINK
        is_excluded, own = weight == math.inf, pulls[: end - first]
        strength[block] = 0.0 if is_excluded else group_strength(own, kinks, weight)
