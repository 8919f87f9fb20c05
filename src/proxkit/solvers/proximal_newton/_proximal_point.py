"""The proximal-point method on a quadratic model plus g, with steps of growing length σ."""

import math

import numpy as np

from proxkit._core.arrays import Array, Weight
from proxkit._core.face import Face
from proxkit._core.penalty import is_entrywise
from proxkit._core.result import Status
from proxkit.solvers._base import Breakdown
from proxkit.solvers._second_order import overflow
from proxkit.solvers.proximal_newton._hessians import Hessian
from proxkit.solvers.proximal_newton._prox import FlatTerm
from proxkit.solvers.proximal_newton._subproblem import ProximalStep, Subproblem, Tangent

# σ at the start, times the Hessian's diagonal.
_FIRST_SIGMA = 3.0
# σ grows by this factor over the square of the number of Newton steps that a step took.
_GROWTH = 30.0
_LEAST_GROWTH = 2.0
# A step that needed no Newton step counts as this share of one.
_LEAST_EFFORT = 0.5
# After a step that Newton's method could not solve, σ shrinks by this factor.
_RETREAT, _MAX_RETREATS = 10.0, 8
# Below this σ, one more round of retreats could underflow.
_SHORTEST = 1e-250
# An entrywise g gets a σ for each entry, from among the powers of this number.
_SIGMA_SPACING = 64.0
# The prox's rounding grows with σ. It may change the model by at most this share of F.
_MAX_NOISE = 1e-6
# A step with this many times as much noise is taken again, at a shorter σ.
_REJECTED_NOISE = 100
# σ is long when it is this many times one over the least entry of the Hessian's diagonal.
_LONG, _LONGEST = 1e3, 1e14
# A long σ still grows while each step gains this share of what the last one did.
_SLOW = 0.01


class ProximalSteps:
    """The steps of one solve. σ and the last face carry over from one model to the next."""

    def __init__(self, g: FlatTerm, hessian: Hessian) -> None:
        self.g, diagonal = g, hessian.diagonal
        largest = float(diagonal.max()) or 1.0
        if not largest < math.inf:
            raise overflow()
        diagonal = np.where(diagonal > 0, diagonal, largest)
        self._sigma: Weight = _FIRST_SIGMA / largest
        if is_entrywise(g.penalty) and diagonal.min() < largest / _SIGMA_SPACING:
            powers = np.floor(np.log(largest / diagonal) / math.log(_SIGMA_SPACING))
            self._sigma = self._sigma * _SIGMA_SPACING**powers
        self._last: Tangent | None = None
        self._gain = math.inf
        self.is_long = False
        """Whether the last step was long enough to reach along its whole face, or the longest."""

    def new_model(self) -> None:
        """Forget the last gain, which the next one cannot be compared with."""
        self._gain = math.inf

    def take(
        self, hessian: Hessian, x: Array, gradient: Array, objective_scale: float
    ) -> ProximalStep:
        """Step from x, where the model has this gradient, and adapt σ."""
        if not float(np.min(self._sigma)) > _SHORTEST:
            raise Breakdown(Status.STALLED, "the proximal steps have shrunk to nothing")
        if not float(np.max(self._sigma)) < 1 / _SHORTEST:
            raise Breakdown(Status.STALLED, "f has lost all curvature, as if it had no minimum")
        for retreats in range(_MAX_RETREATS):
            outcome = Subproblem(hessian, self.g, x, gradient, self._sigma).solved(self._last)
            if outcome is not None:
                limit = _MAX_NOISE * max(objective_scale, outcome.gain)
                if outcome.noise <= _REJECTED_NOISE * limit or retreats:
                    break
            self._sigma = self._sigma / _RETREAT ** (retreats + 1)
            self._last = None if retreats > 1 else self._last
        else:
            raise Breakdown(Status.STALLED, "Newton's equations can no longer be solved")
        is_slow = outcome.gain > _SLOW * self._gain
        self._gain, self._last = outcome.gain, outcome.tangent
        growth = max(_GROWTH / max(outcome.newton_steps, _LEAST_EFFORT) ** 2, _LEAST_GROWTH)
        if outcome.noise > 0:
            growth = min(growth, max(math.sqrt(limit / outcome.noise), 1 / _RETREAT))
        reach = self._reach(hessian, outcome.tangent.face)
        self.is_long = reach >= _LONG or growth < _LEAST_GROWTH
        if retreats:
            growth = min(growth, _LEAST_GROWTH)
        if reach < _LONG or (is_slow and reach < _LONGEST):
            self._sigma = self._sigma * growth
        return outcome

    def _reach(self, hessian: Hessian, face: Face) -> float:
        """Return σ times the least curvature of m + g along a cluster of the face."""
        diagonal = hessian.diagonal[face.entries]
        curvatures = face.curvature + (
            diagonal if face.shares is None else face.combined(diagonal * face.shares)
        )
        sigma = self._sigma[face.entries] if isinstance(self._sigma, np.ndarray) else self._sigma
        return float(np.min(sigma * curvatures, initial=math.inf, where=curvatures > 0))

    def minimised(
        self,
        hessian: Hessian,
        x: Array,
        gradient: Array,
        objective_scale: float,
        enough: float,
        most: int,
    ) -> ProximalStep:
        """Take about `most` Newton steps at most, until a long one gains no more than `enough`."""
        z, was_small = x, False
        self.new_model()
        while True:
            outcome = self.take(hessian, z, gradient + hessian.times(z - x), objective_scale)
            z = outcome.x
            most -= 1 + outcome.newton_steps
            is_small = outcome.gain <= enough and self.is_long
            if most <= 0 or (is_small and (outcome.is_complete or was_small)):
                break
            was_small = is_small
        return outcome
