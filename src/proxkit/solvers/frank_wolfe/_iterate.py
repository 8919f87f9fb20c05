"""The certificate that a linear oracle gives."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from proxkit._core.arrays import EPS, Array
from proxkit._core.loss import lower_bound_of
from proxkit.certificates._certificate import Certificate, by_residual
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.certificates._scales import most_excusable
from proxkit.operators._low_rank import LowRankMatrix, as_dtype
from proxkit.solvers._base import CertifiedIterate


def oracle_certificate(
    problem: Problem,
    value: float,
    descent: float,
    lengths: tuple[float, float],
    slopes: tuple[float, float],
) -> Certificate:
    """Certify x from descent = ⟨∇f(x), x − s⟩, where s is the oracle's atom.

    `lengths` holds ‖x‖ and ‖s‖, and `slopes` holds ‖∇f(x)‖ and ‖∇f(0)‖.
    """
    extent = max(lengths)
    residual = max(descent, 0.0) / extent if extent else 0.0
    steepest = max((slope for slope in slopes if math.isfinite(slope)), default=0.0)
    if not problem.convex:
        return by_residual(value, max(residual, EPS * slopes[0]), steepest)
    bound = max(value - descent, lower_bound_of(problem.f))
    gap = gap_above(bound, value) if math.isfinite(descent) else math.inf
    # The gap is linear in the gradient, so it feels the gradient's rounding across the whole set.
    # But a huge set must not excuse a real error.
    slope = min(steepest, slopes[1] or steepest)
    rounding = max(slope * lengths[0], min(slope * extent, most_excusable(value)))
    return Certificate(value, gap, residual, rounding)


class AtomIterate(CertifiedIterate):
    """x = Σ coefficients[i]·atoms[i]."""

    def __init__(
        self, x: Any, certificate: Certificate, atoms: Callable[[], Any], coefficients: Array
    ) -> None:
        super().__init__(x, certificate)
        self._atoms, self._coefficients = atoms, coefficients

    def extras(self) -> dict[str, Any]:
        return {"atoms": self._atoms(), "coefficients": np.array(self._coefficients)}

    def rounded(self, problem: Problem) -> tuple[Any, float]:
        # x is in the set by construction, and not every set can test membership.
        if isinstance(self.x, LowRankMatrix):
            x: Any = as_dtype(self.x, problem.dtype)
            return x, problem.f(as_dtype(x, self.x.dtype))
        x = self.x.astype(problem.dtype)
        return x, problem.at(x.astype(self.x.dtype)).value
