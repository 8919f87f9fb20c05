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
    # With a gap, the size of the terms whose rounding limits it; without, the residual's unit.
    _scale: float = field(default=0.0, repr=False, compare=False)

    @property
    def _figure(self) -> float:
        """The number that decides convergence."""
        return self.residual if self.gap is None else self.gap

    def _threshold(self, tol: float) -> float:
        tol = max(tol, ROUNDING)
        if self.gap is None:
            return tol * self._scale
        return max(tol * abs(self.fun), ROUNDING * self._scale)

    def _vetoed(self, tol: float, shortfall: float) -> "Certificate":
        """Ask for the residual at which an error that goes as its square falls by `shortfall`."""
        wanted = self.residual * min(math.sqrt(shortfall), 0.5)
        return replace(self, _scale=wanted / max(tol, ROUNDING))

    def _passes(self, tol: float) -> bool:
        return math.isfinite(self.fun) and self._figure <= self._threshold(tol) < math.inf
