"""Restarts to the average, and the balance of primal against dual steps.

Primal-dual iterates spiral when the problem is nearly a linear programme, and then their average is
far nearer to the solution. The best balance is the ratio of the distances that the dual and primal
variables have still to go, which the distances of the last stretch estimate.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from proxkit._core.arrays import Array, norm
from proxkit.solvers.splitting.base import Snapshot

_PERIOD = 16
_ENOUGH = 0.2
_LONGEST_SHARE = 0.36
_MAX_CHANGE = 10.0
_RANGE = 1e10


class Variables(NamedTuple):
    """A method's state, with primal arrays in x's units and dual ones in the gradient's."""

    primal: list[Array]
    dual: list[Array]

    def distances(self, other: "Variables") -> tuple[float, float]:
        primal, dual = (
            math.hypot(*(norm(a - b) for a, b in zip(mine, theirs, strict=True)))
            for mine, theirs in zip(self, other, strict=True)
        )
        return primal, dual

    def times(self, factor: float) -> "Variables":
        return Variables(*([factor * array for array in arrays] for arrays in self))

    def add(self, other: "Variables") -> None:
        for total, array in zip(self.primal + self.dual, other.primal + other.dual, strict=True):
            total += array


class Scheme(ABC):
    """One step of a primal-dual method, whose `weight` is the dual step over the primal one."""

    weight: float

    @abstractmethod
    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        """Return the next state, leaving this one as it is."""

    def restart(self, weight: float) -> None:
        self.weight = weight

    def change(self, state: Variables, following: Variables) -> float:
        primal, dual = state.distances(following)
        return math.hypot(primal * math.sqrt(self.weight), dual / math.sqrt(self.weight))


def restarted(scheme: Scheme, state: Variables, adapts: bool) -> Iterator[Snapshot]:
    """Run a scheme, and restart it once its steps have shrunk or a stretch has grown long."""
    first_weight, nit = scheme.weight, 0
    while True:
        anchor, total, length, at_anchor = state, state.times(0.0), 0, 0.0
        while True:
            previous, (state, snapshot) = state, scheme.step(state)
            yield snapshot
            nit, length = nit + 1, length + 1
            total.add(state)
            if length == 1:
                at_anchor = scheme.change(previous, state)
            if length % _PERIOD:
                continue
            average = total.times(1 / length)
            stepped = scheme.step(average)[0]
            at_last, at_average = scheme.change(previous, state), scheme.change(average, stepped)
            if min(at_last, at_average) <= _ENOUGH * at_anchor or length >= _LONGEST_SHARE * nit:
                state = stepped if at_average < at_last else state
                break
        primal, dual = anchor.distances(state)
        factor = 1.0
        if adapts and (primal or dual):
            wanted = math.sqrt(dual / primal / scheme.weight) if primal else math.inf
            factor = min(max(wanted, 1 / _MAX_CHANGE), _MAX_CHANGE)
        scheme.restart(
            min(max(scheme.weight * factor, first_weight / _RANGE), first_weight * _RANGE)
        )
