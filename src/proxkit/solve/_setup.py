"""From a user's arguments to a `Problem`."""

from typing import Any

import numpy as np

from proxkit._core.arrays import double_dtype
from proxkit._core.checks import as_floating, check_number
from proxkit._core.loss import Loss, NoLoss, dtype_of, is_opaque
from proxkit._core.penalty import Penalty
from proxkit._core.term import shape_of, suggested_shape
from proxkit.certificates._problem import Problem
from proxkit.operators._low_rank import LowRankMatrix
from proxkit.penalties import Zero
from proxkit.solve._flattened import warn_of_flattened_image


def make_problem(
    f: Loss | None, g: Penalty | None, x: Any, *, tol: float = 1e-6, name: str = "x0"
) -> Problem:
    """Check the terms, and find the shape and dtype of the answer from them and `x`."""
    if f is None and g is None:
        raise ValueError("f and g are both None: there is nothing to minimise")
    f, g = NoLoss() if f is None else f, Zero() if g is None else g
    if not isinstance(f, Loss):
        raise TypeError(f"f must be a pk.Loss, but is {f!r}; pk.losses.Smooth wraps callables")
    if not isinstance(g, Penalty):
        raise TypeError(f"g must be a pk.Penalty or pk.Set, but is {g!r}")
    shape = shape_of(g) if shape_of(f) is None else shape_of(f)
    dtype, start = dtype_of(f), None
    if x is not None:
        # A factored matrix must not be expanded just to read its shape.
        given = x if isinstance(x, LowRankMatrix) else as_floating(x, name)
        if shape is not None and given.shape != shape:
            raise ValueError(f"{name} has shape {given.shape}, but the problem needs {shape}")
        shape = given.shape
        if dtype is None:
            dtype = given.dtype
        elif given.dtype.kind == "c" and dtype.kind != "c":
            raise ValueError(f"{name} is complex, but the data of f is real")
        if is_opaque(f) and isinstance(given, np.ndarray) and given.any():
            start = np.array(given, double_dtype(dtype))
    if shape is None and (shape := suggested_shape(g)) is None:
        raise ValueError(f"{name} is needed, since neither f nor g fixes the shape of x")
    if shape_of(g) not in (None, shape):
        raise ValueError(f"f needs x of shape {shape}, but g needs {shape_of(g)}")
    tol = check_number(tol, "tol", at_least=0)
    problem = Problem(f, g, shape, np.dtype(dtype or float), tol, start=start)
    warn_of_flattened_image(problem)
    return problem
