"""The central path when one term h(x) of g is not piecewise linear-quadratic.

The barrier smooths the other terms, and h is kept as it is. So each direction minimises the
quadratic that Newton's equations stand for, plus h, by the steps of proximal Newton.
"""

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.lazy import lazy
from proxkit._core.linalg import cholesky, cholesky_solve
from proxkit.solvers.interior_point._method import CentralPath, Linearisation, Variables
from proxkit.solvers.interior_point._program import Program
from proxkit.solvers.interior_point._rounding import dual_bound
from proxkit.solvers.interior_point._systems import DenseSystem
from proxkit.solvers.proximal_newton._bounds import Multiplier
from proxkit.solvers.proximal_newton._hessians import StoredHessian
from proxkit.solvers.proximal_newton._prox import FlatTerm
from proxkit.solvers.proximal_newton._proximal_point import ProximalSteps
from proxkit.solvers.proximal_newton._subproblem import ProximalStep

# A direction is solved to this share of the complementarity.
_FORCING = 1e-4
_MAX_STEPS = 100


class PathWithRemainder(CentralPath):
    """Follows the path of a program plus h."""

    system: DenseSystem

    def __init__(self, program: Program, x: Array, h: FlatTerm) -> None:
        super().__init__(program, DenseSystem(program), x)
        self.h, self.latest = h, x[: program.size]
        self.steps: ProximalSteps | None = None

    def linearised(self, at: Variables) -> Linearisation:
        return RemainderLinearisation(self, at)

    def _loosen(self, here: Linearisation, dx: Array) -> None:
        """δ stays, since the proximal steps need none."""


class RemainderLinearisation(Linearisation):
    """The subproblem at one point of that path."""

    path: PathWithRemainder
    step: ProximalStep
    """The last step of the latest direction."""

    @lazy
    def _reduced(self) -> tuple[StoredHessian, Array, Array]:
        """The Hessian once the auxiliary variables are eliminated, their factor, and coupling."""
        size, delta = self.program.size, self.path.delta.copy()
        delta[:size] = 0
        matrix = self.path.system.matrix(self.weights, delta)
        factor = cholesky(matrix[size:, size:])
        coupling = cholesky_solve(factor, matrix[size:, :size])
        reduced = matrix[:size, :size] - matrix[:size, size:] @ coupling
        return StoredHessian((reduced + reduced.T) / 2), factor, coupling

    def solved(self, mismatch: Array, refinements: int) -> tuple[Array, Array]:
        path, K, size = self.path, self.program.K, self.program.size
        (hessian, factor, coupling), x = self._reduced, self.at.x[:size]
        right = K.backward(self.weights * mismatch) - self.imbalance
        gradient = right[size:] @ coupling - right[:size] + hessian.times(path.latest - x)
        if path.steps is None:
            path.steps = ProximalSteps(path.h, hessian)
        scale = abs(self.program.dual_value(self.at.x, self.y)) + self.complementarity
        enough = _FORCING * self.complementarity if refinements < 2 else 0.0
        most = _MAX_STEPS if refinements < 2 else 2
        self.step = path.steps.minimised(hessian, path.latest, gradient, scale, enough, most)
        path.latest = self.step.x
        own = self.step.x - x
        dx = np.append(own, cholesky_solve(factor, right[size:]) - coupling @ own)
        return dx, self.weights * (K.forward(dx) - mismatch)

    def answer(self) -> tuple[Array, float]:
        """Return the end of a step towards the central path, and a lower bound from there."""
        targets = self.path.is_finite * (0.5 * self.complementarity / self.path.sides)
        self.direction(targets)
        direction, dy = self.direction(targets, refinements=2)
        z, y, _ = self.step.tangent
        tangent = Multiplier(self.path.h, None, z, y).sharpened(float(np.max(self.step.sigma)))
        tilt = np.append(tangent.y, np.zeros(len(self.at.x) - len(z)))
        x = self.at.x + direction.x
        bound = dual_bound(self, x, self.y + dy, tilt)
        return x, bound + self.path.h.at_prox(tangent.z) - float(tangent.y @ tangent.z)
