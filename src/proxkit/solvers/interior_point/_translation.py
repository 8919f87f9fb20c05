"""From a problem's terms to a `Program`."""

import math
from dataclasses import replace

import numpy as np

from proxkit._core.arrays import Entries
from proxkit._core.linear_map import entries_of
from proxkit._core.loss import NoLoss, weighted_summands
from proxkit._core.penalty import Penalty, has_iterative_prox, split_terms
from proxkit._core.piecewise import PiecewiseForm, PiecewiseRows, intercept_columns, piecewise_form
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.losses._linear import in_memory_form
from proxkit.losses._quadratic import stored_quadratic
from proxkit.solvers.interior_point._program import Program, SmoothBlock


def as_program(problem: Problem) -> tuple[Program, Penalty | None] | str:
    """Return the program and the one term that does not fit in it, or say what is lacking."""
    if not problem.convex or problem.dtype.kind == "c":
        return "it needs convex terms and real data"
    shape, size = problem.shape, math.prod(problem.shape)
    kinks: PiecewiseForm = []
    smooth: list[SmoothBlock] = []
    Q: Entries | None = None
    c = np.zeros(size)
    for factor, f in weighted_summands(problem.f):
        if (quadratic := stored_quadratic(f)) is not None:
            Q = factor * quadratic[0] if Q is None else Q + factor * quadratic[0]
            c += factor * quadratic[1]
        elif not isinstance(f, NoLoss):
            form = in_memory_form(f)
            if (
                form is None
                or not form.row_loss.diagonal
                or (A := entries_of(form.A, shape)) is None
            ):
                return f"{f!r} is neither a Quadratic nor a sum over the rows of a stored matrix"
            rows = form.row_loss
            E = intercept_columns(rows.shape) if form.has_intercept else None
            if isinstance(rows, PiecewiseRows):
                kinks.append(replace(rows.piecewise(), K=A, E=E).scaled(factor))
            else:
                smooth.append(SmoothBlock(A, rows, factor, E))
    others: list[Penalty] = []
    for h, K in split_terms(problem.g, shape):
        outputs = shape if K is None else K.output_shape + shape[len(K.input_shape) :]
        if (blocks := piecewise_form(h, outputs)) is None:
            if K is not None:
                return f"{h!r} is not piecewise linear-quadratic"
            others.append(h)
        elif K is None:
            kinks += blocks
        elif (matrix := entries_of(K, shape)) is None:
            return f"{K!r} is not a stored real matrix"
        else:
            kinks += [block.composed(matrix) for block in blocks]
    for h in others:
        if len(others) > 1 or not offers(h, "prox") or has_iterative_prox(h):
            return f"{h!r} is not piecewise linear-quadratic"
    if any(np.iscomplexobj(part) for block in kinks for part in (block.K, block.center)):
        return "it needs convex terms and real data"
    return Program(size, kinks, smooth, Q, c), others[0] if others else None
