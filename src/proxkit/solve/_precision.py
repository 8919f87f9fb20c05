"""Single-precision answers: solved in double precision, rounded, and certified again."""

from dataclasses import replace
from typing import Any

from proxkit._core.arrays import EPS, epsilon
from proxkit._core.result import Status
from proxkit.certificates._certificate import (
    ROUNDING,
    Certificate,
    passes,
    rounding_scale_of,
    with_rounding_scale,
)
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.certificates._scales import exact_fit_share
from proxkit.solve._loop import Outcome


def working_tol(problem: Problem) -> float:
    """Return the tolerance to solve to, which leaves room for the rounding."""
    eps = epsilon(problem.dtype)
    return problem.tol if eps == EPS else max(problem.tol, eps) / 2


def rounded_answer(problem: Problem, outcome: Outcome) -> tuple[Any, Certificate]:
    """Return x in the problem's dtype with its certificate; a lost success becomes a stall."""
    iterate, eps = outcome.iterate, epsilon(problem.dtype)
    certificate = iterate.certificate
    if eps == EPS:
        return iterate.x, certificate
    x, fun = iterate.rounded(problem)
    if certificate.gap is not None:
        # The dual point from before the rounding still bounds the optimum. An exact fit cannot
        # be rounded to better than eps² of the data.
        gap = gap_above(certificate.fun - certificate.gap, fun)
        scale = rounding_scale_of(certificate) * max(1.0, exact_fit_share(eps) / ROUNDING)
        certificate = with_rounding_scale(replace(certificate, gap=gap), scale)
    certificate = replace(certificate, fun=fun)
    beyond_reach = problem.tol < eps and iterate.size() > 0
    if outcome.status is Status.CONVERGED and (
        beyond_reach or not passes(certificate, problem.tol)
    ):
        outcome.status = Status.STALLED
        outcome.cause = (
            f"the precision of {problem.dtype} ({eps:.1e}) cannot hold an answer to this "
            "tolerance (float64 data can)"
        )
    return x, certificate
