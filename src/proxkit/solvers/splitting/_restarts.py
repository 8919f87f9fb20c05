"""Restarts to the average, and the balance of primal against dual steps.

Primal-dual iterates spiral when the problem is nearly a linear programme, and then their average is
far nearer to the solution. The best balance is the ratio of the distances that the dual and primal
variables have still to go, which the distances of the last stretch estimate.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count

import numpy as np

from proxkit._core.arrays import Array
from proxkit.solvers.splitting._base import Snapshot

_PERIOD = 16
_ENOUGH = 0.2
_LONGEST_SHARE = 0.36
_MAX_CHANGE = 10.0
_RANGE = 1e10
_MAX_AVERAGED = 200_000

Variables = list[Array]


class Scheme(ABC):
    """One step of a primal-dual method, whose `weight` is the dual step over the primal one."""

    weight: float

    @abstractmethod
    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        """Return the next state, leaving this one as it is."""

    @abstractmethod
    def change(self, state: Variables, following: Variables) -> float:
        """Return the length of a step, in the norm in which steps shrink."""

    @abstractmethod
    def distances(self, first: Variables, second: Variables) -> tuple[float, float]:
        """Return the primal distance in x's units, and the dual one in the gradient's."""

    @abstractmethod
    def reweighed(self, state: Variables, weight: float) -> Variables:
        """Adopt a new weight, and return the state as that weight expresses it."""


def restarted(scheme: Scheme, state: Variables, adapts: bool) -> Iterator[Snapshot]:
    """Run a scheme, and restart it once its steps have shrunk or a stretch has grown long."""
    first_weight, nit = scheme.weight, 0
    # An average would double the memory of a large image, where it seldom wins.
    averages = state[0].size <= _MAX_AVERAGED
    while True:
        anchor, total = state, [np.zeros_like(array) for array in state if averages]
        for length in count(1):
            following, snapshot = scheme.step(state)
            if length == 1 or length % _PERIOD == 0:
                change = scheme.change(state, following)
            state, nit = following, nit + 1
            yield snapshot
            for running, array in zip(total, state, strict=False):
                running += array
            if length == 1:
                enough = _ENOUGH * change
            if length % _PERIOD:
                continue
            best = state
            if averages:
                average = [running / length for running in total]
                stepped = scheme.step(average)[0]
                if (at_average := scheme.change(average, stepped)) < change:
                    best, change = stepped, at_average
            if change <= enough or length >= _LONGEST_SHARE * nit:
                break
            del best
        primal, dual = scheme.distances(anchor, best)
        weight = scheme.weight
        if adapts and (primal or dual):
            wanted = math.sqrt(dual / primal / weight) if primal else math.inf
            weight *= min(max(wanted, 1 / _MAX_CHANGE), _MAX_CHANGE)
        del anchor
        state = scheme.reweighed(
            best, min(max(weight, first_weight / _RANGE), first_weight * _RANGE)
        )
        del best
