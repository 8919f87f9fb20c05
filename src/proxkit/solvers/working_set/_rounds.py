"""The outer iteration. A round is one pass over the data and one proximal Newton step."""

import math
from contextlib import nullcontext

import numpy as np

from proxkit._core.arrays import EPS, Array, inner
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.loss import Point, is_quadratic, lower_bound_of, point_at
from proxkit._core.penalty import Penalty, at_lambda
from proxkit.certificates._certificate import (
    Certificate,
    deciding_figure,
    pass_mark,
    scale_of,
    with_scale,
)
from proxkit.certificates._problem import Problem
from proxkit.losses._linear_form import LinearPoint
from proxkit.solvers._base import Iterates, PointIterate
from proxkit.solvers.working_set._blocks import Blocks
from proxkit.solvers.working_set._design import Accuracy
from proxkit.solvers.working_set._hessian import Gram, Hessian
from proxkit.solvers.working_set._model import Model
from proxkit.solvers.working_set._selection import Selector
from proxkit.solvers.working_set._workspace import Workspace

# The most and the least that a round asks of its model, as the factor by which steps shrink.
_TIGHT, _LOOSE = 1e-5, 0.15
# During continuation the error must fall faster than the level, or it piles up.
_DESCENT = 0.1
# A round that lowers F by more than this share was far from the optimum.
_FAR = 0.01
# One round's sweeps stop at about a second's work, so that limits and callbacks get their turn.
_ROUND_COST = 4e9
_MAX_REWEIGHTINGS = 50


class RoundIterate(PointIterate):
    def __init__(self, problem: Problem, point: Point, step: float, settled: bool) -> None:
        super().__init__(problem, point, step)
        self._settled = settled

    def certify(self) -> Certificate:
        certificate = super().certify()
        if certificate.gap is not None or self._settled:
            return certificate
        # One large column can hide the others in the residual, but not in a Newton step.
        return with_scale(certificate, 1e-9 * scale_of(certificate))


def residual_step(layout: Blocks, step: float) -> float:
    """Shorten a step until MCP's or SCAD's prox is continuous, so it fixes stationary points."""
    form, step = layout.form, float(step) if 0 < step < math.inf else 1.0
    if not form.concave:
        return step
    return min(step, 0.5 * (form.gamma - (form.concave == "scad")) / form.factor)


def _stretched(point: Point, g: Penalty) -> Point:
    """Take a Newton step in the length of x, which needs no product.

    The curvature of a logistic loss falls as x grows, so a step on its model stops short.
    """
    if not isinstance(point, LinearPoint):
        return point
    image, penalty = point.image, g(point.x)
    curvature = inner(image, point.curved(image))
    factor = 1 - (inner(point.slope(), image) + penalty) / curvature if curvature > 0 else 1.0
    if not 1.01 < factor < 10:
        return point
    longer = point.with_image(factor * point.x, factor * image)
    return longer if longer.value + g(longer.x) < point.value + penalty else point


class Rounds:
    """One solve."""

    def __init__(self, problem: Problem, layout: Blocks, space: Workspace) -> None:
        self._problem, self._layout, self._space = problem, layout, space
        self._selector = Selector(layout, space, problem.continuation)
        self._damping = 0.01
        self._figure = math.inf
        self._was_thorough = self._was_final = False
        self._fits_lengths = layout.labels is not None

    def iterates(self, start: Point) -> Iterates:
        # Sparse and tall data run on the pool, which BLAS's spinning threads would starve.
        space = self._space
        is_pooled = space.source.is_local and (space.source.is_sparse or space.is_tall)
        threads = single_threaded_blas if is_pooled else nullcontext
        with threads():
            slope = inner(start.grad, start.grad)
            step = 2 * (start.value - lower_bound_of(self._problem.f)) / slope if slope else 1.0
            iterate = self._iterate(start, step, math.inf if slope else 0.0)
        while True:
            yield iterate
            with threads():
                iterate = self._iterate(*self._round(iterate))

    def _iterate(self, point: Point, step: float, decrease: float) -> RoundIterate:
        problem, is_final = self._problem, self._selector.level == 1
        settled = not point.grad.any() or (is_final and decrease <= max(problem.tol, 1e-14))
        iterate = RoundIterate(problem, point, residual_step(self._layout, step), settled)
        # Unless the model is exact, and solved exactly, a gap as large as the gain remains.
        is_exact = is_quadratic(problem.f) and self._layout.labels is None
        is_far = not is_exact and max(_FAR, problem.tol) < decrease < math.inf
        iterate.worth_checking = is_final and not is_far
        if iterate.worth_checking or decrease == math.inf:
            _ = iterate.certificate  # While the threads are still as this solver wants them.
        return iterate

    def _round(self, iterate: RoundIterate) -> tuple[Point, float, float]:
        """Return the next point, a step near 1/L, and the relative decrease of F."""
        point, space, selector = iterate.point, self._space, self._selector
        selector.advance(point.x.ravel(), point.grad.ravel())
        if not len(space.entries):
            return point, iterate.step, 0.0
        if iterate.worth_checking or (selector.missed < 0.1 and self._was_final):
            reduction = self._reduction(iterate.certificate)
        else:
            reduction = _DESCENT if selector.level > 1 else _LOOSE
        self._was_final = selector.level == 1 and is_quadratic(self._problem.f)
        hessian = space.hessian(point, self._damping, sweeps=-2.5 * math.log(reduction))
        g = self._problem.g if selector.level == 1 else at_lambda(self._problem.g, selector.level)
        point, decrease = self._search(g, point, self._minimise(point, hessian, reduction), hessian)
        if decrease > _FAR and g.convex and not is_quadratic(self._problem.f):
            point = _stretched(point, g)
        return point, 1 / hessian.diagonal[space.offsets :].max(), decrease

    def _reduction(self, certificate: Certificate) -> float:
        """Return how far to solve the model, and sharpen the Hessian if the last one failed."""
        quadratic, missed = is_quadratic(self._problem.f), self._selector.missed
        figure, last = deciding_figure(certificate), self._figure
        self._figure = figure
        if self._was_thorough and not missed and not figure < (0.3 if quadratic else 0.9) * last:
            self._space.sharpen()
        if not 0 < figure < math.inf:
            return _LOOSE
        needed = 0.2 * pass_mark(certificate, self._problem.tol) / figure
        # Precision is wasted while blocks are still being found.
        useful = 0.5 * missed
        if self._fits_lengths and missed < 0.1:
            # `Model.fit_lengths` leaves a gap of about the square of the error.
            needed, useful = 1.5 * math.sqrt(needed), useful / 100
        if not quadratic:
            # Newton's method cannot gain more than the square of the error.
            useful = max(useful, min(0.1, figure / (pass_mark(certificate, 1.0) or math.inf)))
        return min(max(needed, useful, _TIGHT), _LOOSE)

    def _minimise(self, point: Point, hessian: Hessian, reduction: float) -> Array:
        """Return the x that minimises the model."""
        layout, space, selector = self._layout, self._space, self._selector
        penalty = layout.local(space.blocks, space.entries, selector.level, space.offsets)
        start, gradient = space.padded(point.x.ravel()), space.padded(point.grad.ravel())
        model = Model(hessian, gradient, start, penalty, space.tasks)
        most_sweeps = int(min(max(_ROUND_COST / hessian.sweep_cost, 10), 400))
        if not isinstance(hessian, Gram):
            # Sweeps give up once the Gram matrix and a few Newton steps on it look cheaper.
            newton = hessian.size**3 / (30 if penalty.grouped or space.tasks > 1 else 60)
            model.alternative = 0.35 * (space.gram_cost(space.entries // space.tasks) + newton)
        if layout.form.concave:
            reached = self._reweighted(model, reduction, most_sweeps)
        else:
            reached = model.minimise(reduction, most_sweeps)
        if penalty.grouped and selector.level == 1 and selector.missed < 0.1:
            self._fits_lengths = model.fit_lengths()
        if isinstance(hessian, Gram) and hessian.factor.is_too_coarse:
            space.sharpen()
        space.needs_gram |= not reached and model.alternative < math.inf
        self._was_thorough = reached and not selector.missed and space.used is not Accuracy.SAMPLED
        x = np.zeros(point.x.shape)
        x.ravel()[space.entries] = model.x[space.offsets :]
        return x

    def _reweighted(self, model: Model, reduction: float, most_sweeps: int) -> bool:
        """Meet MCP or SCAD by a sequence of weighted ℓ1 problems, each lying above it."""
        weight, first_move = model.penalty.l1, 0.0
        for _ in range(_MAX_REWEIGHTINGS):
            before = model.x.copy()
            model.penalty.l1 = self._layout.tangent(weight, before)
            reached = model.minimise(max(reduction, 0.03), most_sweeps)
            move = model.hessian.diagonal @ (model.x - before) ** 2
            first_move = first_move or move
            if not reached or move <= reduction**2 * first_move or model.sweeps >= most_sweeps:
                break
        return reached

    def _search(self, g: Penalty, point: Point, x: Array, hessian: Hessian) -> tuple[Point, float]:
        """Return the first point towards x that lowers F enough, and the relative decrease."""
        f, space = self._problem.f, self._space
        here, there, full = g(point.x), g(x), point_at(f, x)
        fun = point.value + here
        promised = max(inner(point.grad, point.x - x) + here - there, 0.0) if g.convex else 0.0
        # The predictions are rounded at the size of x's largest terms, not of the residual.
        size = hessian.diagonal @ space.magnitudes(point.x.ravel()) ** 2
        noise = 32 * EPS * (abs(fun) + math.sqrt(abs(fun)) * math.sqrt(size))
        trial, share = full, 1.0
        for _ in range(25):
            decrease = fun - trial.value - there
            if decrease >= 0.1 * share * promised - noise:
                factor = 0.1 if share == 1 else 3 / share
                self._damping = min(max(factor * self._damping, 1e-12), 10.0)
                return trial, decrease / abs(fun) if abs(decrease) > noise else 0.0
            if is_quadratic(f) and share == 1:
                space.sharpen()
            if not math.isfinite(there):
                break
            share /= 2 if share > 0.2 else 5
            trial = point.toward(full, share)
            there = g(trial.x)
        self._damping = min(100 * self._damping, 1e6)
        space.sharpen()
        return point, 0.0
