"""The nearest point of an intersection, and the proof that there is none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, as_double, inner, norm
from proxkit._core.checks import check_integer, check_number
from proxkit._core.inexact import current_prox_log, report_miss
from proxkit._core.penalty import (
    HasSplitting,
    Penalty,
    SplitTerms,
    is_indicator,
    membership_slack,
    split_terms,
    unmerged,
)
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_sum
from proxkit._core.term import offers, shape_of
from proxkit.sets._base import CheckedSet, complex_result_message

_STRIDE = 4.0
_LOOSE = 1e-6


def check_sets(sets: Sequence[Any]) -> Shape | None:
    """Refuse anything but sets with projections, and return the shape that they fix."""
    if not sets:
        raise ValueError("sets is empty: give at least one")
    for number, member in enumerate(sets):
        if not (isinstance(member, Penalty) and is_indicator(member)):
            raise ValueError(f"sets[{number}] must be a pk.Set, but is {member!r}")
        if not offers(member, "prox"):
            raise ValueError(f"sets[{number}] has no projection: it is {member!r}")
    shapes = {shape for member in sets if (shape := shape_of(member)) is not None}
    if len(shapes) > 1:
        raise ValueError(f"the sets disagree on the shape of x: {sorted(shapes)}")
    return shapes.pop() if shapes else None


def distances(sets: Sequence[Penalty], x: Array) -> list[float]:
    """Return the distance from x to each set."""
    return [norm(member.prox(x) - x) for member in sets]


def cycle(sets: Sequence[Penalty], x: Array) -> tuple[Array, float]:
    """Project on each set in turn; return the point and the root sum of squares of the hops."""
    hops = []
    for member in sets:
        x, previous = member.prox(x), x
        hops.append(norm(x - previous))
    return x, math.hypot(*hops)


def proves_disjoint(hops: float, move: float, size: float) -> bool:
    """Say whether projections that hop far, yet move a point of this size little, cannot agree.

    Each projection on a convex set brings x closer to every common point, so that none lies
    within hops²/(2·move). A million times the size of x counts as nowhere.
    """
    if hops <= 1e-7 * size:
        return False
    return move <= 4 * EPS * size or move / hops < 5e-7 * (hops / (size + hops))


def disjoint_message(separation: float) -> str:
    """Word the finding of `proves_disjoint`."""
    return f"the sets do not meet (projections on them stay {separation:.3g} apart)"


class Intersection(CheckedSet, HasSplitting, HasPiecewiseForm):
    """The points that are in all of the sets. Dykstra's method finds the nearest one.

    With a nonconvex set among them it finds a common point that need not be the nearest.
    `project` raises a `ValueError` for convex sets that do not meet, and a solve ends `infeasible`.

    Parameters
    ----------
    *sets : Set
        Sets with projections.
    tol : float, default 1e-12
        How far the projections on the sets may disagree, relative to the size of the point.
    max_iter : int, default 20000
        The most cycles. Reaching it emits a `ConvergenceWarning`, and denies a solve its success.
    """

    _iterative = True

    def __init__(self, *sets: Penalty, tol: float = 1e-12, max_iter: int = 20_000) -> None:
        self._shape = check_sets(sets)
        self.sets = sets
        self.tol = check_number(tol, "tol", at_least=0)
        self.max_iter = check_integer(max_iter, "max_iter", at_least=1)
        self.convex = all(member.convex for member in sets)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in every set, to within `tol` and the rounding of its dtype."""
        x = self._checked(x, "x")
        slack = max(membership_slack(x), 4 * len(self.sets) * self.tol)
        return bool(np.max(distances(self.sets, as_double(x))) <= slack * norm(x))

    def _unmerged(self) -> list[Penalty]:
        return [part for member in self.sets for part in unmerged(member)]

    def _split_terms(self, shape: Shape) -> SplitTerms:
        return [piece for member in self.sets for piece in split_terms(member, shape)]

    def _project(self, v: Array) -> Array:
        prox_log = current_prox_log()
        tol = self.tol if prox_log is None else min(self.tol, 1e-3 * prox_log.tol)
        x, corrections, zero = v, self._approach(v), np.zeros_like(v)
        # The tolerance is relative to the start, so a much smaller x needs another pass.
        for _ in range(16):
            start, (x, _, settled) = x, self._dykstra(x, corrections, tol)
            if not settled or norm(start) <= 2 * norm(x):
                break
            if norm(x) <= 256 * EPS * norm(v) and self.contains(zero):
                return zero
            corrections = np.zeros_like(corrections)
        return x

    def _approach(self, v: Array) -> Array:
        """Return the first corrections, which are zero unless v is far from the sets.

        From afar Dykstra's method crawls, so it projects points ever closer to v instead, and
        scales the corrections from each to the next.
        """
        corrections = np.zeros((len(self.sets), *v.shape), v.dtype)
        x = cycle(self.sets, v)[0]
        distance = _STRIDE * max(norm(x), *distances(self.sets, x))
        while self.convex and 0 < _STRIDE * distance < norm(v - x):
            nearer = x + (v - x) * (distance / norm(v - x))
            loose = _LOOSE * max(norm(x) / distance, 1e-8)
            x, corrections, settled = self._dykstra(nearer, corrections, loose)
            if not settled:
                break
            distance *= _STRIDE
            growth = (
                _STRIDE if _STRIDE * distance < norm(v - x) else _STRIDE * norm(v - x) / distance
            )
            corrections = growth * corrections
        return corrections

    def _dykstra(self, v: Array, corrections: Array, tol: float) -> tuple[Array, Array, bool]:
        """Ascend the dual one correction at a time, with momentum that restarts."""
        ahead, tol = corrections, max(tol, 16 * EPS)
        probe, age, least = v, 0, math.inf
        for nit in range(self.max_iter):
            x, updated = v - ahead.sum(axis=0), []
            for member, correction in zip(self.sets, ahead, strict=True):
                shifted = x + correction
                x = member.prox(shifted)
                updated.append(shifted - x)
            if x.dtype != v.dtype:
                raise ValueError(complex_result_message(self))
            corrections, previous = np.array(updated), corrections
            # Only the corrections tell convergence: x itself can rest for many cycles.
            change = norm(corrections - ahead)
            size = max(norm(x), min(norm(v), 1e8 * norm(x)))
            if change <= max(tol * size, 16 * EPS * norm(v)):
                return x, corrections, True
            if self.convex and nit % 8 == 7:
                probe, start = cycle(self.sets, probe)[0], probe
                if self._found_disjoint(start, probe):
                    return x, corrections, False
            least = min(least, change)
            uphill = inner(corrections - ahead, corrections - previous) < 0
            age = 0 if uphill or change > 2 * least or not self.convex else age + 1
            least = least if age else change
            ahead = corrections + (corrections - previous) * (age / (age + 3))
        report_miss(
            f"Dykstra's method reached max_iter={self.max_iter} with the projections {change:.3g} "
            "apart. The sets may not meet, or only touch; otherwise raise max_iter or tol."
        )
        return x, corrections, False

    def _found_disjoint(self, start: Array, end: Array) -> bool:
        if norm(end - start) > 1e-3 * (norm(end) + EPS):
            return False
        after, hops = cycle(self.sets, end)
        if not proves_disjoint(hops, norm(after - end), norm(end)):
            return False
        message = disjoint_message(max(distances(self.sets, end)))
        if (prox_log := current_prox_log()) is None:
            raise ValueError(f"{self!r} is empty: {message}")
        prox_log.infeasible = message
        return True

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return piecewise_sum(self.sets, shape)
