"""How close a point is to optimal, and whether that is close enough."""

import math
import sys
from dataclasses import dataclass, field

from proxkit._core.arrays import EPS
from proxkit._core.lazy import replaced

ROUNDING = 32 * EPS
"""No relative tolerance below this is asked of a certificate."""

# A residual that has failed a further test must fall at least to this share of itself.
_LEAST_FALL = 0.5


@dataclass(frozen=True)
class Certificate:
    """The quality of a point x for F = f + g.

    Attributes
    ----------
    fun : float
        F(x).
    gap : float or None
        An upper bound on F(x) − min F, where one is known.
    residual : float
        The norm of the gradient mapping, or a splitting method's residual.
    """

    fun: float
    gap: float | None
    residual: float
    # With a gap: the size of what cancels in F, and F less f's lower bound.
    _rounding_scale: float = field(default=0.0, repr=False, compare=False)
    _height: float = field(default=math.inf, repr=False, compare=False)
    # Without one: the residual may be `tol` times the unit, unless another test has set a limit.
    _residual_unit: float = field(default=0.0, repr=False, compare=False)
    _residual_limit: float | None = field(default=None, repr=False, compare=False)


def by_residual(fun: float, residual: float, unit: float) -> Certificate:
    """Return a certificate without a gap, which passes when residual ≤ tol·unit."""
    return Certificate(fun, None, residual, _residual_unit=unit)


def unproved(fun: float, residual: float) -> Certificate:
    """Return a certificate that cannot pass: its residual is positive, and may only be zero."""
    return Certificate(fun, None, residual or sys.float_info.min, _residual_limit=0.0)


def rounding_scale_of(certificate: Certificate) -> float:
    """Return the size of the terms whose rounding limits the gap."""
    return certificate._rounding_scale


def with_rounding_scale(certificate: Certificate, scale: float) -> Certificate:
    """Return the same figures under another `rounding_scale_of`."""
    return replaced(certificate, _rounding_scale=scale)


def with_residual_limit(certificate: Certificate, limit: float) -> Certificate:
    """Return the same figures, which pass when residual ≤ limit, at any `tol`."""
    return replaced(certificate, _residual_limit=limit)


def with_height(certificate: Certificate, height: float) -> Certificate:
    """Return the same figures, knowing that F is `height` once the loss's constant is taken out."""
    return replaced(certificate, _height=height)


def tolerated_error(tol: float, fun: float, height: float, rounding_scale: float) -> float:
    """Return the most that F(x) − min F may be: tol·min(|F|, height), or else rounding."""
    return max(tol * min(abs(fun), height), ROUNDING * max(abs(fun), rounding_scale))


def deciding_figure(certificate: Certificate) -> float:
    """Return the gap, or the residual where there is none."""
    return certificate.residual if certificate.gap is None else certificate.gap


def pass_mark(certificate: Certificate, tol: float) -> float:
    """Return the most that the deciding figure may be."""
    if certificate.gap is not None:
        height, scale = certificate._height, certificate._rounding_scale
        return tolerated_error(tol, certificate.fun, height, scale)
    if certificate._residual_limit is not None:
        return certificate._residual_limit
    return max(tol, ROUNDING) * certificate._residual_unit


def passes(certificate: Certificate, tol: float) -> bool:
    """Say whether the point has converged."""
    mark = pass_mark(certificate, tol)
    return math.isfinite(certificate.fun) and deciding_figure(certificate) <= mark < math.inf


def tightened(certificate: Certificate, shortfall: float) -> Certificate:
    """Ask for the residual at which an error that goes as its square falls by `shortfall`."""
    fall = min(math.sqrt(shortfall), _LEAST_FALL)
    return with_residual_limit(certificate, certificate.residual * fall)
