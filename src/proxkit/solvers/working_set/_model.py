"""Minimising the quadratic model plus the penalty, on the working set."""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit.solvers.working_set import _sweeps
from proxkit.solvers.working_set._blocks import LocalPenalty
from proxkit.solvers.working_set._hessian import Gram, Hessian
from proxkit.solvers.working_set._newton import newton_direction, solve_positive

_ANDERSON_DEPTH = 5
_MAX_NEWTON_STEPS = 5
# Work that takes no longer than setting up a few sweeps does.
_FREE = 2e6
# Steps on groups are lengthened by this factor, which spares a fifth of the sweeps.
_OVER_RELAXATION = 1.25


class Model:
    """Q(x) = baseᵀd + ½dᵀHd + penalty(x), with d = x − start. `x` is the best point so far."""

    def __init__(
        self, hessian: Hessian, base: Array, start: Array, penalty: LocalPenalty, tasks: int
    ) -> None:
        self.hessian, self.base, self.penalty = hessian, base, penalty
        self.x, self.state = start.copy(), hessian.new_state()
        self.sweeps = 0
        # The cost of another way to solve the model, beyond which sweeps give up.
        self.alternative = math.inf
        self._start, self._tasks = start, tasks
        self._block_data: tuple[Array, Array, Array] | None = None

    def minimise(self, reduction: float, most_sweeps: int) -> bool:
        """Sweep until the steps shrink by `reduction`, or solve exactly once that is cheaper.

        Returns whether either happened within `most_sweeps`.
        """
        hessian = self.hessian
        is_polyhedral = isinstance(hessian, Gram) and not self.penalty.grouped
        if is_polyhedral and self._exact_cost() <= _FREE + 3 * hessian.sweep_cost:
            return self._solve_exactly()
        lengths: list[float] = []
        next_newton = 6 * _ANDERSON_DEPTH
        while len(lengths) < most_sweeps:
            points, states = [self.x.copy()], []
            for count in range(_ANDERSON_DEPTH):
                # Blocks at zero mostly stay there, and looking at them costs a pass over a column.
                is_thorough = count == 0 or len(lengths) < 2
                skips = not is_thorough and not isinstance(hessian, Gram)
                lengths.append(self._sweep(skips))
                if not lengths[-1] > reduction**2 * lengths[0]:
                    return True
                points.append(self.x.copy())
                states.append(self.state.copy())
            to_come = _sweeps_to_come(lengths, reduction)
            is_long = min(len(lengths), to_come) > _ANDERSON_DEPTH
            if is_long and (len(lengths) + to_come) * hessian.sweep_cost > self.alternative:
                return False
            if is_polyhedral and to_come * hessian.sweep_cost > (cost := self._exact_cost()):
                # While sweeps still change the support quickly, they do it more cheaply.
                changes = np.count_nonzero((points[0] == 0) != (self.x == 0))
                if changes < 2 * _ANDERSON_DEPTH or len(lengths) * hessian.sweep_cost > 2 * cost:
                    return self._solve_exactly()
            self._extrapolate(np.array(points), np.array(states))
            if not is_polyhedral and len(lengths) >= next_newton and to_come > 3 * len(lengths):
                self._newton_steps(len(lengths))
                next_newton += len(lengths) // 2
        self._sweep(False)
        return False

    def _exact_cost(self) -> float:
        assert isinstance(self.hessian, Gram)
        support = np.count_nonzero(self.x)
        # Entries about to enter are appended one at a time, and some are removed again.
        pull = np.abs(self.base + self.state)
        entering = np.count_nonzero((pull > self.penalty.l1) & (self.x == 0))
        changes = (support + entering / 2) ** 2 * (entering / 2 + 3)
        per_operation = self.hessian.buffer.itemsize / 16
        return per_operation * float(self.hessian.factor.cost(self.x, self.penalty.l2) + changes)

    def _solve_exactly(self) -> bool:
        assert isinstance(self.hessian, Gram)
        self._refresh()
        penalty, gradient = self.penalty, self.base + self.state
        self.hessian.factor.minimise(
            self.hessian.buffer, gradient, self.x, penalty.l1, penalty.l2, penalty.positive
        )
        self.state = (gradient - self.base).astype(self.state.dtype)
        return not self.hessian.factor.is_too_coarse

    def _refresh(self) -> None:
        """Rid a single-precision state of the rounding that many sweeps have left in it."""
        if self.sweeps and self.state.dtype == np.float32:
            exact = np.zeros(len(self.state))
            _sweeps.push(self.hessian.store, 0, len(self.x), self.x - self._start, exact)
            self.state = exact.astype(np.float32)

    def _sweep(self, skips_zeros: bool) -> float:
        penalty, store = self.penalty, self.hessian.store
        common = store, self.state, self.base, self.x, penalty.l1, penalty.l2, penalty.positive
        self.sweeps += 1
        if not penalty.grouped and not self.hessian.has_curvature:
            return _sweeps.sweep_entries(*common, self.hessian.diagonal, skips_zeros)
        self._block_data = self._block_data or self._prepare_blocks()
        blocks = penalty.bounds, penalty.group_weight, *self._block_data
        return _sweeps.sweep(*common, *blocks, skips_zeros)

    def _prepare_blocks(self) -> tuple[Array, Array, Array]:
        hessian, sizes = self.hessian, np.diff(self.penalty.bounds)
        work = np.empty((4, sizes.max()))
        if not self.penalty.grouped:
            return hessian.diagonal, np.empty(0), work
        if self._tasks > 1 and not isinstance(hessian, Gram):
            # A block is one column in every task. Twice the diagonal bounds coupled classes.
            factor = (2 if hessian.is_coupled else 1) / _OVER_RELAXATION
            return hessian.diagonal * factor, np.empty(0), work
        majorant, blocks = np.empty(hessian.size), np.empty(sizes @ sizes)
        _sweeps.block_hessians(
            hessian.store, self.penalty.bounds, hessian.new_state(), blocks, majorant
        )
        return majorant / _OVER_RELAXATION, blocks / _OVER_RELAXATION, work

    def _is_lower(self, x: Array, state: Array) -> bool:
        """Say whether Q is lower at x than at the current point."""
        move = x - self.x
        curved = self.hessian.product(move, state - self.state, state + self.state)
        return (
            float(self.base @ move)
            + curved / 2
            + self.penalty.value(x)
            - self.penalty.value(self.x)
            < 0
        )

    def _extrapolate(self, points: Array, states: Array) -> None:
        """Anderson's method: move to the mix of the last points whose steps cancel best."""
        steps = points[1:] - points[:-1]
        products = (steps * self.hessian.diagonal) @ steps.T
        size = products.trace()
        if not 0 < size < math.inf:
            return
        mix = np.linalg.solve(products / size + 1e-12 * np.eye(len(steps)), np.ones(len(steps)))
        mix = mix[:-1] / mix.sum()
        x = self.x + mix @ (points[1:-1] - self.x)
        state = self.state + mix.astype(states.dtype) @ (states[:-1] - self.state)
        if (crossed := self.penalty.positive & (x < 0)).any():
            state -= self.hessian.state_of(x * crossed)
            x[crossed] = 0
        if self._is_lower(x, state):
            self.x, self.state = x, state

    def fit_lengths(self) -> bool:
        """Give every group its best length, keeping its direction; say whether that was possible.

        The groups' gradients then have the right norms to second order. That makes the duality
        gap as small as the error itself, and not its square root.
        """
        self._refresh()
        penalty, x = self.penalty, self.x
        sizes, firsts, norms = np.diff(penalty.bounds), penalty.bounds[:-1], penalty.norms(x)
        is_free = (sizes == 1) & (penalty.group_weight == 0) & ~penalty.kinked[firsts]
        blocks = np.flatnonzero((norms > 0) | is_free)
        unit = np.where(is_free.repeat(sizes), 1, x / np.where(norms, norms, 1).repeat(sizes))
        if not 0 < len(blocks) ** 3 < 500 * self.hessian.sweep_cost:
            return False
        system = self.hessian.along(unit, penalty.bounds, blocks)
        if system is None:
            return False
        gradient = self.base + self.hessian.read(self.state) + penalty.l2 * x
        slopes = np.add.reduceat(unit * (gradient + penalty.l1 * np.sign(x)), firsts)
        ridge = np.add.reduceat(penalty.l2 * unit**2, firsts)[blocks]
        system[np.diag_indices_from(system)] += ridge
        change = solve_positive(system, -(slopes + penalty.group_weight)[blocks])
        if change is not None:
            changes = np.zeros(len(sizes))
            changes[blocks] = np.where(is_free[blocks], change, np.maximum(change, -norms[blocks]))
            self._try(
                np.where((changes == -norms).repeat(sizes), 0, x + unit * changes.repeat(sizes))
            )
        return change is not None

    def _try(self, x: Array) -> bool:
        """Move to x if that lowers the model."""
        state = self.state + self.hessian.state_of(x - self.x)
        if is_lower := self._is_lower(x, state):
            self.x, self.state = x, state
        return is_lower

    def _newton_steps(self, most_products: int) -> None:
        """Take Newton steps on the support, for as long as each one makes the support smaller."""
        for _ in range(_MAX_NEWTON_STEPS):
            support = np.count_nonzero(self.x)
            gradient = self.base + self.hessian.read(self.state)
            self._search(
                newton_direction(self.hessian, self.penalty, self.x, gradient, most_products)
            )
            if np.count_nonzero(self.x) >= support:
                return

    def _search(self, direction: Array) -> None:
        """Move along a direction, leaving at zero whatever would pass through a kink."""
        penalty, x = self.penalty, self.x
        sizes, firsts = np.diff(penalty.bounds), penalty.bounds[:-1]
        inward = -np.add.reduceat(x * direction, firsts) * (penalty.group_weight > 0)
        reach = np.where(inward > 0, penalty.norms(x) ** 2 / inward, np.inf).repeat(sizes)
        reach = np.where(
            penalty.kinked & (x * direction < 0), np.minimum(reach, -x / direction), reach
        )
        first = min(float(reach.min()), 1.0)
        for share in [s for s in (1, 0.3, 0.1) if s > first] + [first / 3**k for k in range(10)]:
            if self._try(np.where(reach <= share, 0, x + share * direction)):
                return


def _sweeps_to_come(lengths: list[float], reduction: float) -> float:
    """Extend the rate of the last sweeps to the goal."""
    span = min(len(lengths) - 2, 2 * _ANDERSON_DEPTH)
    rate = math.log(lengths[-1 - span] / lengths[-1]) / span
    distance = math.log(lengths[-1] / lengths[0]) - 2 * math.log(reduction)
    return distance / rate if rate > 0 else math.inf
