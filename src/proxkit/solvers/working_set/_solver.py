"""The working-set method."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.loss import is_quadratic, point_at, point_at_zero
from proxkit._core.separable import separable_form
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.losses._linear import linear_form
from proxkit.solvers._base import Iterates, PathSegment, Solver
from proxkit.solvers.working_set._blocks import Blocks
from proxkit.solvers.working_set._rounds import Rounds, residual_step
from proxkit.solvers.working_set._source import source_of
from proxkit.solvers.working_set._trace import Tracer, can_trace
from proxkit.solvers.working_set._workspace import Workspace

# A group's own Hessian is kept whole.
_MAX_GROUP = 1000
# With no sparsity to use, a Gram matrix of more entries than this loses to gradient steps.
_MAX_DENSE = 2000
# From zero, tall data takes up to this many rounds on a Hessian from a sample of its rows.
_SAMPLED_ROUNDS = 6


class WorkingSet(Solver):
    """Proximal Newton steps on the few coordinates that matter.

    Each iteration takes one pass over the data for the gradient, adds the coordinates that most
    violate optimality to a working set W, and minimises

        ∇f(x)ᵀd + ½dᵀ∇²f(x)d + g(x + d)  over d that is zero outside W

    by coordinate descent or, exactly, by Newton steps on the support. It takes least-squares,
    logistic, multinomial, Huber and Poisson losses on real dense, sparse or Dask matrices, with
    ℓ1, elastic-net, group, MCP and SCAD penalties and positivity.
    """

    name = "working-set"
    _max_iter = 2000
    _patience = 8
    _continues_itself = True

    def _refusal(self, problem: Problem) -> str | None:
        if source_of(linear_form(problem.f)) is None:
            return "it needs a loss such as LeastSquares or Logistic on a stored matrix"
        if problem.dtype.kind == "c":
            return "it needs real data"
        form = separable_form(problem.g, problem.shape)
        if form is None:
            return f"{problem.g!r} is not an ℓ1, elastic-net, group, MCP or SCAD penalty"
        if form.groups is not None:
            labels = np.broadcast_to(form.groups, problem.shape).reshape(problem.shape[0], -1)
            sizes = np.bincount(labels[:, 0])
            if labels.shape[1] > 1 and (sizes.max() > 1 or (labels != labels[:, :1]).any()):
                return "with several targets, each group must be one row of x"
            if sizes.max() > _MAX_GROUP:
                return f"a group has more than {_MAX_GROUP} entries"
        elif math.prod(problem.shape) > _MAX_DENSE and not (form.positive or np.any(form.l1)):
            return f"the penalty makes nothing zero, and x has more than {_MAX_DENSE} entries"
        return None

    def _workspace(self, problem: Problem) -> Workspace:
        build = source_of(linear_form(problem.f))
        assert build is not None
        return Workspace(build(), problem.shape, is_quadratic(problem.f))

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        f, space = problem.f, self._workspace(problem)
        point = point_at(f, x0) if x0.any() else None
        # A start that is worse than zero would only crowd the working set.
        if point is None or not point.value + problem.g(x0) <= problem.value_at_zero:
            point, space.sampled_rounds = point_at_zero(f, problem.zeros()), _SAMPLED_ROUNDS
        return Rounds(problem, _layout(problem), space).iterates(point)

    def _assess(self, problem: Problem, x: Any) -> Certificate:
        point = problem.at(x)
        return problem.certify(point, residual_step(_layout(problem), natural_step(point)))

    def _for_path(self) -> Solver:
        return _AlongPath()


class _AlongPath(WorkingSet):
    """Keeps the working set, its Gram matrix and the factor from one level to the next."""

    _kept: Workspace | None = None

    def _segments(self, problem: Problem, levels: Array) -> Generator[PathSegment, None, None]:
        layout, space = _layout(problem), self._workspace(problem)
        if can_trace(problem, layout, space):
            yield from Tracer(problem, layout, space).stretches(levels[levels > 0])

    def _workspace(self, problem: Problem) -> Workspace:
        self._kept = self._kept or super()._workspace(problem)
        return self._kept


def _layout(problem: Problem) -> Blocks:
    form = separable_form(problem.g, problem.shape)
    assert form is not None
    return Blocks(form, problem.shape)
