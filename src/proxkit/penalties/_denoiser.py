"""Plug-and-play priors."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import as_floating, check_callable, check_number
from proxkit._core.penalty import Penalty


class Denoiser(Penalty):
    """A plug-and-play prior: ``function(v, step)`` stands in for a prox, and there is no g(x).

    `minimize` then seeks a fixed point x = function(x − t∇f(x), t), by FISTA or ADMM with a fixed
    step t. That is 1/L unless the solver's `step` or `rho` = 1/t is given. The result reports the
    fixed-point residual; its `fun` is NaN and its `gap` is None. Convergence is likely for a
    denoiser that does not expand distances, and is promised for none.

    Parameters
    ----------
    function : callable
        It takes an array v, which it may overwrite, and a number `step`, and returns an array of
        v's shape. For a denoiser of Gaussian noise, the variance is proportional to `step`.
    """

    _has_value = False

    def __init__(self, function: Callable[[Array, float], ArrayLike]) -> None:
        self.function = check_callable(function, "function")

    def __call__(self, x: ArrayLike) -> float:
        """Return NaN, since no function need have this prox."""
        return math.nan

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return ``function(v, step)``, in v's dtype."""
        v, step = as_floating(v, "v"), check_number(step, "step", at_least=0)
        # Copies both ways, since solvers keep what goes in and what comes out.
        x = as_floating(self.function(v.copy(), step), "the denoiser's result")
        if x.shape != v.shape:
            raise ValueError(f"the denoiser turned shape {v.shape} into {x.shape}")
        if x.dtype.kind == "c" and v.dtype.kind != "c":
            raise ValueError("the denoiser turned real numbers into complex ones")
        return np.array(x, v.dtype)
