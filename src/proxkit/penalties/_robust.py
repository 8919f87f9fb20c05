"""Convex functions of each entry's modulus."""

import math

import numpy as np

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import check_number
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, on_entries
from proxkit.penalties._entrywise import Radial
from proxkit.sets._roots import power_root, quadratic_root


class DeadZone(Radial, HasPiecewiseForm):
    """The distance to an interval, g(x) = Σ max(|xᵢ| − width, 0).

    Parameters
    ----------
    width : float, default 1
        At least zero.
    """

    _steepest = 1.0

    def __init__(self, width: float = 1.0) -> None:
        self.width = check_number(width, "width", at_least=0)

    def _costs(self, size: Array) -> Array:
        return np.maximum(size - self.width, 0)

    def _shrunk(self, size: Array, step: float) -> Array:
        return np.asarray(np.minimum(size, np.maximum(size - step, self.width)))

    def _modulus_at_slope(self, magnitude: Array) -> Array:
        return np.where(magnitude > 0, self.width, 0.0)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return [on_entries(shape, 0.0, 1.0, self.width), on_entries(shape, -1.0, 0.0, -self.width)]


class Huber(Radial, HasPiecewiseForm):
    """Huber's penalty, g(x) = weight·Σ h(xᵢ): h(t) is t²/2 up to |t| = δ, then δ|t| − δ²/2.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    delta : float, default 1
        Positive.
    """

    def __init__(self, weight: float = 1.0, delta: float = 1.0) -> None:
        self.weight = check_number(weight, "weight", at_least=0)
        self.delta = check_number(delta, "delta", above=0)
        self._steepest = self.weight * self.delta

    def _costs(self, size: Array) -> Array:
        inner = np.minimum(size, self.delta)
        return np.asarray(self.weight * inner * (size - inner / 2))

    def _shrunk(self, size: Array, step: float) -> Array:
        return np.asarray(np.maximum(size / (1 + step * self.weight), size - step * self._steepest))

    def _modulus_at_slope(self, magnitude: Array) -> Array:
        return magnitude / self.weight

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return [on_entries(shape, -self._steepest, self._steepest, softness=1 / (self.weight or 1))]


class Fair(Radial):
    """The Fair potential, g(x) = Σ ω|xᵢ| − ln(1 + ω|xᵢ|).

    Parameters
    ----------
    scale : float, default 1
        ω, at least zero.
    """

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = self._steepest = check_number(scale, "scale", at_least=0)

    def _costs(self, size: Array) -> Array:
        z = self.scale * size
        small = np.minimum(z, 0.01)
        # Near zero the difference cancels, and its series does not.
        series = small**2 * np.polyval([(-1) ** k / k for k in range(9, 1, -1)], small)
        return np.where(z < 0.01, series, z - np.log1p(z))

    def _shrunk(self, size: Array, step: float) -> Array:
        if not self.scale:
            return size
        z = self.scale * size
        return quadratic_root(z - 1 - step * self.scale**2, z) / self.scale

    def _modulus_at_slope(self, magnitude: Array) -> Array:
        with np.errstate(divide="ignore"):
            return magnitude / (self.scale * (self.scale - magnitude))


class _Powered(Radial):
    """Σ l1|xᵢ| + (l2/2)|xᵢ|² + weight·|xᵢ|^q."""

    def __init__(self, l1: float, l2: float, weight: float, q: float) -> None:
        self.weight = check_number(weight, "weight", at_least=0)
        self.q = check_number(q, "q", above=1)
        self._l1, self._l2 = l1, l2
        self._steepest = math.inf if l2 or self.weight else l1

    def _costs(self, size: Array) -> Array:
        elastic = size * (self._l1 + self._l2 / 2 * size)
        return np.asarray(elastic + self.weight * size**self.q if self.weight else elastic)

    def _shrunk(self, size: Array, step: float) -> Array:
        terms = [(1 + step * self._l2, 1.0), (step * self.weight * self.q, self.q - 1)]
        return power_root(terms, size - step * self._l1)

    def _modulus_at_slope(self, magnitude: Array) -> Array:
        return power_root(
            [(self._l2, 1.0), (self.weight * self.q, self.q - 1)], magnitude - self._l1
        )

    def _zero_level(self, u: Array) -> float | None:
        return float(np.abs(u).max()) / self._l1 if self._l1 else None


class Power(_Powered):
    """The bridge penalty, g(x) = weight·Σ|xᵢ|^q.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    q : float, default 2
        Above one.
    """

    def __init__(self, weight: float = 1.0, q: float = 2.0) -> None:
        super().__init__(0.0, 0.0, weight, q)


class ElasticPower(_Powered):
    """The elastic net plus a power, g(x) = Σ l1|xᵢ| + (l2/2)xᵢ² + weight·|xᵢ|^q.

    Parameters
    ----------
    l1, l2, weight : float, default 1
        At least zero.
    q : float, default 2
        Above one.
    """

    def __init__(
        self, l1: float = 1.0, l2: float = 1.0, weight: float = 1.0, q: float = 2.0
    ) -> None:
        self.l1 = check_number(l1, "l1", at_least=0)
        self.l2 = check_number(l2, "l2", at_least=0)
        super().__init__(self.l1, self.l2, weight, q)
