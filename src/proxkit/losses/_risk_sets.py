"""The risk sets of a Cox model, and sums over all of them in linear time."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import kernel

HEADROOM = 200.0
"""How far z may rise above the shift that keeps exp(z − shift) in range."""


class RiskSets:
    """The rows of positive weight by stratum and falling time, with each time's events last.

    A row's risk set is then the rows of its stratum up to the last that ties with it. Each event
    has one term of the partial likelihood: its `mass` times the logarithm of a sum over its risk
    set, in which the events that tie with it count by the share `kept`. Breslow keeps them whole,
    and Efron keeps 1, 1 − 1/d, ..., 1/d of d ties.

    Attributes
    ----------
    order, weights, opens : ndarray
        For each row: its place in the data, its weight, and whether it is its stratum's first.
    events, first, last, tie, kept, mass : ndarray
        For each event: its row, the first and last rows of its tie, and that tie's number.
    tied_weight : ndarray
        For each event, the total weight of its tie.
    """

    def __init__(self, outcomes: Array, weights: Array, efron: bool) -> None:
        counted = np.flatnonzero(weights)
        time, event, stratum = outcomes[counted].T
        ranking = np.lexsort((event, -time, stratum))
        self.order = counted[ranking]
        self.weights, time, stratum = weights[self.order], time[ranking], stratum[ranking]
        self.opens = np.diff(stratum, prepend=math.nan) != 0
        self.events = np.flatnonzero(event[ranking])
        changes = np.diff([time[self.events], stratum[self.events]], prepend=math.nan) != 0
        self.tie = np.cumsum(changes.any(axis=0)) - 1
        count = np.bincount(self.tie)[self.tie]
        self.first = self.events[changes.any(axis=0)][self.tie]
        self.last = self.first + count - 1
        self.kept = 1 - (self.events - self.first) / count if efron else np.ones(len(count))
        self.tied_weight = self.over_ties(self.weights[self.events])
        self.mass = self.tied_weight / count

    def over_ties(self, by_event: Array) -> Array:
        """Return for each event the sum over its tie."""
        return np.asarray(np.bincount(self.tie, by_event)[self.tie])

    def shifts(self, z: Array) -> tuple[Array, Array]:
        """Return what to take from each row's z, and the `decay` of sums on reaching that row."""
        peaks = z.copy()
        np.maximum.at(peaks, self.first, z[self.events])  # A tie shares one shift.
        return _shifts(peaks, self.opens)

    def sums(self, values: Array, decay: Array) -> Array:
        """Return for each event the sum of the rows' values over its risk set."""
        running = _running_sums(values, decay)
        before = decay[self.first] * running[self.first - 1]
        return np.asarray(self.kept * running[self.last] + (1 - self.kept) * before)

    def spread(self, by_event: Array, decay: Array) -> Array:
        """Apply the adjoint of `sums`: each row collects from the events that it is at risk for."""
        size = len(decay)
        at_last = np.bincount(self.last, self.kept * by_event, size)
        before = np.bincount(self.first, (1 - self.kept) * by_event, size)
        backward = np.roll(decay, -1)
        values = at_last + backward * np.roll(before, -1)
        return _running_sums(values[::-1].copy(), backward[::-1].copy())[::-1]


@kernel
def _shifts(z: Array, opens: Array) -> tuple[Array, Array]:
    shifts, decay, shift = np.empty(len(z)), np.empty(len(z)), 0.0
    for j in range(len(z)):
        decay[j] = 1.0
        if opens[j] or z[j] > shift + HEADROOM:
            decay[j] = 0.0 if opens[j] else math.exp(shift - z[j])
            shift = z[j]
        shifts[j] = shift
    return shifts, decay


@kernel
def _running_sums(values: Array, decay: Array) -> Array:
    sums, total = np.empty(len(values)), 0.0
    for j in range(len(values)):
        sums[j] = total = decay[j] * total + values[j]
    return sums
