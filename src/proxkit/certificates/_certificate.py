"""How close a point is to optimal, and whether that is close enough."""

import math
from dataclasses import dataclass, field, replace

from proxkit._core.arrays import EPS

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
    _scale: float = field(default=0.0, repr=False, compare=False)


def scale_of(certificate: Certificate) -> float:
    """Return the size of the terms whose rounding limits the gap, or else the residual's unit."""
    return certificate._scale


def with_scale(certificate: Certificate, scale: float) -> Certificate:
    """Return the same figures under another `scale_of`."""
    return replace(certificate, _scale=scale)


def deciding_figure(certificate: Certificate) -> float:
    """Return the gap, or the residual where there is none."""
    return certificate.residual if certificate.gap is None else certificate.gap


def pass_mark(certificate: Certificate, tol: float) -> float:
    """Return the most that the deciding figure may be."""
    tol = max(tol, ROUNDING)
    if certificate.gap is None:
        return tol * certificate._scale
    return max(tol * abs(certificate.fun), ROUNDING * certificate._scale)


def passes(certificate: Certificate, tol: float) -> bool:
    """Say whether the point has converged."""
    mark = pass_mark(certificate, tol)
    return math.isfinite(certificate.fun) and deciding_figure(certificate) <= mark < math.inf


def tightened(certificate: Certificate, tol: float, shortfall: float) -> Certificate:
    """Ask for the residual at which an error that goes as its square falls by `shortfall`."""
    wanted = certificate.residual * min(math.sqrt(shortfall), 0.5)
    return with_scale(certificate, wanted / max(tol, ROUNDING))
