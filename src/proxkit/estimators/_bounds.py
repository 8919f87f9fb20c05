"""Bounds on an estimator's coefficients, which hold in X's own units."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from proxkit._core.arrays import Shape
from proxkit._core.categories import Encoding
from proxkit._core.penalty import Penalty, unmerged
from proxkit.operators._blocks import Scaling
from proxkit.penalties import Zero
from proxkit.sets._base import check_fits
from proxkit.sets._box import Box, check_interval, is_orthant

_NAMES = ("lower_bounds", "upper_bounds")


def check_bounds(
    lower: Any, upper: Any, features: int, positive: bool, encoding: Encoding | None
) -> Box | None:
    """Return the box of `lower_bounds` and `upper_bounds`, or None if neither is given."""
    if lower is None and upper is None:
        return None
    ends = -np.inf if lower is None else lower, np.inf if upper is None else upper
    for name, end in zip(_NAMES, ends, strict=True):
        if np.shape(end) not in ((), (features,)):
            raise ValueError(
                f"{name} needs one number, or one for each of the {features} features, but has "
                f"shape {np.shape(end)}"
            )
    box = Box(*check_interval(*ends, _NAMES))
    if positive and np.min(box.upper) < 0:
        raise ValueError(f"positive=True, but upper_bounds contains {np.min(box.upper):g}")
    if encoding is None:
        return box
    return Box(*(np.broadcast_to(end, features)[encoding.groups] for end in (box.lower, box.upper)))


def separate_box(g: Penalty, bounds: Box | None, shape: Shape) -> tuple[Penalty, Box | None]:
    """Return g without its boxes, and one box for them and for the bounds on each feature."""
    terms = unmerged(g)
    # No scaling changes x ≥ 0, so that can stay where it is.
    boxes = [term for term in terms if isinstance(term, Box) and not is_orthant(term)]
    if boxes:
        g = reduce(add, (term for term in terms if term not in boxes), Zero())
    if bounds is not None:
        boxes.append(Box(_by_feature(bounds.lower, shape), _by_feature(bounds.upper, shape)))
    if not boxes:
        return g, None
    for box in boxes:
        check_fits(box, shape)
    lower = reduce(np.maximum, (box.lower for box in boxes))
    upper = reduce(np.minimum, (box.upper for box in boxes))
    if np.any(lower > upper):
        raise ValueError("the bounds on the coefficients contradict one another")
    return g, Box(lower, upper)


def in_solver_units(box: Box, scaling: Scaling | None, shape: Shape) -> Box:
    """Return the same bounds on the coefficients of standardised columns."""
    if scaling is None:
        return box
    scale = _by_feature(scaling.scale, shape)
    return Box(box.lower * scale, box.upper * scale)


def signs_allowed(box: Box) -> Box:
    """Return the cone of the signs that a box allows."""
    return Box(np.where(box.lower < 0, -np.inf, 0), np.where(box.upper > 0, np.inf, 0))


def _by_feature(values: Any, shape: Shape) -> Any:
    return np.reshape(values, (-1,) + (1,) * (len(shape) - 1)) if np.ndim(values) else values
