"""Penalties on a factor that the kernels know in closed form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxkit import sets
from proxkit._core.arrays import Array, Shape
from proxkit._core.lazy import lazy
from proxkit._core.penalty import Penalty, summands
from proxkit._core.separable import separable_form
from proxkit.penalties import SquaredL2
from proxkit.penalties._elastic import WithRidge
from proxkit.sets._orthant import OrthantSet
from proxkit.sets._thresholding import soft_threshold


@dataclass(frozen=True, eq=False)
class FactorPenalty:
    """g(x) = Σ l1|x| + Σ (l2/2)x², on x ≥ 0 if `positive`, and within a ball.

    x has one component to a row, and the weights are k × 1 or have x's shape. The ball bounds
    all of x if `whole`, and otherwise each component.
    """

    l1: Array
    l2: Array
    positive: bool = False
    radius: float = math.inf
    whole: bool = False

    @lazy
    def has_l1(self) -> bool:
        return bool(self.l1.any())

    @lazy
    def has_l2(self) -> bool:
        return bool(self.l2.any())

    @property
    def entrywise(self) -> bool:
        """Whether a weight varies within a component."""
        return bool(self.l1.shape[1] > 1 or self.l2.shape[1] > 1)

    def costs(self, x: Array) -> Array:
        """Return the ℓ1 terms and the ℓ2 terms of the components of a feasible x, as two rows."""
        costs = np.zeros((2, len(x)))
        if self.has_l1:
            costs[0] = _weighted_sums(self.l1, x if self.positive else np.abs(x))
        if self.has_l2:
            costs[1] = 0.5 * _weighted_sums(self.l2, np.abs(x) ** 2)
        return costs

    def minimiser(self, linear: Array, curvature: float | Array) -> Array:
        """Return argmin Σ (curvature/2)x² − ⟨linear, x⟩ + g(x), with zero where it is flat.

        Within one ball the curvature must be constant.
        """
        if self.positive:
            linear = np.maximum(linear - self.l1 if self.has_l1 else linear, 0)
        elif self.has_l1:
            linear = soft_threshold(linear, self.l1)
        total = curvature + self.l2
        x: Array = linear * (1 / np.where(total > 0, total, math.inf))
        if self.radius < math.inf:
            size = np.linalg.norm(x, axis=None if self.whole else 1, keepdims=True)
            x *= self.radius / np.maximum(size, self.radius)
        return x


def _weighted_sums(weight: Array, size: Array) -> Array:
    if weight.shape[1] == 1:
        size = size.sum(axis=1, keepdims=True)
    # An infinite weight costs nothing at zero.
    return np.asarray((np.where(size > 0, weight, 0) * size).sum(axis=1))


def recognise(g: Penalty, shape: Shape, component_axis: int) -> FactorPenalty | None:
    """Describe a penalty on a factor of this shape, or return None if it has no such form."""
    l1: float | Array = 0.0
    l2: float | Array = 0.0
    positive, balls = False, []
    for term in plain_terms(g):
        if isinstance(term, sets.L2Ball):
            balls.append(term)
            continue
        part = separable_form(term, shape)
        if part is None or part.groups is not None or part.concave:
            return None
        l1, l2, positive = l1 + part.l1, l2 + part.l2, positive or part.positive
    weights = [_by_component(weight, shape, component_axis) for weight in (l1, l2)]
    if not balls:
        return FactorPenalty(weights[0], weights[1], positive)
    ball = balls[0]
    whole = ball.axis is None
    plain = len(balls) == 1 and not np.any(ball.center) and not np.ndim(ball.radius)
    if not plain or not ball.radius or (ball.axis is not None and ball.axis % 2 == component_axis):
        return None
    # Shrinking and then projecting is exact only if the curvature is even within the ball.
    if np.ptp(weights[1], axis=None if whole else 1).any():
        return None
    return FactorPenalty(weights[0], weights[1], positive, float(ball.radius), whole)


def plain_terms(g: Penalty) -> list[Penalty]:
    """Take a sum apart, even if it was merged into one term."""
    parts: Sequence[Penalty]
    if isinstance(g, sets.Intersection):
        parts = g.sets
    elif isinstance(g, OrthantSet):
        parts = g.g, sets.NonNegative()
    elif isinstance(g, WithRidge):
        parts = g.g, SquaredL2(g.l2)
    elif len(parts := summands(g)) == 1:
        return [g]
    return [term for part in parts for term in plain_terms(part)]


def _by_component(weight: float | Array, shape: Shape, component_axis: int) -> Array:
    matrix = np.atleast_2d(weight).T if component_axis else np.atleast_2d(weight)
    wanted = (shape[component_axis], matrix.shape[1])
    return np.array(np.broadcast_to(matrix, wanted), np.float64, order="C")
