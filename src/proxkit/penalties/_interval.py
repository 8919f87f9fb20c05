"""The support function of an interval, alone or added to another entrywise function."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight
from proxkit._core.checks import check_broadcast
from proxkit._core.dual import critical_lambda, free_entries
from proxkit._core.penalty import Penalty, is_entrywise, is_uniform
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, on_entries, piecewise_form
from proxkit._core.slopes import maximiser, slope_range
from proxkit._core.term import shape_of
from proxkit.penalties._elastic import Zero
from proxkit.penalties._entrywise import Entrywise
from proxkit.penalties._wrapping import check_penalty
from proxkit.sets._box import check_interval, interval_support
from proxkit.sets._thresholding import largest_ratio


class _Kinked(Entrywise, HasPiecewiseForm):
    """ψ(x) + Σ max(lower·xᵢ, upper·xᵢ), for a ψ that is least at zero."""

    def __init__(self, psi: Penalty, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = check_interval(lower, upper)
        self._psi, self._shape = psi, shape_of(psi)

    def _check_shape(self, shape: Shape) -> None:
        check_broadcast(self.lower, shape, "lower")
        check_broadcast(self.upper, shape, "upper")

    def _beyond(self, v: Array, step: float = 1.0) -> Array:
        """Soft-threshold v by step times the interval; an infinite end stays a constraint."""
        low, high = (
            step * end if step else np.where(np.isinf(end), end, 0)
            for end in (self.lower, self.upper)
        )
        return np.asarray(v - np.clip(v, low, high))

    def _value(self, x: Array) -> float:
        return self._psi(x) + float(interval_support(x, self.lower, self.upper).sum())

    def _prox(self, v: Array, step: float) -> Array:
        return self._psi.prox(self._beyond(v, step), step)

    def _slope_range(self) -> tuple[Weight, Weight] | None:
        slopes = slope_range(self._psi)
        return None if slopes is None else (slopes[0] + self.lower, slopes[1] + self.upper)

    def _maximiser(self, u: Array) -> Array:
        return maximiser(self._psi, self._beyond(u))

    def _conjugate(self, u: Array) -> float:
        return self._psi.conjugate(self._beyond(u))

    def _is_uniform(self) -> bool:
        return is_uniform(self._psi) and np.ndim(self.lower) == np.ndim(self.upper) == 0

    def _free(self, x: Array) -> Array | None:
        flat = free_entries(self._psi, x)
        if flat is None:
            return None
        free = flat & ((x < 0) | (self.upper == 0)) & ((x > 0) | (self.lower == 0))
        free &= (x != 0) | (self.lower == self.upper)
        return free if free.any() else None

    def _zero_level(self, u: Array) -> float | None:
        slope = np.where(u > 0, self.upper, -self.lower)
        kinked = critical_lambda(self._psi, u) not in (None, math.inf)
        if kinked or np.any(self.lower > 0) or np.any(self.upper < 0):
            return None
        return largest_ratio(np.abs(u), np.abs(slope))

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        self._check_shape(shape)
        form = piecewise_form(self._psi, shape)
        return None if form is None else [*form, on_entries(shape, self.lower, self.upper)]


class IntervalSupport(_Kinked):
    """The support function of an interval, g(x) = Σ max(lower·xᵢ, upper·xᵢ).

    With ``lower = τ − 1`` and ``upper = τ`` it is the quantile loss.

    Parameters
    ----------
    lower, upper : float or array_like, default −1 and 1
        Slopes that broadcast to x, with lower ≤ upper. An infinite one forbids its sign.
    """

    def __init__(self, lower: ArrayLike = -1.0, upper: ArrayLike = 1.0) -> None:
        super().__init__(Zero(), lower, upper)


class Thresholded(_Kinked):
    """The penalty g(x) = ψ(x) + Σ max(lower·xᵢ, upper·xᵢ), which makes ψ's answers sparse.

    The prox is that of `IntervalSupport`, a soft threshold, followed by ψ's.

    Parameters
    ----------
    psi : Penalty
        A convex sum over the entries that is least at zero, such as `Power` or `Huber`.
    lower, upper : float or array_like, default −1 and 1
        As in `IntervalSupport`.
    """

    def __init__(self, psi: Penalty, lower: ArrayLike = -1.0, upper: ArrayLike = 1.0) -> None:
        self.psi = check_penalty(psi, "psi")
        # A user's own penalty has no way to say that it is entrywise.
        entrywise = is_entrywise(psi) or not type(psi).__module__.startswith("proxkit.")
        if not (psi.convex and entrywise):
            raise ValueError(f"psi must be a convex sum over the entries, but is {psi!r}")
        super().__init__(psi, lower, upper)
        self._centred: Shape | None = None
        try:
            moved = psi.prox(np.zeros(shape_of(psi) or 1)).any()
        except ValueError:  # ψ has array parameters, and is checked when x's shape is known.
            return
        if moved:
            self._refuse()

    def _refuse(self) -> None:
        raise ValueError(f"psi must be least at zero, but {self.psi!r} is not")

    def _check_shape(self, shape: Shape) -> None:
        super()._check_shape(shape)
        if shape != self._centred and self.psi.prox(np.zeros(shape)).any():
            self._refuse()
        self._centred = shape
