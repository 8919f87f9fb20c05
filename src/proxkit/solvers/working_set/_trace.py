"""A least-squares path on one Gram matrix and one factor, checked many points at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.loss import is_quadratic
from proxkit.certificates._certificate import ROUNDING
from proxkit.certificates._problem import Problem
from proxkit.certificates._stacked import certify_stack, fit_by_gram, fit_by_products
from proxkit.losses._linear import LinearLoss
from proxkit.solvers._base import PathSegment
from proxkit.solvers.working_set._blocks import Blocks
from proxkit.solvers.working_set._hessian import Gram
from proxkit.solvers.working_set._selection import strongest
from proxkit.solvers.working_set._workspace import Workspace

# A stretch ends where the level has fallen to this share of its start. A longer one misses more
# entries and is partly solved again, which costs little while the support is small.
_REACH, _LONG_REACH, _SMALL_SUPPORT = 0.6, 0.45, 100
# A stretch's residuals and gradients hold at most this many entries.
_STACK = 1 << 21
_NEAR = 0.85
_MIN_ROOM = 100
# The ridge changes with the level, so each point refactorises: too dear beyond this support.
_MAX_ELASTIC_SUPPORT = 250


def can_trace(problem: Problem, layout: Blocks, space: Workspace) -> bool:
    form = layout.form
    return bool(
        is_quadratic(problem.f)
        and space.source.is_local
        and len(problem.shape) == 1
        and form.groups is None
        and not form.concave
        and np.all(form.l1)
        and (np.all(form.l2) or not np.any(form.l2))
    )


class Tracer:
    """Walks down a path. It stands at `_x`, the solution for the level `_reached`."""

    def __init__(self, problem: Problem, layout: Blocks, space: Workspace) -> None:
        assert isinstance(problem.f, LinearLoss)
        self._problem, self._f, self._layout, self._space = problem, problem.f, layout, space
        self._form = replace(layout.form, l1=layout.l1, l2=layout.l2)
        self._zero = problem.at_zero()
        self._x, self._grad = self._zero.x, self._zero.grad
        self._reached = float(layout.strength(self._grad).max())
        # The gradient is piecewise linear in the level, and this is its latest slope.
        self._drift = np.zeros(problem.shape)
        self._missed = np.empty(0, np.intp)

    def stretches(self, levels: Array) -> Iterator[PathSegment]:
        """Yield converged stretches of the falling `levels`, for as long as this way pays."""
        space, problem, failures = self._space, self._problem, 0
        n, p = self._f.A.shape
        takes_all = space.takes_all(p, len(levels))
        by_gram = takes_all and n > 4 * p and bool(np.isfinite(self._layout.l1).all())
        while len(levels) and failures < 4:
            reach = _REACH if np.count_nonzero(self._x) > _SMALL_SUPPORT else _LONG_REACH
            part = levels if takes_all else levels[levels >= reach * min(self._reached, levels[0])]
            part = part[: max(1, _STACK // (p if by_gram else max(n, p)))]
            wanted = np.ones(p, bool) if takes_all else self._foreseen(part[-1])
            space.update(self._layout, wanted & np.isfinite(self._layout.l1))
            gram = space.exact_gram(self._zero) if len(space.entries) else None
            if gram is None or (np.any(self._form.l2) and gram.factor.size > _MAX_ELASTIC_SUPPORT):
                return
            entries, values = self._follow(gram, part)
            part, step = part[: len(values)], 1 / (gram.diagonal[space.offsets :].max() or 1.0)
            fit = partial(fit_by_products, self._f)
            if by_gram:
                fit = partial(fit_by_gram, self._zero, _without_intercept(gram, space.offsets))
            stack = certify_stack(fit, self._form, part, entries, values, step, problem.dtype)
            passed = stack.gap <= max(problem.tol, ROUNDING) * stack.fun
            good = len(part) if passed.all() else int(passed.argmin())
            if good:
                yield PathSegment(entries, values[:good], *(figure[:good] for figure in stack[:3]))
            levels, failures = levels[good:], 0 if good else failures + 1
            # Where the Gram matrix is not precise enough to tell, the data is.
            by_gram &= good == len(part)
            if len(levels):
                self._move_on(part, entries, values, stack.grad, good)

    def _follow(self, gram: Gram, levels: Array) -> tuple[Array, Array]:
        """Return the entries that are used, and their values at the first few or all `levels`."""
        space = self._space
        unit = self._layout.local(space.blocks, space.entries, 1.0, space.offsets)
        start, gradient = space.padded(self._x), space.padded(self._grad)
        values = gram.factor.follow(gram.buffer, gradient, start, unit, levels)[:, space.offsets :]
        used = np.flatnonzero(values.any(axis=0))
        return space.entries[used], values[:, used]

    def _room(self) -> int:
        return 2 * int(np.count_nonzero(self._x)) + _MIN_ROOM

    def _foreseen(self, level: float) -> Array:
        """Mark the entries that may be in the support on the way down to `level`."""
        ahead = self._layout.strength(self._grad + self._drift * (self._reached - level))
        wanted = self._x != 0
        wanted[strongest(ahead, _NEAR * level, self._room())] = True
        wanted[self._missed] = wanted[ahead.argmax()] = True
        return np.asarray(wanted)

    def _move_on(
        self, levels: Array, entries: Array, values: Array, grads: Array, good: int
    ) -> None:
        """Stand at the first point that failed, whose true gradient shows what was missed."""
        last = min(good, len(levels) - 1)
        before, then = (grads[last - 1], levels[last - 1]) if last else (self._grad, self._reached)
        self._x, self._grad, self._reached = np.zeros(len(self._x)), grads[last], levels[last]
        self._x[entries] = values[last]
        if then > self._reached:
            self._drift = (self._grad - before) / (then - self._reached)
        failed = {good, len(levels) - 1} if good < len(levels) else ()
        found = [
            strongest(self._layout.strength(grads[i]), levels[i], self._room()) for i in failed
        ]
        self._missed = np.concatenate([self._missed[:0], *found])


def _without_intercept(gram: Gram, offsets: int) -> Array:
    """Return the Hessian of the loss once the intercept is minimised out."""
    matrix = gram.matrix
    return (
        matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:] / matrix[0, 0])
        if offsets
        else matrix
    )
