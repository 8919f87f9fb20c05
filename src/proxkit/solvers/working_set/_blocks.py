"""The penalty, cut into blocks of entries that enter and leave the working set together."""

from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import Array, Shape
from proxkit._core.separable import SeparableForm

# Stand-ins for the weights zero and infinity, which keep 0/0 and 0·∞ out of the arithmetic.
_TINY, _HUGE = 1e-200, 1e300

UNPENALISED = 1e60
"""A strength above this belongs to a block with no kink at zero."""


@dataclass
class LocalPenalty:
    """The penalty on the working set. Block b is entries bounds[b] to bounds[b + 1]."""

    l1: Array
    l2: Array
    positive: Array
    bounds: Array
    group_weight: Array
    grouped: bool

    @property
    def kinked(self) -> Array:
        """Mark the entries at which the objective is not smooth across zero."""
        return np.asarray((self.l1 > 0) | self.positive)

    def norms(self, x: Array) -> Array:
        return np.sqrt(np.add.reduceat(x * x, self.bounds[:-1]))

    def value(self, x: Array) -> float:
        total = self.l1 @ np.abs(x) + 0.5 * (self.l2 * x) @ x
        return float(total + self.group_weight @ self.norms(x) if self.grouped else total)


class Blocks:
    """A `SeparableForm` over the flattened x. Without groups, each entry is a block."""

    def __init__(self, form: SeparableForm, shape: Shape) -> None:
        self.form = form
        self.l1, self.l2 = _flat(form.l1, shape), _flat(form.l2, shape)
        self.count = int(np.prod(shape))
        self.labels = None if form.groups is None else np.broadcast_to(form.groups, shape).ravel()
        self._threshold = np.maximum(self.l1, _TINY)
        # With one weight and no ridge, a copy of a column adds nothing but a singular Hessian.
        is_plain = isinstance(form.l1, float) and isinstance(form.l2, float) and not form.l2
        self.ignores_copies = is_plain and form.groups is None and len(shape) == 1
        if self.labels is not None:
            self.sizes = np.bincount(self.labels, minlength=np.size(form.group_weight))
            self.count = len(self.sizes)
            self.weight = np.broadcast_to(form.group_weight, self.count)
            is_sorted = bool((self.labels[1:] >= self.labels[:-1]).all())
            self._order = None if is_sorted else np.argsort(self.labels, kind="stable")
            self._firsts = np.cumsum(self.sizes) - self.sizes
            self._has_l1 = bool(np.any(self.l1))
            self._threshold = np.maximum(self.weight, _TINY)
            if self._has_l1:
                finite = np.broadcast_to(np.where(np.isinf(self.l1), 0, self.l1), len(self.labels))
                self._threshold += self._total(finite) / np.maximum(self.sizes, 1)

    def _total(self, values: Array) -> Array:
        assert self.labels is not None
        if self._order is None and self.sizes.all():
            return np.add.reduceat(values, self._firsts)
        return np.bincount(self.labels, values, self.count)

    def strength(self, gradient: Array) -> Array:
        """Return the level below which each block would leave zero; above one it is violated.

        With both ℓ1 and group weights it is exact only at one, which is all that must be.
        """
        pull = np.maximum(-gradient, 0) if self.form.positive else np.abs(gradient)
        if self.labels is None:
            pull /= self._threshold * self.form.factor
            return np.asarray(pull)
        if not self._has_l1:
            return np.asarray(np.sqrt(self._total(pull * pull)) / self._threshold)
        beyond = np.sqrt(self._total(np.maximum(pull - self.l1, 0) ** 2))
        return np.asarray(np.nan_to_num(1 + (beyond - self.weight) / self._threshold))

    def support(self, x: Array) -> Array:
        """Mark the blocks that are not zero."""
        return np.asarray(x != 0 if self.labels is None else self._total(np.abs(x)) > 0)

    def entries(self, blocks: Array) -> Array:
        """Return the entries of some blocks, block after block."""
        if self.labels is None:
            return blocks
        sizes = self.sizes[blocks]
        ends = np.cumsum(sizes)
        places = np.arange(sizes.sum()) + np.repeat(self._firsts[blocks] - ends + sizes, sizes)
        return np.asarray(places if self._order is None else self._order[places])

    def local(self, blocks: Array, entries: Array, level: float, offsets: int) -> LocalPenalty:
        """Return `level` times the penalty on `offsets` free entries and then `entries`."""
        size = offsets + len(entries)
        l1, l2 = (
            _padded(self.l1, entries, level, offsets),
            _padded(self.l2, entries, level, offsets),
        )
        positive = np.full(size, self.form.positive)
        positive[:offsets] = False
        if self.labels is None:
            return LocalPenalty(l1, l2, positive, np.arange(size + 1), np.zeros(size), False)
        bounds = np.concatenate([np.arange(offsets + 1), offsets + np.cumsum(self.sizes[blocks])])
        return LocalPenalty(
            l1, l2, positive, bounds, _padded(self.weight, blocks, level, offsets), True
        )

    def tangent(self, weight: Array, x: Array) -> Array:
        """Return the slope of MCP or SCAD at |x|: the ℓ1 weights that touch it from above."""
        form, size = self.form, np.abs(x)
        if form.concave == "mcp":
            slope = weight - size / form.gamma
        else:
            slope = np.minimum(weight, (form.gamma * weight - size) / (form.gamma - 1))
        return np.asarray(np.clip(form.factor * slope, 0, _HUGE))


def _flat(weight: float | Array, shape: Shape) -> float | Array:
    return np.broadcast_to(weight, shape).ravel() if isinstance(weight, np.ndarray) else weight


def _padded(weight: float | Array, chosen: Array, level: float, offsets: int) -> Array:
    padded = np.zeros(offsets + len(chosen))
    if isinstance(weight, np.ndarray):
        np.minimum(level * weight[chosen], _HUGE, out=padded[offsets:])
    elif weight:
        padded[offsets:] = min(level * weight, _HUGE)
    return padded
