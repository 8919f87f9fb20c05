"""The second phase: Newton steps at a fixed rank.

With X = L·Rᵀ, the least (‖L‖² + ‖R‖²)/2 is ‖X‖_*, so at a fixed rank the problem is the smooth
φ(L, R) = ½‖P(L·Rᵀ − M)‖² + weight·(‖L‖² + ‖R‖²)/2. Arrays here hold L stacked over R.
"""

import math

import numpy as np

from proxkit._core.arrays import Array, inner, norm
from proxkit.solvers.low_rank._fit import Fit

_MAX_PRODUCTS = 60


class Factored:
    """φ at the balanced factors L = u·√s and R = v·√s of a point."""

    def __init__(self, x: Fit, weight: float) -> None:
        self._x, self._weight, self._entries = x, weight, x.entries
        self._factors = np.vstack([x.u, x.v])
        self._factors *= np.sqrt(x.s)
        self._gradient = self._pull(x.misfit, self._factors, weight * self._factors)

    def _pull(self, values: Array, factors: Array, onto: Array) -> Array:
        """Add S·R stacked over Sᵀ·L to `onto`, where S holds `values` at the observed places."""
        m = self._entries.m
        self._entries.times(values, factors[m:], onto=onto[:m])
        onto[m:] += self._entries.transpose_times(values, factors[:m])
        return onto

    def slope(self) -> float:
        """Return about the norm of F's gradient along the matrices of this rank."""
        return norm(self._gradient / np.sqrt(self._x.s))

    def step(self, accuracy: float = 0.1) -> Fit:
        """Solve Newton's equations to a relative `accuracy`, and search along the solution."""
        size = norm(self._gradient)
        if not size:
            return self._x
        direction = self._solve((self._gradient / -size).astype(np.float32), accuracy)
        direction = np.multiply(direction, size, dtype=float)
        direction *= self._best_length(direction)
        direction += self._factors
        m = self._entries.m
        return Fit.of_product(self._entries, direction[:m], direction[m:])

    def _inverse_diagonal(self) -> Array:
        ones = np.ones(len(self._entries.values))
        # The floor is for rows that see next to nothing of a component.
        floor = np.maximum(self._weight, 1e-4 * self._entries.density * self._x.s)
        diagonal = self._pull(ones, self._factors**2, np.tile(floor, (len(self._factors), 1)))
        return np.reciprocal(diagonal, dtype=np.float32)

    def _solve(self, residual: Array, accuracy: float) -> Array:
        """Run preconditioned conjugate gradients, for which single precision is enough."""
        scaling = self._inverse_diagonal()
        misfit, factors = self._x.misfit.astype(np.float32), self._factors.astype(np.float32)
        solution, direction = np.zeros_like(residual), scaling * residual
        image, scratch = np.empty_like(residual), np.empty_like(residual)
        energy = first = float(np.vdot(residual, direction))
        for count in range(_MAX_PRODUCTS):
            np.multiply(direction, self._weight, out=image)
            self._entries.add_curvature(misfit, factors, direction, image)
            curvature = float(np.vdot(direction, image))
            if not 0 < curvature < math.inf:
                return solution if count else direction
            length = energy / curvature
            solution += np.multiply(direction, length, out=scratch)
            residual -= np.multiply(image, length, out=scratch)
            np.multiply(scaling, residual, out=scratch)
            energy, before = float(np.vdot(residual, scratch)), energy
            if energy <= accuracy**2 * first:
                break
            direction *= energy / before
            direction += scratch
        return solution

    def _best_length(self, direction: Array) -> float:
        """Minimise φ along a direction, on which it is a quartic."""
        entries, m, factors = self._entries, self._entries.m, self._factors
        linear = entries.sample(direction[:m], factors[m:])
        linear += entries.sample(factors[:m], direction[m:])
        quadratic = entries.sample(direction[:m], direction[m:])
        bend = inner(linear, linear) + self._weight * inner(direction, direction)
        quartic = np.array(
            [
                0.5 * inner(quadratic, quadratic),
                inner(linear, quadratic),
                0.5 * bend + inner(self._x.misfit, quadratic),
                inner(self._gradient, direction),
                0.0,
            ]
        )
        if not np.isfinite(quartic).all():
            return 0.0
        # The roots lose the one near 1 when the higher terms are tiny, as they are at the end.
        lengths = np.append(np.roots(np.polyder(quartic)).real, [0.0, 1.0])
        return float(lengths[np.argmin(np.polyval(quartic, lengths))])
