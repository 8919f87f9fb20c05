"""From a point that meets several constraints only in the limit to one that meets them all."""

import math
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from proxkit._core.arrays import Array, epsilon, inner, norm
from proxkit._core.penalty import Penalty
from proxkit._core.result import Status
from proxkit.sets import L2Ball
from proxkit.solvers._base import Breakdown
from proxkit.solvers._steps import nesterov_momentum
from proxkit.solvers.splitting._split import Split

# The steps of an ordinary attempt, and the fewest of a long one.
_SHORT_ATTEMPT, _LONG_ATTEMPT = 3, 100
# The first step goes this far beyond the halfspace that separates x from the sets; then it doubles.
_OVERSHOOT, _MAX_DOUBLINGS = 1.1, 8
# A point that moves less than this share of its distance from the sets is as near as any is.
_STUCK = 1e-10
# That proves them disjoint if the distance is above this share of its size.
_WELL_OUTSIDE = 1e-6
# The next long attempt waits for the count of steps over this: after a failure, and a success.
_WAIT_IF_FAILED, _WAIT_IF_FOUND = 2, 8


def _target(h: Penalty, eps: float) -> Penalty:
    """Return the set to aim at: for a ball around data, one that leaves room to round x in."""
    if not isinstance(h, L2Ball) or h.axis is not None:
        return h
    return L2Ball(max(h.radius - eps / 2 * norm(np.asarray(h.center)), 0.0), h.center)


class Restorer:
    """Finds feasible points near the iterates of one solve."""

    def __init__(self, split: Split) -> None:
        self._split, primal = split, split.primal_term
        self._primal_term = primal if primal is not None and primal.is_constrained else None
        self._others = [t for t in split.terms if t.is_constrained and t is not self._primal_term]
        self._targets = [_target(term.h, epsilon(split.problem.dtype)) for term in self._others]
        self._long_attempt_due = 0

    def near(self, x: Array, nit: int) -> tuple[Array, float] | None:
        """Return a point near x at which g is finite, and that value; None if none is found."""
        is_long = nit >= self._long_attempt_due
        steps = _LONG_ATTEMPT + nit // 2 if is_long else _SHORT_ATTEMPT
        candidates: Iterator[Array] = islice(self._by_fista(x), steps)
        if self._split.variations:
            candidates = chain(self._by_extrapolation(x), candidates)
        values = ((point, float(self._split.problem.g(point))) for point in candidates)
        found = next(((point, value) for point, value in values if math.isfinite(value)), None)
        if is_long:  # Long attempts are spaced so that they cost a fixed share of the solve.
            wait = nit // (_WAIT_IF_FAILED if found is None else _WAIT_IF_FOUND)
            self._long_attempt_due = nit + _SHORT_ATTEMPT + wait
        return found

    def _projected(self, x: Array) -> Array:
        return x if self._primal_term is None else self._primal_term.prox(x, 0.0)

    def _gradient(self, x: Array) -> tuple[Array | float, float]:
        """Return the gradient of ½ Σ dist(Kᵢx, setᵢ)²/‖Kᵢ‖², and the root of that sum."""
        gradient: Array | float = 0.0
        distance = 0.0
        for term, target in zip(self._others, self._targets, strict=True):
            image = term.forward(x)
            outside = (image - target.prox(image, 0.0)) / term.operator_norm
            gradient = gradient + term.backward(outside) / term.operator_norm
            distance = math.hypot(distance, norm(outside))
        return gradient, distance

    def _by_extrapolation(self, x: Array) -> Iterator[Array]:
        """Yield the points of Polyak's step and its doubles, which a blur does not slow down."""
        for term in self._split.variations:
            if term.is_constrained:
                x = self._projected(term.pulled_inside(x))
                yield x
        gradient, distance = self._gradient(x)
        if not isinstance(gradient, float) and (size := norm(gradient)):
            for doublings in range(_MAX_DOUBLINGS):
                step = _OVERSHOOT * 2**doublings * (distance / size) ** 2
                yield self._projected(x - step * gradient)

    def _by_fista(self, x: Array) -> Iterator[Array]:
        """Yield FISTA's iterates on the squared distances to the constraints.

        Its momentum carries it into a set that has an interior, and it converges linearly to an
        affine one.
        """
        ahead, count = x, 0
        while True:
            gradient, distance = self._gradient(ahead)
            new = self._projected(ahead - gradient / max(len(self._others), 1))
            yield new
            if norm(new - ahead) <= _STUCK * distance and distance > _WELL_OUTSIDE * norm(new):
                raise Breakdown(Status.INFEASIBLE, "the constraints have no point in common")
            count = 0 if inner(ahead - new, new - x) > 0 else count + 1
            ahead, x = new + (new - x) * nesterov_momentum(count), new
