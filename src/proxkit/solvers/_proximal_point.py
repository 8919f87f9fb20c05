"""The proximal point method."""

import math

import numpy as np

from proxkit._core.arrays import Array, inner
from proxkit._core.checks import check_number
from proxkit._core.loss import NoLoss
from proxkit.certificates.certificate import Certificate
from proxkit.certificates.problem import Problem
from proxkit.certificates.residual import natural_step
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._smooth_part import ridge_weight

_GROWTH = 4.0
_MAX_GROWTH = 1e30


class ProximalPoint(Solver):
    """x ← prox(x, t), for g alone (``f=None``) or for an f alone that offers `prox`.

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
        ridge = ridge_weight(problem)
        if ridge is None or np.any(ridge):
            return "it minimises one term, and both f and g are given"
        return None if problem.f._offers("prox") else f"{problem.f!r} has no prox()"

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        term = problem.g if isinstance(problem.f, NoLoss) else problem.f
        x, unit = x0, _unit_step(problem, x0)
        step = self.step or unit
        while True:
            yield PointIterate(problem, problem.f._at(x), _certifying_step(problem, unit))
            x = np.asarray(term.prox(x, step))
            if self.step is None:
                step = min(_GROWTH * step, _MAX_GROWTH * unit)

    def _assess(self, problem: Problem, x: Array) -> Certificate:
        return problem.certify(problem.f._at(x), _certifying_step(problem, _unit_step(problem, x)))


def _unit_step(problem: Problem, x: Array) -> float:
    """Return a step that moves x by about its own length."""
    if not isinstance(problem.f, NoLoss):
        return natural_step(problem.f._at(x))
    squared, value = inner(x, x), abs(float(problem.g(x)))
    return squared / value if squared and 0 < value < math.inf else 1.0


def _certifying_step(problem: Problem, unit: float) -> float:
    # Without f no step is too long, and only a long one shows that x has nowhere left to go.
    return 1e6 * unit if isinstance(problem.f, NoLoss) and problem.convex else unit
