"""Proximal steps that move only a working set of entries, for a g that keeps most of them zero."""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.penalty import is_sign_invariant
from proxkit._core.restriction import restricted
from proxkit.solvers.proximal_newton._hessians import DesignHessian, Hessian
from proxkit.solvers.proximal_newton._prox import FlatTerm
from proxkit.solvers.proximal_newton._proximal_point import ProximalSteps
from proxkit.solvers.proximal_newton._subproblem import ProximalStep

# With fewer entries than this, a step on all of them is as quick.
_LEAST_SIZE = 500
# The set takes in at least this many entries at a time, or as many as x has nonzeros.
_LEAST_GROWTH = 200
# When at most this share of the nonzeros is missing, it takes in only twice as many.
_FEW = 0.1
# Beyond this many entries, or this share of all, the set is given up.
_MOST_ENTRIES, _MOST_SHARE = 4000, 0.5


def suits_restriction(g: FlatTerm, hessian: Hessian) -> bool:
    """Say whether the data is wide, and g can be restricted to some of its entries."""
    return (
        isinstance(hessian, DesignHessian)
        and len(g.shape) == 1
        and g.shape[0] >= _LEAST_SIZE
        and restricted(g.penalty, np.arange(1)) is not None
    )


class RestrictedSteps(ProximalSteps):
    """Before each step, the set takes in the entries that a prox-gradient step moves most.

    It never shrinks, so the last face keeps its meaning. Each step is given on the whole of x, but
    with a subgradient that holds only for the set.
    """

    def __init__(self, g: FlatTerm, hessian: Hessian) -> None:
        super().__init__(g, hessian)
        self._whole, self._is_given_up = g, False
        self._last_sigma = float(self._sigma)
        self._entries = np.empty(0, np.intp)
        self._block: tuple[Hessian, Hessian] | None = None

    def take(
        self, hessian: Hessian, x: Array, gradient: Array, objective_scale: float
    ) -> ProximalStep:
        if not self._is_given_up:
            self._grow(x, gradient)
        if self._is_given_up:
            return super().take(hessian, x, gradient, objective_scale)
        entries = self._entries
        if self._block is None or self._block[0] is not hessian:
            self._block = hessian, hessian.block(entries)
        outcome = super().take(self._block[1], x[entries], gradient[entries], objective_scale)
        self._last_sigma = float(outcome.sigma)
        whole_x, whole_w = np.zeros((2, len(x)))
        whole_x[entries], whole_w[entries] = outcome.x, outcome.w
        return outcome._replace(x=whole_x, w=whole_w)

    def _grow(self, x: Array, gradient: Array) -> None:
        v = x - self._sigma * gradient
        is_missed = (self._whole.prox(v, self._sigma) != 0) | (x != 0)
        is_missed[self._entries] = False
        if len(self._entries) and not is_missed.any():
            return
        promise = np.abs(v) if is_sign_invariant(self._whole.penalty) else v
        promise[x != 0], promise[self._entries] = np.inf, -np.inf
        nonzeros, missed = int(np.count_nonzero(x)), int(np.count_nonzero(is_missed))
        count = max(nonzeros, _LEAST_GROWTH) if missed > _FEW * nonzeros else 2 * missed
        new = np.argpartition(-promise, min(count, len(x) - 1))[:count]
        self._entries = np.append(self._entries, new)
        if missed > _FEW * nonzeros:
            # A long step is slow to solve when its face is far from the last one.
            self._sigma = min(float(self._sigma), self._last_sigma * 2)
        if len(self._entries) > min(_MOST_ENTRIES, _MOST_SHARE * len(x)):
            self.g, self._last, self._is_given_up = self._whole, None, True
            return
        part = restricted(self._whole.penalty, self._entries)
        assert part is not None
        self.g, self._block = FlatTerm(part, self._entries.shape), None
        if self._last is not None:
            last, room = self._last, (0, len(new))
            self._last = last._replace(z=np.pad(last.z, room), y=np.pad(last.y, room))
