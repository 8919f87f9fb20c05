"""The start and the first step sizes of a splitting method, in the problem's own units."""

import math

import numpy as np

from proxkit._core.arrays import Array, norm
from proxkit._core.loss import NoLoss, lower_bound_of
from proxkit.certificates._residual import natural_step
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import random_point

# The differences of an image are about this many times smaller than its contrast.
_CONTRAST_PER_DIFFERENCE = 8.0


def typical_curvature(split: Split, x: Array) -> float:
    """Return a gradient per unit of x: f's curvature, or without f the slope of g over a length."""
    problem = split.problem
    if not isinstance(problem.f, NoLoss):
        return 1 / natural_step(problem.at(x))
    if split.variations:
        length = _contrast(split, x)
    else:
        length = max(norm(x), split.distance_to_constraints(np.zeros_like(x)))
    length, probe = length or split.distance_to_minimisers(x) or 1.0, random_point(problem)
    return (split.rise_from_zero(probe * (length / norm(probe))) or 1.0) / length**2


def _contrast(split: Split, x: Array) -> float:
    """Return a length in x's units that a constant added to the problem does not change."""
    varying = x - x.mean(axis=split.variations[0].grid.axes, keepdims=True)
    return max(norm(varying), split.distance_to_constraints(x))


def first_rho(split: Split, x: Array, curvature: float) -> float:
    """Guess the size of the multipliers over that of x, which is the best ρ or σ.

    Under total variation the first is known, since each pixel's multiplier is at most its weight.
    """
    penalties = [term for term in split.variations if term.radius is None]
    if not penalties:
        return curvature
    point, length = split.problem.at(x), _contrast(split, x)
    if slope := norm(point.grad):
        # A parabola with f's slope reaches f's lower bound at this distance.
        to_floor = 2 * (point.value - lower_bound_of(split.problem.f)) / slope
        length = max(length, to_floor if to_floor < math.inf else slope / curvature)
    size = max(float(np.mean(term.weight)) * term.operator_norm**2 for term in penalties)
    rho = _CONTRAST_PER_DIFFERENCE * size * math.sqrt(x.size) / length if length else 0.0
    return rho if 0 < rho < math.inf else curvature
