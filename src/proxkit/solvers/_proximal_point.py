"""The proximal point method."""

import math

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.checks import check_number
from proxkit._core.loss import NoLoss
from proxkit._core.separable import ridge_weight
from proxkit._core.term import offers
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox

_GROWTH = 4.0
_MAX_GROWTH = 1e30


class ProximalPoint(Solver):
    """The proximal point method: x ← prox(x, t).

    It minimises g alone (``f=None``), or an f alone that offers `prox`.

    Parameters
    ----------
    step : float, optional
        A fixed t. By default it starts in the problem's own units and grows fourfold each time.
    """

    name = "proximal-point"

    def __init__(self, *, step: float | None = None) -> None:
        self.step = None if step is None else check_number(step, "step", above=0)

    def _refusal(self, problem: Problem) -> str | None:
        if isinstance(problem.f, NoLoss):
            return lacks_prox(problem)
        ridge = ridge_weight(problem.g, problem.shape)
        if ridge is None or np.any(ridge):
            return "it minimises one term, and both f and g are given"
        return None if offers(problem.f, "prox") else f"{problem.f!r} has no prox()"

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        term = problem.g if isinstance(problem.f, NoLoss) else problem.f
        x, unit = x0, _unit_step(problem, x0)
        step = self.step or unit
        while True:
            yield PointIterate(problem, problem.at(x), _certifying_step(problem, unit))
            x = np.asarray(term.prox(x, step))
            if self.step is None:
                step = min(_GROWTH * step, _MAX_GROWTH * unit)

    def _assess(self, problem: Problem, x: Array) -> Certificate:
        return problem.certify(problem.at(x), _certifying_step(problem, _unit_step(problem, x)))


def _unit_step(problem: Problem, x: Array) -> float:
    """Return a step that moves x by about its own length."""
    if not isinstance(problem.f, NoLoss):
        return natural_step(problem.at(x))
    squared, value = inner(x, x), abs(float(problem.g(x)))
    return squared / value if squared and 0 < value < math.inf else 1.0


def _certifying_step(problem: Problem, unit: float) -> float:
    # Without f no step is too long, and only a long one shows that x has nowhere left to go.
    return 1e6 * unit if isinstance(problem.f, NoLoss) and problem.convex else unit
