"""Second-order cones {v : ‖v₁‖ ≤ v₀} among the rows, and Nesterov and Todd's scaling on them."""

import math
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, Array


class Cones:
    """Cones that lie one after another in a vector, each a head v₀ and then its tail v₁."""

    def __init__(self, is_tail: Array) -> None:
        in_cone = is_tail | np.roll(is_tail, -1)
        self.rows = np.flatnonzero(in_cone)
        """Their places among the kinked rows. The methods take vectors on these rows alone."""
        self.is_tail = is_tail[in_cone]
        self.heads = np.flatnonzero(~self.is_tail)
        self.labels = np.cumsum(~self.is_tail) - 1

    def sums(self, v: Array) -> Array:
        """Return the sum over each cone."""
        return np.asarray(np.add.reduceat(v, self.heads))

    def tail_norms(self, v: Array) -> Array:
        """Return each ‖v₁‖."""
        return np.asarray(np.sqrt(self.sums(self.is_tail * v * v)))

    def sizes(self, v: Array) -> Array:
        """Return each √(v₀² − ‖v₁‖²), but no less than its rounding."""
        head, tail = v[self.heads], self.tail_norms(v)
        return np.asarray(np.sqrt(np.maximum(head - tail, EPS * head) * (head + tail)))

    def raised(self, v: Array) -> Array:
        """Return v with its heads raised until it is in the cones."""
        v = v.copy()
        v[self.heads] = np.maximum(v[self.heads], self.tail_norms(v))
        return v

    def product(self, a: Array, b: Array) -> Array:
        """Return the Jordan product a∘b = (aᵀb, a₀b₁ + b₀a₁)."""
        result = a[self.heads][self.labels] * b + b[self.heads][self.labels] * a
        result[self.heads] = self.sums(a * b)
        return np.asarray(result)

    def quotient(self, b: Array, a: Array) -> Array:
        """Return the v with a∘v = b."""
        first = self.sums(self.reflected(a) * b) / self.sizes(a) ** 2
        result = (b - first[self.labels] * a) / a[self.heads][self.labels]
        result[self.heads] = first
        return np.asarray(result)

    def reflected(self, v: Array) -> Array:
        """Return (v₀, −v₁)."""
        return np.where(self.is_tail, -v, v)

    def longest_step(self, v: Array, change: Array) -> float:
        """Return the step at which v + step·change leaves a cone."""
        # The hyperbolic rotation that takes v to the cone's axis makes this plain to see.
        sizes = self.sizes(v)[self.labels]
        v, change = v / sizes, change / sizes
        along = self.sums(self.reflected(v) * change)
        across = change - v * ((along + change[self.heads]) / (v[self.heads] + 1))[self.labels]
        steepest = float((self.tail_norms(across) - along).max())
        return 1 / steepest if steepest > 0 else math.inf


class Scaling:
    """The W with W·y = W⁻¹·π = λ. On each cone it is a number η times a stretch of determinant one.

    The stretch has the eigenvectors (1, ±u) with eigenvalues a and 1/a, and leaves the rest alone.
    """

    def __init__(self, cones: Cones, parts: Array, y: Array) -> None:
        self.cones = cones
        part_sizes, y_sizes = cones.sizes(parts)[cones.labels], cones.sizes(y)[cones.labels]
        self.eta = np.sqrt(part_sizes / y_sizes)
        parts, y = parts / part_sizes, y / y_sizes
        twice_gamma = np.sqrt(2 + 2 * np.maximum(cones.sums(parts * y), 1.0))
        w = (parts + cones.reflected(y)) / twice_gamma[cones.labels]
        lengths = cones.tail_norms(w)
        self._a = lengths + np.hypot(1, lengths)
        self._u = cones.is_tail * w / np.where(lengths > 0, lengths, 1.0)[cones.labels]
        self.lam = self.times(y * y_sizes, 1)

    def times(self, v: Array, power: int) -> Array:
        """Return W to a power times v."""
        return np.asarray(self.eta**power * self.stretched(v, power))

    def stretched(self, v: Array, power: int) -> Array:
        """Return the stretch to a power times v, or times each column of a matrix."""
        cones, as_column = self.cones, (slice(None), *(None,) * (v.ndim - 1))
        u, a = self._u[as_column], self._a[as_column] ** power
        along = cones.sums(u * v)
        plus, minus = (v[cones.heads] + along) * (a / 2), (v[cones.heads] - along) / (2 * a)
        result = v - u * along[cones.labels] + u * (plus - minus)[cones.labels]
        result[cones.heads] = plus + minus
        return np.asarray(result)


class Weights(NamedTuple):
    """The matrix D of Newton's equations: W⁻² on the cones' `rows`, and elsewhere diagonal."""

    diagonal: Array
    """On a cone, the number that multiplies the stretch."""

    rows: Array
    scaling: Scaling | None

    def scaled(self, factors: Array) -> "Weights":
        """Return D times a factor for each row, which is the same throughout a cone."""
        return self._replace(diagonal=self.diagonal * factors)

    def times(self, v: Array) -> Array:
        """Return Dv."""
        return np.asarray(self.diagonal * self._stretched(v, -2))

    def solve(self, v: Array) -> Array:
        """Return D⁻¹v."""
        return np.asarray(self._stretched(v, 2) / self.diagonal)

    def root_times(self, matrix: Array) -> Array:
        """Return √D·matrix."""
        return np.asarray(np.sqrt(self.diagonal)[:, None] * self._stretched(matrix, -1))

    def _stretched(self, v: Array, power: int) -> Array:
        if self.scaling is None:
            return v
        v = v.copy()
        v[self.rows] = self.scaling.stretched(v[self.rows], power)
        return v
