"""Problems that are total-variation denoising, which the method of its prox then solves."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from proxkit._core.arrays import EPS, Array, epsilon, norm
from proxkit._core.loss import NoLoss
from proxkit.certificates._certificate import Certificate, passes
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.certificates._scales import most_excusable
from proxkit.losses._linear import in_memory_form
from proxkit.operators import Identity
from proxkit.penalties.variation._constrained import MisfitBound, VariationBound
from proxkit.penalties.variation._denoising import Denoising
from proxkit.sets import Box, L2Ball
from proxkit.solvers._base import ASSESSING_TOL, CertifiedIterate, Iterates
from proxkit.solvers.splitting._base import MAX_ASSESSING_STEPS, is_sharp
from proxkit.solvers.splitting._curvature import isotropic_curvature
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import SplitTerm
from proxkit.solvers.splitting._variation import VariationTerm

# A misfit within this many roundings of the data leaves no room to scale x in.
_LEAST_MISFIT = 1e3


class DenoisingProblem:
    """A problem whose F is `factor` times the objective of a `Denoising`, plus a constant."""

    def __init__(
        self, problem: Problem, start: Callable[[], Denoising], factor: float, constant: float
    ) -> None:
        self._problem, self._start, self._factor, self._constant = problem, start, factor, constant

    def _certificate(self, method: Denoising) -> Certificate:
        figures = (self._factor * figure for figure in method.figures())
        objective, gap, residual, of_fit, of_variation = figures
        fun = objective + self._constant
        gap = abs(gap) + EPS * (of_fit + of_variation + 4 * abs(fun))
        # A few huge weights must not excuse an error in the rest of the image.
        excused = of_fit + min(of_variation, most_excusable(objective))
        return self._problem.with_loss_height(Certificate(fun, gap, residual, excused))

    def _judged(self, x: Array, fun: float, method: Denoising) -> Certificate:
        """Certify any x, at which F is `fun`, by the method's lower bound."""
        known = self._certificate(method)
        assert known.gap is not None
        gap = gap_above(known.fun - known.gap, fun) if known.fun < math.inf else math.inf
        residual = known.residual + self._factor * norm(x - method.answer())
        return self._problem.with_loss_height(replace(known, fun=fun, gap=gap, residual=residual))

    def iterates(self, x0: Array) -> Iterates:
        method = self._start()
        if x0.any():
            fun = self._problem.objective(self._problem.at(x0))
            yield CertifiedIterate(x0, self._judged(x0, fun, method))
        del x0
        while True:
            yield CertifiedIterate(method.answer(), self._certificate(method))
            method.advance()

    def assess(self, x: Array) -> Certificate:
        method, fun = self._start(), self._problem.objective(self._problem.at(x))
        while True:
            found = self._certificate(method)
            is_done = is_sharp(found, fun) or passes(found, ASSESSING_TOL)
            if is_done or method.steps >= MAX_ASSESSING_STEPS or self._problem.out_of_time():
                return self._judged(x, fun, method)
            method.advance()


def as_denoising(problem: Problem) -> DenoisingProblem | None:
    """Return the problem as denoising: penalised, also in a box, or in either constrained form."""
    split = Split(problem)
    if len(split.variations) != 1 or len(split.terms) > 2 or not problem.convex:
        return None
    (term,) = split.variations
    other = next((other for other in split.terms if other is not term), None)
    if isinstance(problem.f, NoLoss):
        return None if other is None else _with_bounded_misfit(problem, term, other)
    bounds = (-math.inf, math.inf) if other is None else _uniform_bounds(other)
    if bounds is None or (other is not None and problem.dtype.kind == "c"):
        return None
    if not (m := isotropic_curvature(problem)):
        return None
    form = in_memory_form(problem.f)
    if form is not None and isinstance(form.A, Identity) and form.weights is None:
        b, constant = form.row_loss.targets, 0.0
    else:
        b = problem.at_zero().grad / -m
        constant = problem.at(b).value
    start: Callable[[], Denoising]
    if term.radius is None:
        start = partial(Denoising, term.grid, b, term.weight / m, bounds)
        return DenoisingProblem(problem, start, m, constant)
    if other is not None or not 0 < term.radius < (variation := term.variation(b)):
        return None
    start = partial(VariationBound, term.grid, b, term.weight, term.radius, variation)
    return DenoisingProblem(problem, start, m, constant)


def _uniform_bounds(term: SplitTerm) -> tuple[float, float] | None:
    box = term.h
    if term.K is not None or not isinstance(box, Box):
        return None
    lower, upper = box.lower, box.upper
    return (lower, upper) if isinstance(lower, float) and isinstance(upper, float) else None


def _with_bounded_misfit(
    problem: Problem, term: VariationTerm, other: SplitTerm
) -> DenoisingProblem | None:
    ball = other.h
    if not (other.K is None or isinstance(other.K, Identity)) or type(ball) is not L2Ball:
        return None
    if term.radius is not None or ball.axis is not None or not np.any(term.weight):
        return None
    eps = epsilon(problem.dtype)
    if np.iscomplexobj(ball.center) and problem.dtype.kind != "c":
        return None
    b = problem.zeros() + ball.center
    if not ball.radius > _LEAST_MISFIT * eps * norm(b):
        return None
    start = partial(MisfitBound, term.grid, b, term.weight, ball.radius, eps)
    return DenoisingProblem(problem, start, 1.0, 0.0)
