"""The prox of a penalty that has none in closed form, such as most sums."""

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.penalty import Penalty, summands
from proxkit.losses import LeastSquares
from proxkit.operators import Identity
from proxkit.solve._loop import Controls
from proxkit.solve._minimize import plan, solve
from proxkit.solve._setup import make_problem

_TOL = 1e-11
_MAX_ITER = 5000


class SplitProx(Penalty):
    """g, with a prox found by a splitting method. One object serves one solve."""

    _iterative = True

    def __init__(self, g: Penalty) -> None:
        self.g = g
        self.outcomes: list[bool] = []
        """Whether each prox so far was found."""

    def __repr__(self) -> str:
        return repr(self.g)

    def __call__(self, x: ArrayLike) -> float:
        return self.g(x)

    def _summands(self) -> tuple[Penalty, ...]:
        return summands(self.g)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        v = np.asarray(v)
        problem = make_problem(LeastSquares(Identity(v.shape), v), step * self.g, v, tol=_TOL)
        result = solve(*plan(problem, "auto", False), v, Controls(_MAX_ITER))
        self.outcomes.append(result.success)
        return np.asarray(result.x)
