"""Total-variation denoising with a bound on the variation or on the misfit, in place of a weight.

Both forms run the penalised method, and correct its weight λ by secant steps on the way. The
contrast of each iterate is scaled to meet the bound. Total variation is homogeneous, so that costs
only the square of the miss, and λ needs few digits.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from proxkit._core.arrays import EPS, Array, Weight
from proxkit.penalties.variation._denoising import Denoising, Figures, dot
from proxkit.penalties.variation._grid import Grid

# λ is corrected once the gap is this many times that of the penalised problem, and that is below
# this share of the term that is bounded.
_MISS_DOMINATES, _ROUGHLY_SOLVED = 2.0, 0.03
# The most that λ changes at once, and that such a step outgrows the last once λ has been passed.
_MAX_FACTOR, _MAX_STEP_GROWTH = 4.0, 3.0
_BRACKET_MEMORY = 6


class _Constrained(Denoising, ABC):
    _contrast: float
    _value: float
    _error: float
    _miss: float
    _bounded_term: float

    def __init__(self, grid: Grid, b: Array, weight: Weight, lam: float) -> None:
        self._lam = lam
        self._trials: list[tuple[float, float]] = []
        super().__init__(grid, b, lam * weight)

    @abstractmethod
    def _judge(self, energy: float, overlap: float) -> None:
        """Set `_contrast`, `_value`, `_error`, `_miss` and `_bounded_term`, from ‖x‖² and ⟨x, b⟩.

        `_error` is the gap in the penalised problem's units; `_miss` is positive if λ is too small.
        """

    def _measure(self) -> None:
        super()._measure()
        self._judge(dot(self._x, self._x), dot(self._x, self._b))

    def advance(self) -> None:
        own_gap = self._variation - self._coupling + self._slack
        is_telling = own_gap <= _ROUGHLY_SOLVED * self._bounded_term
        if is_telling and self._error > _MISS_DOMINATES * own_gap and self._miss:
            factor = self._secant_factor()
            self._lam *= factor
            self.reweigh(factor)
        super().advance()

    def _secant_factor(self) -> float:
        """Take a secant step in log λ, or bisect if that leaves the latest bracket.

        Rough solves can misplace a bracket, so one is forgotten after a few trials.
        """
        here, miss, trials = math.log(self._lam), self._miss, self._trials
        slope, longest = -1.0, math.log(_MAX_FACTOR)
        if trials and (moved := here - trials[-1][0]):
            slope = min((miss - trials[-1][1]) / moved, -EPS)
            if any(other * miss < 0 for _, other in trials):
                longest = min(longest, _MAX_STEP_GROWTH * abs(moved))
        step = min(max(-miss / slope, -longest), longest)
        recent = reversed(trials[-_BRACKET_MEMORY:])
        opposite = next((at for at, other in recent if other * miss < 0), None)
        if opposite is not None and 0 < (opposite - here) / step < 1:
            step = (opposite - here) / 2
        trials.append((here, miss))
        return math.exp(step)

    def answer(self) -> Array:
        return self._unscaled(self._contrast)


def _log_ratio(above: float, below: float) -> float:
    """Return a bounded stand-in for log(above/below)."""
    return 2 * (above - below) / (above + below) if above + below else 0.0


class VariationBound(_Constrained):
    """min ½‖x − b‖² with Σ wᵢ‖(Dx)ᵢ‖ ≤ radius, for data whose own `variation` is larger."""

    def __init__(
        self, grid: Grid, b: Array, weight: Weight, radius: float, variation: float
    ) -> None:
        self._radius = radius
        # At first the variation falls at a rate of about ‖w‖² in λ.
        lam = (variation - radius) / (float(np.mean(np.square(weight))) * b.size)
        super().__init__(grid, b, weight, lam)

    def _judge(self, energy: float, overlap: float) -> None:
        allowed = self._lam * self._radius / self._unit / self._unit
        self._contrast, self._bounded_term = 0.0, max(allowed, self._coupling)
        if self._variation and energy:
            self._contrast = max(min(allowed / self._variation, overlap / energy), 0.0)
        change = self._contrast - 1
        self._value = self._fit + change * (energy - overlap) + change * change * energy / 2
        self._error = self._value - (self._objective - self._gap - allowed)
        # ⟨y, Dx⟩ is the variation without what is left in regions that are still becoming flat.
        self._miss = _log_ratio(max(self._coupling, 0.0), allowed)

    def is_within(self, tol: float) -> bool:
        return self._error <= tol * self._value + 16 * EPS * self._roundings()[0]

    @property
    def relative_gap(self) -> float:
        return self._error / self._value

    def figures(self) -> Figures:
        return self._in_units(self._value, self._error, self._roundings()[0], 0.0)


class MisfitBound(_Constrained):
    """min Σ wᵢ‖(Dx)ᵢ‖ with ‖x − b‖ ≤ sigma, also once x is rounded at the precision `eps`."""

    def __init__(self, grid: Grid, b: Array, weight: Weight, sigma: float, eps: float) -> None:
        rounding = eps * float(np.abs(b).max())
        self._sigma = sigma
        self._safe_sigma = sigma * (1 - 64 * EPS) - rounding * (4 + rounding * b.size / sigma)
        # The threshold that removes noise is about its deviation.
        super().__init__(grid, b, weight, sigma / math.sqrt(b.size) / float(np.mean(weight)))

    def _judge(self, energy: float, overlap: float) -> None:
        level, safe = ((s / self._unit) ** 2 / 2 for s in (self._sigma, max(self._safe_sigma, 0.0)))
        self._miss = _log_ratio(level, self._constant_value if self._is_constant else self._fit)
        self._bounded_term = self._objective
        if self._constant_value <= safe:
            self._contrast = self._value = self._error = 0.0
            return
        # The misfit of (1 + t)·x is a parabola in t, and its lower root has the least variation.
        slope, spare = overlap - energy, safe - self._fit
        discriminant = slope * slope + 2 * energy * spare
        if discriminant <= 0 or not energy:
            self._contrast, self._value, self._error = 1.0, math.inf, math.inf
            return
        root = math.sqrt(discriminant)
        self._contrast = 1 + (-2 * spare / (slope + root) if slope > 0 else (slope - root) / energy)
        self._value = self._contrast * self._variation
        self._error = self._value - (self._objective - self._gap - level)

    def figures(self) -> Figures:
        rounding = self._roundings()[1] if self._value else 0.0
        parts = self._value, self._error, 0.0, rounding
        return self._in_units(*(part / self._lam for part in parts))
