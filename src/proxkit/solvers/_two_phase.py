"""A second phase on the settled support of an ℓ1 problem, by products alone."""

import math
from collections.abc import Generator
from contextlib import closing

import numpy as np

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.loss import Point
from proxkit._core.separable import SeparableForm, separable_form
from proxkit.certificates._problem import Problem
from proxkit.solvers._base import Iterate, Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._fista import FISTA
from proxkit.solvers._steps import rises

_SETTLED_AFTER = 4
# A phase shorter than this did not repay the momentum that it cost.
_WORTHWHILE = 8
_SHORTEST_PROBE = 1e-8


class TwoPhase(Solver):
    """FISTA until the support settles, then conjugate gradients on the support.

    F is smooth while the signs hold, so there x ← x + t·d, with the Polak-Ribière direction d and
    the t that is best for F's curvature along it. The second phase ends when a sign would change
    or the coordinates outside the support violate optimality more than those inside, and FISTA
    takes over again. It needs only products with A and Aᴴ, a convex f, and `L1` or `ElasticNet`.
    """

    name = "two-phase"

    def _refusal(self, problem: Problem) -> str | None:
        form = separable_form(problem.g, problem.shape)
        if form is None or form.concave or form.groups is not None:
            return f"it needs L1 or ElasticNet, but g is {problem.g!r}"
        return lacks_prox(problem) if problem.f.convex else f"{problem.f!r} is not convex"

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        form = separable_form(problem.g, problem.shape)
        assert form is not None
        wait, is_start = _SETTLED_AFTER, True
        while True:
            with closing(FISTA()._iterates(problem, x0)) as iterates:
                support, unchanged = x0 != 0, 0
                del x0
                if not is_start:
                    next(iterates)
                is_start = False
                for iterate in iterates:
                    yield iterate
                    support, old_support = iterate.x != 0, support
                    unchanged = unchanged + 1 if np.array_equal(support, old_support) else 0
                    if unchanged >= wait:
                        break
            assert isinstance(iterate, PointIterate)
            phase = _on_support(problem, form, iterate.point, iterate.step)
            del iterate
            x0, count = yield from phase
            wait = max(wait // 2, _SETTLED_AFTER) if count >= _WORTHWHILE else 2 * wait


def _on_support(
    problem: Problem, form: SeparableForm, point: Point, step: float
) -> Generator[Iterate, None, tuple[Array, int]]:
    """Yield conjugate-gradient iterates; return the last x and their number."""
    support = point.x != 0
    l1, l2 = (np.broadcast_to(weight, problem.shape)[support] for weight in (form.l1, form.l2))
    fun, count, length = problem.objective(point), 0, step
    search = old_gradient = np.zeros_like(point.x[support])
    while True:
        x = point.x[support]
        size = np.abs(x)
        gradient = point.grad[support] + l1 * (x / size) + l2 * x
        floor = max(0.3 * _kkt_violation(point, form, support), EPS * norm(x) / step)
        if not norm(gradient) > floor:
            break
        beta = (
            inner(gradient, gradient - old_gradient) / inner(old_gradient, old_gradient)
            if count
            else 0.0
        )
        search, old_gradient = max(beta, 0.0) * search - gradient, gradient
        # A probe as short as the rounding of Ax reads that as curvature, and shortens the next.
        length = max(length, step, _SHORTEST_PROBE * norm(x) / (norm(search) or math.inf))
        move = np.zeros_like(point.x)
        move[support] = length * search
        probe = problem.at(point.x + move)
        curvature = 2 * probe.excess(point, move) / length**2 + inner(search, l2 * search)
        if x.dtype.kind == "c":  # A modulus curves across its phase.
            curvature += float((l1 * (search * x.conj()).imag ** 2 / size**3).sum())
        slope = inner(gradient, search)
        if not (curvature > 0 and slope < 0):
            break
        fraction = -slope / curvature / length
        trial = point.toward(probe, fraction)
        trial_fun = problem.objective(trial)
        if rises(trial_fun, fun):
            break
        has_crossed = bool(((trial.x[support] * x.conj()).real <= 0)[l1 > 0].any())
        point, fun, count, length = trial, trial_fun, count + 1, fraction * length
        del probe, move
        yield PointIterate(problem, point, step)
        if has_crossed:
            break
    return point.x, count


def _kkt_violation(point: Point, form: SeparableForm, support: Array) -> float:
    """Return how far the coordinates outside the support are from optimal."""
    excess = -point.grad if form.positive else np.abs(point.grad)
    excess -= form.l1
    excess[support] = 0
    return norm(np.maximum(excess, 0, out=excess))
