"""Different penalties on different parts of x."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import as_floating, check_number, check_unmasked
from proxkit._core.dual import critical_lambda, feasible_scalings, free_entries
from proxkit._core.penalty import (
    Penalty,
    Set,
    at_lambda,
    has_iterative_prox,
    has_value,
    is_entrywise,
    is_indicator,
)
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_form, selection
from proxkit._core.term import offers
from proxkit.penalties._ball import ProxBall


def _check_block(block: Any, number: int) -> tuple[Any, Penalty]:
    pair = tuple(block) if isinstance(block, tuple | list) else ()
    if len(pair) != 2 or isinstance(pair[0], Penalty) == isinstance(pair[1], Penalty):
        raise ValueError(f"blocks[{number}] must pair an index with a penalty, but is {block!r}")
    index, g = pair[::-1] if isinstance(pair[0], Penalty) else pair
    check_unmasked(index, f"the index of blocks[{number}]")
    return (np.array(index) if isinstance(index, list | range | np.ndarray) else index), g


def _least_length(indices: list[Any]) -> int | None:
    """Return a length at which indices along the first axis show any overlap, if there is one."""
    marks: list[int] = []
    for index in indices:
        if isinstance(index, slice):
            marks += [end for end in (index.start, index.stop, index.step) if end is not None]
        elif not isinstance(index, tuple) and np.asarray(index).dtype.kind in "iu":
            marks += [np.min(index), np.max(index)] if np.size(index) else []
        else:
            return None
    return (
        max(marks, default=0) + 1
        if min(marks, default=0) >= 0 and max(marks, default=0) < 1e7
        else None
    )


class Separable(Penalty, HasPiecewiseForm):
    """The sum g(x) = Σ gₖ(x[indexₖ]) over disjoint parts of x.

    Parameters
    ----------
    blocks : list of (index, Penalty)
        Each index is anything that NumPy takes, such as ``slice(0, 3)``, ``[4, 7]``, a mask or
        ``np.s_[:, 0]``; a pair may come in either order. Entries in no block are free.
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        self.blocks = tuple(_check_block(block, number) for number, block in enumerate(blocks))
        if not self.blocks:
            raise ValueError("blocks is empty")
        terms = [g for _, g in self.blocks]
        self.convex = all(g.convex for g in terms)
        self._iterative = any(has_iterative_prox(g) for g in terms)
        self._has_value = all(has_value(g) for g in terms)
        self._entrywise = all(is_entrywise(g) for g in terms)
        self._indicator = all(is_indicator(g) for g in terms)
        self._last: Array | None = None
        indices = [index for index, _ in self.blocks]
        masks = [i.shape for i in indices if isinstance(i, np.ndarray) and i.dtype == bool]
        if masks and not any(isinstance(index, tuple) for index in indices):
            self._left_out(max(masks, key=len))
        elif (length := _least_length(indices)) is not None:
            self._left_out((length,))

    def _left_out(self, shape: Shape) -> Array:
        """Check the blocks against a shape, and mark the entries that are in none."""
        last = self._last
        if last is not None and last.shape == shape:
            return last
        counts = np.zeros(shape, int)
        for number, (index, _) in enumerate(self.blocks):
            try:
                np.add.at(counts, index, 1)
            except IndexError as error:
                raise ValueError(f"blocks[{number}] does not fit shape {shape}: {error}") from None
        if counts.max() > 1:
            where = ", ".join(map(str, np.argwhere(counts > 1)[0]))
            raise ValueError(f"blocks overlap at index {where}; add the penalties instead")
        self._last = left_out = np.asarray(counts == 0)
        return left_out

    def _checked(self, x: ArrayLike, name: str) -> Array:
        x = as_floating(x, name)
        self._left_out(x.shape)
        return x

    def _parts(self, x: Array) -> list[tuple[Penalty, Array]]:
        return [(g, np.atleast_1d(x[index])) for index, g in self.blocks]

    def __call__(self, x: ArrayLike) -> float:
        """Return the sum of the blocks' values."""
        return sum(g(part) for g, part in self._parts(self._checked(x, "x")))

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return v with each block's prox applied to its part."""
        v, step = self._checked(v, "v"), check_number(step, "step", at_least=0)
        x = v.copy()
        for index, g in self.blocks:
            part = v[index]
            x[index] = np.reshape(g.prox(np.atleast_1d(part), step), np.shape(part))
        return x

    def _touches_free(self, u: Array) -> bool:
        return bool(u[self._left_out(u.shape)].any())

    def conjugate(self, u: ArrayLike) -> float:
        """Return the sum of the blocks' conjugates."""
        u = self._checked(u, "u")
        total = sum(g.conjugate(part) for g, part in self._parts(u))
        return math.inf if self._touches_free(u) else total

    def dual_norm(self, u: ArrayLike) -> float:
        """Return the largest of the blocks' dual norms."""
        u = self._checked(u, "u")
        largest = max(g.dual_norm(part) for g, part in self._parts(u))
        return math.inf if self._touches_free(u) else largest

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}, when every block is a norm."""
        if not self._offers("ball"):
            self._lacks("ball")
        return ProxBall(self, radius, bounded=False)

    def _offers(self, method: str) -> bool:
        if method == "ball":
            return self._offers("prox") and self._offers("dual_norm")
        return super()._offers(method) and all(offers(g, method) for _, g in self.blocks)

    def _scaled(self, factor: float) -> Penalty:
        return Separable((index, factor * g) for index, g in self.blocks)

    def _at_level(self, lam: float) -> Penalty:
        return Separable((index, at_lambda(g, lam)) for index, g in self.blocks)

    def _zero_level(self, u: Array) -> float | None:
        lambdas = [critical_lambda(g, part) for g, part in self._parts(u)]
        known = [lam for lam in lambdas if lam is not None]
        return max(known) if len(known) == len(lambdas) else None

    def _free(self, x: Array) -> Array | None:
        free = self._left_out(x.shape).copy()
        for (index, _), (g, part) in zip(self.blocks, self._parts(x), strict=True):
            if (inside := free_entries(g, part)) is not None:
                free[index] = inside.reshape(np.shape(x[index]))
        return free if free.any() else None

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        parts = self._parts(u)
        scalings = [[c for c in feasible_scalings(g, part) if c[1] < math.inf] for g, part in parts]
        if self._touches_free(u) or not all(scalings):
            return []
        most = min(max(scale for scale, _ in own) for own in scalings)
        least = min(scale for own in scalings for scale, _ in own)
        return [
            (s, sum(_bound(*part, own, s) for part, own in zip(parts, scalings, strict=True)))
            for s in {most, least}
        ]

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        size, blocks = self._left_out(shape).size, []
        for g, part in self._parts(np.arange(size).reshape(shape)):
            if (form := piecewise_form(g, part.shape)) is None:
                return None
            blocks += [block.composed(selection(part.ravel(), size)) for block in form]
        return blocks


def _bound(g: Penalty, u: Array, scalings: list[tuple[float, float]], scale: float) -> float:
    """Return an upper bound on g*(scale·u), since all blocks must share one scale."""
    if exact := [value for s, value in scalings if s == scale]:
        return min(exact)
    # Between zero and a larger scale, the conjugate is below its chord.
    at_zero = min((value for _, value in feasible_scalings(g, np.zeros_like(u))), default=math.inf)
    chords = (scale / s * value + (1 - scale / s) * at_zero for s, value in scalings if s > scale)
    direct = (value for s, value in feasible_scalings(g, scale * u) if s == 1)
    return min(*chords, *direct, math.inf)
