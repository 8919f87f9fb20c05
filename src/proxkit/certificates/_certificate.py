"""How close a point is to optimal, and whether that is close enough."""

import math
from dataclasses import dataclass, field

from proxkit._core.arrays import EPS
from proxkit._core.lazy import replaced

ROUNDING = 32 * EPS
"""No relative tolerance below this is asked of a certificate."""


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
    # With a gap, the size of what cancels in F; without one, the residual's unit.
    _scale: float = field(default=0.0, repr=False, compare=False)
    # F less f's lower bound.
    _height: float = field(default=math.inf, repr=False, compare=False)


def scale_of(certificate: Certificate) -> float:
    """Return the size of the terms whose rounding limits the gap, or else the residual's unit."""
    return certificate._scale


def with_scale(certificate: Certificate, scale: float) -> Certificate:
    """Return the same figures under another `scale_of`."""
    return replaced(certificate, _scale=scale)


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
    if certificate.gap is None:
        return max(tol, ROUNDING) * certificate._scale
    return tolerated_error(tol, certificate.fun, certificate._height, certificate._scale)


def passes(certificate: Certificate, tol: float) -> bool:
    """Say whether the point has converged."""
    mark = pass_mark(certificate, tol)
    return math.isfinite(certificate.fun) and deciding_figure(certificate) <= mark < math.inf


def tightened(certificate: Certificate, tol: float, shortfall: float) -> Certificate:
    """Ask for the residual at which an error that goes as its square falls by `shortfall`."""
    wanted = certificate.residual * min(math.sqrt(shortfall), 0.5)
    return with_scale(certificate, wanted / max(tol, ROUNDING))
