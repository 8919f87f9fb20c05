"""The central path when one term h(x) of g has no piecewise form.

The barrier smooths the other terms, and h is kept as it is. So each direction minimises the
quadratic that Newton's equations stand for, plus h, by the steps of proximal Newton.
"""

import math

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.lazy import lazy
from proxkit._core.linalg import cholesky, cholesky_solve, has_cancelled
from proxkit.solvers._second_order import CANCELLATION
from proxkit.solvers.interior_point._method import CentralPath, Linearisation
from proxkit.solvers.interior_point._program import Program
from proxkit.solvers.interior_point._rounding import dual_bound
from proxkit.solvers.interior_point._start import Variables
from proxkit.solvers.interior_point._systems import DenseSystem
from proxkit.solvers.proximal_newton._hessians import DesignHessian, Hessian, StoredHessian
from proxkit.solvers.proximal_newton._prox import FlatTerm
from proxkit.solvers.proximal_newton._proximal_point import ProximalSteps
from proxkit.solvers.proximal_newton._subproblem import ProximalStep

# A direction is solved to this share of the complementarity.
_FORCING = 1e-4
_MAX_STEPS = 100
# A bound needs the last direction to rounding, which a few more steps give.
_POLISHING_STEPS = 2


class PathWithRemainder(CentralPath):
    """Follows the path of a program plus h."""

    system: DenseSystem

    def __init__(self, program: Program, x: Array, h: FlatTerm) -> None:
        super().__init__(program, DenseSystem(program), x)
        self.h, self.latest = h, x[: program.size]
        self.proximal_point: ProximalSteps | None = None

    def linearised(self, at: Variables) -> Linearisation:
        return RemainderLinearisation(self, at)

    def _loosen(self, here: Linearisation, dx: Array) -> None:
        """δ stays, since the proximal steps need none."""


class RemainderLinearisation(Linearisation):
    """The subproblem at one point of that path."""

    path: PathWithRemainder
    outcome: ProximalStep
    """The last step of the latest direction."""

    @lazy
    def _reduced(self) -> tuple[Hessian, Array, Array]:
        """The Hessian once the auxiliary variables are eliminated, their factor, and coupling."""
        size, delta = self.program.size, self.path.delta.copy()
        delta[:size] = 0
        system, count = self.path.system, len(delta) - size
        matrix = system.matrix(self.weights, delta)
        whole, failed = scipy.linalg.lapack.dpotrf(matrix.T)
        if (failed or has_cancelled(whole, matrix)) and system.can_hold_root:
            # The matrix has lost its null space to rounding, and there h's curvature decides.
            rows = np.roll(system.root(self.weights, delta), count, axis=1)
            root = np.asarray(np.linalg.qr(rows, mode="r"))
            factor = root[:count, :count]
            coupling = cholesky_solve(factor, factor.T @ root[:count, count:])
            return DesignHessian.of_root(root[count:, count:]), factor, coupling
        factor = cholesky(matrix[size:, size:])
        coupling = cholesky_solve(factor, matrix[size:, :size])
        reduced = matrix[:size, :size] - matrix[:size, size:] @ coupling
        return StoredHessian((reduced + reduced.T) / 2), factor, coupling

    def solved(self, mismatch: Array, refinements: int) -> tuple[Array, Array]:
        path, K, size = self.path, self.program.K, self.program.size
        (hessian, factor, coupling), x = self._reduced, self.at.x[:size]
        right = K.backward(self.weights.times(mismatch)) - self.imbalance
        gradient = right[size:] @ coupling - right[:size] + hessian.times(path.latest - x)
        if path.proximal_point is None:
            path.proximal_point = ProximalSteps(path.h, hessian)
        scale = abs(self.program.dual_value(self.at.x, self.y)) + self.complementarity
        enough, most = _FORCING * self.complementarity, _MAX_STEPS
        if refinements == _POLISHING_STEPS:
            enough, most = 0.0, _POLISHING_STEPS
        self.outcome = path.proximal_point.minimised(
            hessian, path.latest, gradient, scale, enough, most
        )
        path.latest = self.outcome.x
        own = self.outcome.x - x
        dx = np.append(own, cholesky_solve(factor, right[size:]) - coupling @ own)
        return dx, self.weights.times(K.forward(dx) - mismatch)

    def answer(self) -> tuple[Array, float]:
        """Return the end of a step towards the central path, and a lower bound from there."""
        mu = 0.5 * self.complementarity / self.program.sides
        self.direction(mu)
        direction, dy = self.direction(mu, refinements=_POLISHING_STEPS)
        x, y, h = self.at.x + direction.x, self.y + dy, self.path.h
        tangent = self.outcome.tangent
        z, slope = h.sharpened(tangent.z, tangent.y, tangent.step)
        tilt = np.append(slope, np.zeros(len(x) - len(z)))
        by_tangent = dual_bound(self, x, y, tilt) + h.at_prox(z) - float(slope @ z)
        return x, max(by_tangent, self._bound_by_conjugate(x, y, tilt))

    def _bound_by_conjugate(self, x: Array, y: Array, tilt: Array) -> float:
        """Return the dual objective with h's conjugate, which takes up what is left unbalanced.

        Newton steps on h's face first take the rounding of D·K·dx out of y.
        """
        program, size, (hessian, factor, coupling) = self.program, self.program.size, self._reduced
        face, sigma, h = self.outcome.tangent.face, self.outcome.sigma, self.path.h
        for _ in range(2):
            right = -program.imbalance(x, y) - tilt
            pull = face.prox_response(sigma * (right[:size] - right[size:] @ coupling), sigma)
            own = hessian.newton_step(face, sigma, pull)
            dx = np.append(own, cholesky_solve(factor, right[size:]) - coupling @ own)
            x, y = x + dx, y + self.weights.times(program.K.forward(dx))
        y = program.clipped(y)
        imbalance = program.imbalance(x, y)
        left = np.abs(imbalance[size:])
        if not (left <= CANCELLATION * self.terms[size:]).all() or not np.isfinite(imbalance).all():
            return -math.inf
        bounds = [-math.inf]
        for scale, conjugate in h.conjugates(-imbalance[:size], self.outcome.x, self.terms[:size]):
            # c and the rows that have a single slope in it cannot be scaled alone.
            if scale == 1 or not program.c.any():
                bounds.append(program.dual_value(scale * x, scale * y) - conjugate)
        return max(bound for bound in bounds if bound < math.inf) - float(left @ np.abs(x[size:]))
