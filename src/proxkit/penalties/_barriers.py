"""Convex functions of each entry whose domain is a half-line or an interval."""

import math
from abc import abstractmethod

import numpy as np
import scipy

from proxkit._core.arrays import Array, Weight
from proxkit._core.checks import check_number
from proxkit.penalties._entrywise import Entrywise
from proxkit.sets._roots import power_root, quadratic_root


class _Restricted(Entrywise):
    """Σ φ(xᵢ) on an open interval, or on x ≥ 0 if there is none."""

    @abstractmethod
    def _costs(self, x: Array) -> Array:
        """Return φ at each entry, all of which are in the domain."""

    def _value(self, x: Array) -> float:
        ends = self._open_domain
        if x.min() < 0 if ends is None else (x.min() <= ends[0] or x.max() >= ends[1]):
            return math.inf
        with np.errstate(over="ignore"):
            return float(self._costs(x).sum())

    def _slope_range(self) -> tuple[Weight, Weight]:
        return -math.inf, math.inf


class _PowerSum(_Restricted):
    """A φ on x > 0 with φ′(x) = offset + Σ c·xᵖ over the `_terms` (c, p)."""

    _open_domain: tuple[float, float] | None = (0.0, math.inf)
    _terms: list[tuple[float, float]]
    _offset = 0.0

    def _prox(self, v: Array, step: float) -> Array:
        terms = [(1.0, 1.0), *((step * c, p) for c, p in self._terms)]
        return power_root(terms, v - step * self._offset)

    def _slope_range(self) -> tuple[Weight, Weight]:
        return -math.inf, math.inf if any(c > 0 for c, _ in self._terms) else self._offset

    def _maximiser(self, u: Array) -> Array:
        return self._inside(power_root(self._terms, u - self._offset))


class NegativeRoot(_PowerSum):
    """g(x) = −weight·Σ xᵢ^(1/q), on x ≥ 0.

    Parameters
    ----------
    weight : float, default 1
        Positive.
    q : float, default 2
        Above one.
    """

    _open_domain = None

    def __init__(self, weight: float = 1.0, q: float = 2.0) -> None:
        self.weight = check_number(weight, "weight", above=0)
        self.q = check_number(q, "q", above=1)
        self._terms = [(-self.weight / self.q, 1 / self.q - 1)]

    def _costs(self, x: Array) -> Array:
        return np.asarray(-self.weight * x ** (1 / self.q))


class InversePower(_PowerSum):
    """g(x) = weight·Σ xᵢ^(−q), on x > 0.

    Parameters
    ----------
    weight : float, default 1
        Positive.
    q : float, default 2
        Positive.
    """

    def __init__(self, weight: float = 1.0, q: float = 2.0) -> None:
        self.weight = check_number(weight, "weight", above=0)
        self.q = check_number(q, "q", above=0)
        self._terms = [(-self.weight * self.q, -self.q - 1)]

    def _costs(self, x: Array) -> Array:
        return np.asarray(self.weight * x**-self.q)

    def _conjugate(self, u: Array) -> float:
        # At u = 0 the supremum is zero, and is not attained.
        return super()._conjugate(u[u < 0]) if u.any() else 0.0


class LogQuadratic(_PowerSum):
    """g(x) = Σ −κ·ln xᵢ + τ·xᵢ²/2 + α·xᵢ, on x > 0.

    Parameters
    ----------
    kappa : float, default 1
        Positive.
    tau : float, default 0
        At least zero.
    alpha : float, default 0
    """

    def __init__(self, kappa: float = 1.0, tau: float = 0.0, alpha: float = 0.0) -> None:
        self.kappa = check_number(kappa, "kappa", above=0)
        self.tau = check_number(tau, "tau", at_least=0)
        self.alpha = self._offset = check_number(alpha, "alpha")
        self._terms = [(-self.kappa, -1.0), (self.tau, 1.0)]

    def _costs(self, x: Array) -> Array:
        return np.asarray(x * (self.tau / 2 * x + self.alpha) - self.kappa * np.log(x))

    def _prox(self, v: Array, step: float) -> Array:
        curvature = 1 + step * self.tau
        return quadratic_root((v - step * self.alpha) / curvature, step * self.kappa / curvature)


class LogInverse(_PowerSum):
    """g(x) = Σ −κ·ln xᵢ + α·xᵢ + ω/xᵢ, on x > 0.

    Parameters
    ----------
    kappa : float, default 1
        Positive.
    alpha : float, default 0
    omega : float, default 1
        At least zero.
    """

    def __init__(self, kappa: float = 1.0, alpha: float = 0.0, omega: float = 1.0) -> None:
        self.kappa = check_number(kappa, "kappa", above=0)
        self.alpha = self._offset = check_number(alpha, "alpha")
        self.omega = check_number(omega, "omega", at_least=0)
        self._terms = [(-self.kappa, -1.0), (-self.omega, -2.0)]

    def _costs(self, x: Array) -> Array:
        return np.asarray(self.alpha * x + self.omega / x - self.kappa * np.log(x))


class LogPower(_PowerSum):
    """g(x) = Σ −κ·ln xᵢ + ω·xᵢ^q, on x > 0.

    Parameters
    ----------
    kappa, omega : float, default 1
        Positive.
    q : float, default 2
        Above one.
    """

    def __init__(self, kappa: float = 1.0, omega: float = 1.0, q: float = 2.0) -> None:
        self.kappa = check_number(kappa, "kappa", above=0)
        self.omega = check_number(omega, "omega", above=0)
        self.q = check_number(q, "q", above=1)
        self._terms = [(-self.kappa, -1.0), (self.omega * self.q, self.q - 1)]

    def _costs(self, x: Array) -> Array:
        return np.asarray(self.omega * x**self.q - self.kappa * np.log(x))


class Entropy(_Restricted):
    """The negative entropy, g(x) = Σ xᵢ·ln xᵢ, on x ≥ 0."""

    def _costs(self, x: Array) -> Array:
        return np.asarray(scipy.special.xlogy(x, x))

    def _prox(self, v: Array, step: float) -> Array:
        if step <= 1e-300 * np.abs(v).max():
            return np.maximum(v, 0)
        # Lambert's W of the exponential would overflow; Wright's ω is their composition.
        return np.asarray(step * scipy.special.wrightomega(v / step - 1 - math.log(step)))

    def _maximiser(self, u: Array) -> Array:
        return np.asarray(np.exp(u - 1))


class LogTent(_Restricted):
    """A barrier with a kink at zero, g(x) = −Σ ln(1 − xᵢ/bᵢ), on lower < x < upper.

    bᵢ is `lower` where xᵢ is negative, and `upper` elsewhere.

    Parameters
    ----------
    lower : float, default −1
        Negative.
    upper : float, default 1
        Positive.
    """

    def __init__(self, lower: float = -1.0, upper: float = 1.0) -> None:
        self.lower = check_number(lower, "lower", below=0)
        self.upper = check_number(upper, "upper", above=0)
        self._open_domain = self.lower, self.upper

    def _end(self, x: Array) -> Array:
        return np.where(x > 0, self.upper, -self.lower)

    def _costs(self, x: Array) -> Array:
        end, size = self._end(x), np.abs(x)
        return np.asarray(np.log1p(size / (end - size)))

    def _prox(self, v: Array, step: float) -> Array:
        end, size = self._end(v), np.abs(v)
        spread = size + end + np.hypot(size - end, 2 * math.sqrt(step))
        return np.asarray(np.sign(v) * 2 * np.maximum(size * end - step, 0) / spread + 0.0)

    def _maximiser(self, u: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self._inside(np.sign(u) * np.maximum(self._end(u) - 1 / np.abs(u), 0))

    def _zero_level(self, u: Array) -> float:
        return float((np.abs(u) * self._end(u)).max())


class LogBarrier(_Restricted):
    """g(x) = Σ −κ₁·ln(xᵢ − lower) − κ₂·ln(upper − xᵢ), on lower < x < upper.

    Parameters
    ----------
    lower, upper : float, default 0 and 1
        Finite, with lower < upper.
    kappa_lower, kappa_upper : float, default 1
        κ₁ and κ₂, both positive.
    """

    def __init__(
        self,
        lower: float = 0.0,
        upper: float = 1.0,
        kappa_lower: float = 1.0,
        kappa_upper: float = 1.0,
    ) -> None:
        self.lower = check_number(lower, "lower")
        self.upper = check_number(upper, "upper")
        if self.lower >= self.upper:
            raise ValueError(f"lower must be below upper, but {self.lower:g} ≥ {self.upper:g}")
        self.kappa_lower = check_number(kappa_lower, "kappa_lower", above=0)
        self.kappa_upper = check_number(kappa_upper, "kappa_upper", above=0)
        self._open_domain = self.lower, self.upper

    def _costs(self, x: Array) -> Array:
        below, above = np.log(x - self.lower), np.log(self.upper - x)
        return np.asarray(-self.kappa_lower * below - self.kappa_upper * above)

    def _prox(self, v: Array, step: float) -> Array:
        return self._balance(1.0, v, step) if step else v

    def _maximiser(self, u: Array) -> Array:
        return self._balance(0.0, u, 1.0)

    def _balance(self, curvature: float, target: Array, step: float) -> Array:
        """Solve curvature·x + step·φ′(x) = target, in the distance d to the nearer end."""
        lower, upper, width = self.lower, self.upper, self.upper - self.lower
        a, b = step * self.kappa_lower, step * self.kappa_upper
        low = target < curvature * (lower + width / 2) + 2 * (b - a) / width
        near, far = np.where(low, a, b), np.where(low, b, a)
        push = np.where(low, target - curvature * lower, curvature * upper - target)
        # d·(curvature·d − push + far/(width − d)) − near is convex, so Newton descends to its
        # root from that of the quadratic below it.
        bend = curvature + far / width**2
        d = np.minimum(quadratic_root((push - far / width) / bend, near / bend), width / 2)
        for _ in range(100):
            rest = curvature * d - push + far / (width - d)
            move = (d * rest - near) / (rest + d * (curvature + far / (width - d) ** 2))
            d = d - move
            if (move <= 1e-10 * d).all():
                break
        x = self._inside(np.where(low, lower + d, upper - d))
        # Where x is much smaller than d, it has inherited d's rounding.
        if (central := np.abs(x) < d / 2).any():
            for _ in range(2):
                below, above = (np.where(central, gap, width) for gap in (x - lower, upper - x))
                slope = ((a + b) * x - (b * lower + a * upper)) / (above * below)
                surplus = curvature * x - target + slope
                x = np.where(central, x - surplus / (curvature + a / below**2 + b / above**2), x)
        return x
