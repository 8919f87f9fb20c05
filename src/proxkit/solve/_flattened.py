"""Noticing total variation on an image that was flattened into a vector."""

import math

import numpy as np

from proxkit._core.arrays import Array, Shape
from proxkit._core.linear_map import natural_input_shape
from proxkit._core.penalty import summands
from proxkit._core.result import warn
from proxkit.certificates._problem import Problem
from proxkit.losses._linear import in_memory_form
from proxkit.penalties._tv import TV, VariationBall

# Smaller squares hold too few rows to tell by.
_LEAST_WIDTH = 16
# In an image, entries one row apart differ by less than this share of what distant ones do.
_SIMILAR = 0.6
_VARIATIONS = (TV, VariationBall)


def warn_of_flattened_image(problem: Problem) -> None:
    """Warn if `TV` acts on a vector that the operator, or the data, shows to be an image."""
    if not any(isinstance(term, _VARIATIONS) for term in summands(problem.g)):
        return
    if len(problem.shape) != 1 or (form := in_memory_form(problem.f)) is None:
        return
    shapes = natural_input_shape(form.A), form.A.output_shape
    shape = next((s for s in shapes if _is_image(s, problem.shape[0])), None)
    width = math.isqrt(problem.shape[0])
    if shape is None and width >= _LEAST_WIDTH and width * width == problem.shape[0]:
        with np.errstate(all="ignore"):
            shape = (width, width) if _has_rows(problem.at_zero().grad, width) else None
    if shape is not None:
        warn(
            f"x is a vector, but seems to be a flattened image of shape {shape}. TV then sees no "
            f"differences between rows. Use pk.operators.aslinear(A, input_shape={shape}), or "
            "TV1D if x is a sequence.",
            UserWarning,
        )


def _is_image(shape: Shape, size: int) -> bool:
    return math.prod(shape) == size and sum(length > 1 for length in shape) > 1


def _has_rows(back_projection: Array, width: int) -> bool:
    """Say whether one row is a special lag: a signal with that period is as alike many rows on."""

    def change(lag: int) -> float:
        return float(np.abs(back_projection[lag:] - back_projection[:-lag]).mean())

    return change(width) < _SIMILAR * min(change(width // 2), change(width * (width // 2)))
