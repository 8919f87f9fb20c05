"""The iteration: FISTA with long steps, continuation, and Newton steps on a settled rank."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit.solvers.low_rank._factors import Factors
from proxkit.solvers.low_rank._newton import FixedRank
from proxkit.solvers.low_rank._shrink import RankPenalty, search_basis, sharpened, shrink
from proxkit.solvers.low_rank._spectrum import spectral_bound

# Continuation multiplies λ by the first while the rank is in doubt, else by the second.
_LOWER, _STRIDE = 0.6, 0.1
_MAX_STEPS_PER_LAMBDA = 20
# A λ this far below the first one is as good as zero.
_NEGLIGIBLE = 1e-9
# The slopes at which a λ counts as solved, relative to the penalty's own: λ·√rank.
_SETTLED, _SETTLED_AT_FIXED_RANK = 0.4, 0.15
_STEADY_STEPS = 3
_STEPS_PER_CHECK = 10


class Descent:
    """The state of one solve, which `steps` advances.

    λ is the weight of the nuclear norm for now. Lowering it before x has settled lets
    x's own error in as spurious components, which then take very many steps to remove.
    """

    def __init__(
        self, x: Factors, target: RankPenalty, continuation: bool, second_phase: bool
    ) -> None:
        self.x = self._previous = x
        self.spare: Array = np.zeros((x.entries.n, 0))
        self._target, self._second_phase = target, second_phase
        self._rng = np.random.default_rng(0)
        # A move that is spread evenly over the matrix has curvature `density`.
        self._step = 1 / x.entries.density
        self._t, self._last_move, self._damping = 1.0, 0.0, 0.0
        self._lambda = self._top = target.weight
        if continuation:
            self._lambda = self._top = spectral_bound(
                x.entries, x.misfit, x.v, lambda best, bound: bound <= 1.05 * best
            )
            self._lower(_LOWER)

    def steps(self) -> Iterator[bool]:
        """Take one step after another, and say each time whether x is worth certifying."""
        while not self._arrived:
            yield from self._settle()
            if self.x.rank and self._strong_rank() == self.x.rank:
                yield from self._stride()
            else:
                self._lower(_LOWER)
        while True:
            yield from self._first_phase()
            yield from self._newton_phase()

    def _settle(self) -> Iterator[bool]:
        """Solve the current λ loosely."""
        for count in range(_MAX_STEPS_PER_LAMBDA):
            rank, slope = self.x.rank, self._proximal_step(self._target.max_rank)
            yield False
            strong = self._strong_rank()
            # Weak components that are on their way out should be gone before the next λ.
            lasting = self.x.rank == strong == rank or (count >= 2 and self.x.rank >= rank)
            if lasting and slope <= _SETTLED * self._lambda * math.sqrt(max(strong, 1)):
                return

    def _stride(self) -> Iterator[bool]:
        """Lower λ in long strides at a fixed rank, for as long as that rank is enough."""
        while not self._arrived:
            passed = self._lambda
            self._lower(_STRIDE)
            enough = _SETTLED_AT_FIXED_RANK * max(self._lambda, _NEGLIGIBLE * self._top)
            for _ in range(_MAX_STEPS_PER_LAMBDA):
                slope = self._fixed_rank_step()
                yield False
                if slope <= enough * math.sqrt(self.x.rank):
                    break
            self.spare, outside = sharpened(self.x, self._basis())
            if outside > 2 * self._lambda and self.x.rank < self._target.max_rank:
                self._lambda = min(passed, outside)
                self._lower(_LOWER)
                return
        # Passing components that sat on a few heavy rows may have cut the step; they are gone.
        self._step = max(self._step, 0.5 / self.x.entries.density)

    def _first_phase(self) -> Iterator[bool]:
        """Run FISTA at the final λ, until the rank is steady enough for the second phase."""
        count = steady = 0
        while not (self._second_phase and self.x.rank and steady >= _STEADY_STEPS):
            rank, count = self.x.rank, count + 1
            slope = self._proximal_step(self._target.max_rank)
            steady = steady + 1 if abs(self.x.rank - rank) <= rank // 30 else 0
            yield count % _STEPS_PER_CHECK == 0 or not slope

    def _newton_phase(self) -> Iterator[bool]:
        """Alternate Newton steps with proximal steps, which mend the rank, unless it runs away."""
        while True:
            self._newton_step()
            yield False
            self.spare, _ = sharpened(self.x, self._basis())
            self._proximal_step(self._target.max_rank)
            yield True
            if not self.x.rank or not (self.spare.size or self.x.rank == self.x.entries.n):
                return

    @property
    def _arrived(self) -> bool:
        return self._lambda == self._target.weight

    def _lower(self, factor: float) -> None:
        lam = factor * self._lambda
        near = lam <= max(1.2 * self._target.weight, _NEGLIGIBLE * self._top)
        self._lambda = self._target.weight if near else lam

    def _strong_rank(self) -> int:
        """Count the singular values that are above what one step can remove."""
        return int(np.count_nonzero(self.x.s > self._step * self._lambda))

    def _basis(self) -> Array:
        return search_basis(self.x, self.spare, self._target, self._rng)

    def _fixed_rank_step(self) -> float:
        """Take a step that does not raise the rank; return about the slope that remains."""
        if not self._second_phase:
            return self._proximal_step(self.x.rank)
        self._newton_step()
        return FixedRank(self.x, self._lambda).slope()

    def _newton_step(self) -> None:
        self.x, self._damping = FixedRank(self.x, self._lambda).step(self._damping)
        self._t = 1.0

    def _proximal_step(self, max_rank: int) -> float:
        """Take a FISTA step at the current λ; return the norm of its gradient mapping."""
        x, previous, basis = self.x, self._previous, self._basis()
        t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        momentum = (self._t - 1) / t
        blend, gradient = [(1 + momentum, x)], x.misfit
        if momentum:
            blend.append((-momentum, previous))
            gradient = (1 + momentum) * x.misfit - momentum * previous.misfit
        while True:
            step = self._step
            new, self.spare = shrink(
                blend, gradient, step, RankPenalty(self._lambda, max_rank), basis
            )
            # With a = new − x and b = x − previous, the move from FISTA's point is a − momentum·b.
            aa, bb = new.squared_distance(x), self._last_move
            ab = (new.squared_distance(previous) - aa - bb) / 2 if momentum else 0.0
            move = max(aa - 2 * momentum * ab + momentum**2 * bb, 0.0)
            change = new.misfit - gradient
            seen = inner(change, change)
            # One is always safe, but only the curvature along the move limits the step.
            longest = move / seen if seen else step
            self._step = max(1.0, min(1.3 * step, 0.8 * longest))
            if step <= 1 or not step > longest:
                break
        self._previous, self.x, self._last_move = x, new, aa
        self._t = 1.0 if momentum * ab > aa else t
        return math.sqrt(move) / step
