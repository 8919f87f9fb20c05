"""Restarts to the average, and the choice of ρ, as in PDLP.

Primal-dual iterates spiral when the problem is nearly a linear programme, and then their average is
far nearer to the solution. Here ρ stands for ADMM's ρ and for Condat-Vũ's σ, and is PDLP's primal
weight. The best ρ is the ratio of the distances that the dual and primal variables have still to
go, which the distances since the last restart estimate.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from proxkit._core.arrays import Array
from proxkit.solvers.splitting._base import LastGap, Snapshot
from proxkit.solvers.splitting._certifier import GapParts
from proxkit.solvers.splitting._curvature import suits_dense_solve
from proxkit.solvers.splitting._split import Split

# A restart is considered once in this many steps.
_PERIOD = 16
# It is due if the step has shrunk to this share of the first since the last restart,
_SUFFICIENT_DECAY = 0.2
# or if this share of all steps has passed since then.
_LONGEST_SHARE = 0.36
# The most that ρ changes in one restart, and in all.
_MAX_CHANGE, _MAX_TOTAL_CHANGE = 10.0, 1e10
# The ratio of the gap's two parts at which it closes soonest.
_INFEASIBILITY_PER_SLACKNESS = 100.0
# The gap's parts never force ρ below this share of itself,
_MOST_FORCED_FALL = 0.7
# nor below this share of a reliable first ρ.
_RELIABLE_FALL = 0.5
# A reliable ρ need not follow the distances within this factor.
_LEEWAY = 5.0
# No average is kept of an x with more entries than this.
_MAX_AVERAGED = 200_000
# A prime, so that a sample does not follow the columns or channels of an image.
_SAMPLE_STRIDE = 31

Variables = list[Array]
Anchor = TypeVar("Anchor")


class Scheme(ABC, Generic[Anchor]):
    """One step of a primal-dual method."""

    averages: bool
    """Whether the average of the states may be better than the last one."""

    steps = 1
    """How many steps of the method one call of `step` takes."""

    @abstractmethod
    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        """Return the next state, leaving this one as it is."""

    @abstractmethod
    def step_length(self, state: Variables, following: Variables) -> float:
        """Return the length of a step, in the norm in which steps shrink."""

    @abstractmethod
    def anchor(self, state: Variables) -> Anchor:
        """Return what `restart` will need to know of this state."""

    @abstractmethod
    def restart(self, anchor: Anchor, state: Variables, gap: GapParts) -> Variables:
        """Adapt ρ to the way from the anchor and to the gap; return the state in its terms."""


def sampled(array: Array, split: Split) -> Array:
    """Return an array, or of a large image enough entries to compare distances by."""
    is_large = split.variations and math.prod(split.problem.shape) > _MAX_AVERAGED
    return array.flat[::_SAMPLE_STRIDE] if is_large else array


def averaging_helps(split: Split) -> bool:
    """Say whether to keep an average. On a large x it costs memory, and on an image seldom wins."""
    if split.variations:
        return suits_dense_solve(split)
    return math.prod(split.problem.shape) <= _MAX_AVERAGED


def adapted_rho(
    rho: float,
    primal: float,
    dual: float,
    first: float,
    parts: GapParts,
    first_is_reliable: bool = False,
) -> float:
    """Return the geometric mean of ρ and dual/primal, within limits.

    The primal distance is in x's units, and the dual one in the gradient's. Multipliers that are
    not unique drift, which inflates their distance; and a ρ that is too high slows the dual
    bound down. So it may not rise while that bound is what keeps the gap's `parts` large.

    On an image dual/primal grows a thousandfold during a solve, and the best ρ hardly
    changes. A `first` one that is reliable is therefore left only for a ratio far from it.
    """
    if not (primal or dual):
        return rho
    wanted, lowest = dual / primal if primal else math.inf, _MOST_FORCED_FALL
    if first_is_reliable:
        wanted = min(max(rho, wanted / _LEEWAY), wanted * _LEEWAY)
        lowest = max(lowest, min(_RELIABLE_FALL * first / rho, 1.0))
    change = math.sqrt(wanted / rho)
    if parts.infeasibility > 0 and parts.slackness > 0:
        most = math.sqrt(_INFEASIBILITY_PER_SLACKNESS * parts.slackness / parts.infeasibility)
        change = min(change, max(most, lowest))
    rho *= min(max(change, 1 / _MAX_CHANGE), _MAX_CHANGE)
    return min(max(rho, first / _MAX_TOTAL_CHANGE), first * _MAX_TOTAL_CHANGE)


def restarted(scheme: Scheme[Anchor], state: Variables, last_gap: LastGap) -> Iterator[Snapshot]:
    """Run a scheme, and restart it once its steps have shrunk or a run has grown long.

    Each `del` frees arrays of x's size before the next step makes its own.
    """
    averages, period, nit = scheme.averages, _PERIOD // scheme.steps, 0
    while True:
        anchor, total = scheme.anchor(state), [np.zeros_like(array) for array in state if averages]
        for steps in count(1):
            following, snapshot = scheme.step(state)
            if steps == 1 or steps % period == 0:
                length = scheme.step_length(state, following)
            state, nit = following, nit + 1
            yield snapshot
            del snapshot
            for running, array in zip(total, state, strict=False):
                running += array
            if steps == 1:
                sufficient = _SUFFICIENT_DECAY * length
            if steps % period:
                continue
            best = state
            if averages:
                average = [running / steps for running in total]
                stepped = scheme.step(average)[0]
                if (at_average := scheme.step_length(average, stepped)) < length:
                    best, length = stepped, at_average
            if length <= sufficient or steps >= _LONGEST_SHARE * nit:
                break
            del best
        state = scheme.restart(anchor, best, last_gap())
        del anchor, best, following
