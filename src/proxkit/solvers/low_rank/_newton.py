"""The second phase: Newton steps at a fixed rank.

With X = L·Rᵀ, the least (‖L‖² + ‖R‖²)/2 is ‖X‖_*, so at a fixed rank the problem is the smooth
φ(L, R) = ½‖P(L·Rᵀ − M)‖² + weight·(‖L‖² + ‖R‖²)/2. Arrays here hold L stacked over R.
"""

import math

import numpy as np

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.compile import vector_kernel
from proxkit.solvers.low_rank._factors import Factors

_MAX_PRODUCTS = 200
# Conjugate gradients reduce the residual of Newton's equations by this factor.
_ACCURACY = 0.1


class FixedRank:
    """φ at the balanced factors L = u·√s and R = v·√s of a point."""

    def __init__(self, x: Factors, weight: float) -> None:
        self._x, self._weight, self._entries = x, weight, x.entries
        self._factors = np.ascontiguousarray(np.vstack([x.u, x.v]))
        self._factors *= np.sqrt(x.s)
        self._gradient = self._gradient_in_factors(x.misfit, self._factors, weight * self._factors)

    def _gradient_in_factors(self, values: Array, factors: Array, onto: Array) -> Array:
        """Add S·R stacked over Sᵀ·L to `onto`, where S holds `values` at the observed places."""
        m = self._entries.m
        self._entries.times(values, factors[m:], onto=onto[:m])
        onto[m:] += self._entries.transpose_times(values, factors[:m])
        return onto

    def slope(self) -> float:
        """Return about the norm of F's gradient along the matrices of this rank."""
        return norm(self._gradient / np.sqrt(self._x.s))

    def step(self, damping: float) -> tuple[Factors, float]:
        """Return the point after a Newton step with a line search, and the next damping.

        `damping` times the Hessian's diagonal is added to it. Few entries and a small weight make
        a curved valley, along whose flat directions an undamped step overshoots.
        """
        size = norm(self._gradient)
        if not size:
            return self._x, damping
        direction = self._solve((self._gradient / -size).astype(np.float32), damping)
        direction = np.multiply(direction, size, dtype=float)
        length = self._best_length(direction)
        damping = min(max(4 * damping, 1e-6), 1.0) if length < 0.5 else damping / 3
        direction *= length
        direction += self._factors
        m = self._entries.m
        return Factors.of_product(self._entries, direction[:m], direction[m:]), damping

    def _diagonal(self) -> Array:
        ones = np.ones(len(self._entries.values))
        # The floor is for rows that see next to nothing of a component.
        floor = np.maximum(self._weight, 1e-4 * self._entries.density * self._x.s)
        return self._gradient_in_factors(
            ones, self._factors**2, np.tile(floor, (len(self._factors), 1))
        )

    def _solve(self, residual: Array, damping: float) -> Array:
        """Run preconditioned conjugate gradients, for which single precision is enough."""
        diagonal = self._diagonal()
        shift = (self._weight + damping * diagonal).astype(np.float32).ravel()
        scaling = np.reciprocal(diagonal, dtype=np.float32).ravel()
        misfit, factors = self._x.misfit.astype(np.float32), self._factors.astype(np.float32)
        solution, direction, image = np.zeros((3, *factors.shape), np.float32)
        flat = residual.ravel(), scaling, direction.ravel(), image.ravel()
        energy = before = first = _advance(np.float32(0), solution.ravel(), *flat)
        for count in range(_MAX_PRODUCTS):
            _turn(np.float32(energy / before if count else 0), shift, *flat)
            self._entries.add_curvature(misfit, factors, direction, image)
            curvature = float(np.vdot(direction, image))
            if not 0 < curvature < math.inf:
                return np.asarray(solution if count else direction)
            length = np.float32(energy / curvature)
            energy, before = _advance(length, solution.ravel(), *flat), energy
            if not energy > _ACCURACY**2 * first:
                break
        return np.asarray(solution)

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


@vector_kernel
def _advance(
    length: np.float32,
    solution: Array,
    residual: Array,
    scaling: Array,
    direction: Array,
    image: Array,
) -> float:
    """Move along the direction, and return the squared norm of the scaled residual."""
    energy = 0.0
    for k in range(len(solution)):
        solution[k] += length * direction[k]
        residual[k] -= length * image[k]
        energy += scaling[k] * residual[k] * residual[k]
    return energy


@vector_kernel
def _turn(
    kept: np.float32, shift: Array, residual: Array, scaling: Array, direction: Array, image: Array
) -> None:
    """Make the next conjugate direction, and start its image with the diagonal `shift`."""
    for k in range(len(direction)):
        direction[k] = scaling[k] * residual[k] + kept * direction[k]
        image[k] = shift[k] * direction[k]
