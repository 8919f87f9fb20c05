"""A loss made of plain callables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import as_floating, check_callable, check_flag, check_number
from proxkit._core.loss import Loss


class Smooth(Loss):
    """Any differentiable function, f(x) = fun(x) with ∇f(x) = grad(x).

    Parameters
    ----------
    fun, grad : callable
        The value and the gradient, in x's shape. Solvers call them in double precision. Outside
        f's domain `fun` should return infinity, and `grad` is then not called.
    lipschitz : float, optional
        A Lipschitz constant of the gradient. Without one, steps are found by backtracking.
    convex : bool, default False
        Whether f is convex, which duality gaps rely on.
    """

    def __init__(
        self,
        fun: Callable[[Array], float],
        grad: Callable[[Array], ArrayLike],
        *,
        lipschitz: float | None = None,
        convex: bool = False,
    ) -> None:
        self.fun = check_callable(fun, "fun")
        self._gradient = check_callable(grad, "grad")
        self.lipschitz = (
            None if lipschitz is None else check_number(lipschitz, "lipschitz", at_least=0)
        )
        self.convex = check_flag(convex, "convex")

    def __call__(self, x: ArrayLike) -> float:
        value = np.asarray(self.fun(as_floating(x, "x")))
        if value.size != 1:
            raise ValueError(f"fun must return one number, but returned shape {value.shape}")
        return float(value.item())

    def grad(self, x: ArrayLike) -> Array:
        return np.asarray(self._gradient(as_floating(x, "x")))
