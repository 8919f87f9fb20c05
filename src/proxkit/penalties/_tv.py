"""The total variation of an array, with a prox that is certified by a duality gap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight
from proxkit._core.checks import (
    check_broadcast,
    check_flag,
    check_integer,
    check_number,
    check_weight,
)
from proxkit._core.inexact import current_prox_log, report_miss
from proxkit._core.penalty import HasSplitting, Penalty, Set, SplitTerms, split_terms
from proxkit.operators import Gradient
from proxkit.penalties._ball import ProxBall
from proxkit.penalties._base import CheckedPenalty
from proxkit.penalties._elastic import L1
from proxkit.penalties._group import L21, GroupL1
from proxkit.penalties._tv1d import TV1D
from proxkit.penalties.variation._constrained import VariationBound
from proxkit.penalties.variation._denoising import Denoising
from proxkit.penalties.variation._grid import Grid
from proxkit.sets._groups import Axis, check_axis

# Early proxes of a solve need little accuracy, so their budget of steps starts small and grows.
_FIRST_BUDGET, _BUDGET_GROWTH = 10, 1.1


@dataclass
class _WarmStart:
    """What one prox leaves for the next in a solve."""

    budget: float
    dual: Array | None = None


class TV(CheckedPenalty, HasSplitting):
    """The total variation, g(x) = Σᵢ wᵢ‖(∇x)ᵢ‖₂, or Σᵢ wᵢ‖(∇x)ᵢ‖₁ if not `isotropic`.

    ∇x holds the forward differences along each axis, which are zero at its end. The prox runs
    Chambolle and Pock's accelerated method until its duality gap is within `tol` of its objective.
    Inside a solve it starts warm and works to a tenth of the solve's tolerance.

    Parameters
    ----------
    weight : float or array_like, default 1
        At least zero. An array gives each pixel its own, and broadcasts to the shape of x without
        its `channel_axis`.
    isotropic : bool, default True
        Whether to take the Euclidean norm of the differences at each point.
    axes : sequence of int, optional
        The axes of the differences; all but `channel_axis` by default. ``(0, 1)`` without a
        `channel_axis` treats the colours of an image apart.
    channel_axis : int, optional
        The axis of colours or other channels. The differences of all channels then share one
        Euclidean norm at each pixel, so that their edges coincide; if not `isotropic`, they share
        one for each axis.
    tol : float, default 1e-6
        The relative duality gap of the prox.
    max_iter : int, default 50000
        The most iterations of one prox. Reaching it emits a `ConvergenceWarning`, and denies a
        solve its success.
    """

    channel_axis: int | None = None
    _iterative = True

    def __init__(
        self,
        weight: ArrayLike = 1.0,
        isotropic: bool = True,
        *,
        axes: Sequence[int] | None = None,
        channel_axis: int | None = None,
        tol: float = 1e-6,
        max_iter: int = 50_000,
    ) -> None:
        self.weight = check_weight(weight, "weight")
        self.isotropic = check_flag(isotropic, "isotropic")
        if axes is not None:
            axes = tuple(check_integer(axis, "axes", at_least=-64) for axis in np.ravel(axes))
        self.axes = axes
        self.channel_axis = check_axis(channel_axis, "channel_axis")
        self.tol = check_number(tol, "tol", at_least=0)
        self.max_iter = check_integer(max_iter, "max_iter", at_least=1)

    def _channel(self, shape: Shape) -> int | None:
        if self.channel_axis is None:
            return None
        if not -len(shape) <= self.channel_axis < len(shape):
            raise ValueError(
                f"channel_axis={self.channel_axis} is out of range for x of shape {shape}"
            )
        return self.channel_axis % len(shape)

    def _axes(self, shape: Shape) -> tuple[int, ...]:
        """Return the axes that have differences."""
        ndim, channel = len(shape), self._channel(shape)
        axes = [k for k in range(ndim) if k != channel] if self.axes is None else self.axes
        if any(not -ndim <= k < ndim for k in axes) or len({k % ndim for k in axes}) < len(axes):
            raise ValueError(f"axes={self.axes} must be distinct axes of x, whose shape is {shape}")
        if any(k % ndim == channel for k in axes):
            raise ValueError(f"axes={self.axes} must not include channel_axis={self.channel_axis}")
        return tuple(k % ndim for k in axes if shape[k] > 1)

    def _pixel_weights(self, shape: Shape) -> Weight:
        """Return the weight as a number, or in x's shape with one entry along the channels."""
        if not isinstance(self.weight, np.ndarray):
            return self.weight
        channel = self._channel(shape)
        pixels = tuple(size for axis, size in enumerate(shape) if axis != channel)
        kept = tuple(1 if axis == channel else size for axis, size in enumerate(shape))
        target = kept if self.weight.ndim == len(shape) else pixels
        check_broadcast(self.weight, target, "weight")
        return np.broadcast_to(self.weight, target).reshape(kept)

    def _check_shape(self, shape: Shape) -> None:
        self._axes(shape)
        self._pixel_weights(shape)

    def _value(self, x: Array) -> float:
        ((norm, gradient),) = self._split_terms(x.shape)
        return 0.0 if gradient is None else norm(gradient @ x)

    def _prox(self, v: Array, step: float) -> Array:
        axes, weight = self._axes(v.shape), self._pixel_weights(v.shape)
        if not axes or not step * float(np.max(weight)):
            return v
        grid = self._grid(v)
        if grid.has_scalar_lines and isinstance(weight, float):
            return TV1D(weight, axis=axes[0])._prox(v, step)
        start = _WarmStart(self.max_iter)
        if prox_log := current_prox_log():
            key = (TV, v.shape, v.dtype, axes, self.isotropic, self.channel_axis)
            start = prox_log.starts.setdefault(key, _WarmStart(_FIRST_BUDGET))
        with np.errstate(over="ignore"):
            method = Denoising(grid, v, step * weight, dual=start.dual)
        if not self._run(method, int(start.budget)):
            start.budget = min(_BUDGET_GROWTH * start.budget, self.max_iter)
        if prox_log:
            start.dual = method.relative_dual()
        return method.answer()

    def _grid(self, x: Array) -> Grid:
        axes, channel = self._axes(x.shape), self._channel(x.shape)
        return Grid(x.shape, axes, channel, self.isotropic, x.dtype.kind == "c")

    def _run(self, method: Denoising, budget: int) -> bool:
        """Take steps until the gap is within the tolerance, and say whether it got there."""
        prox_log = current_prox_log()
        tol = self.tol if prox_log is None else min(self.tol, prox_log.tol / 10)
        while not method.is_within(tol):
            if method.steps >= min(budget, self.max_iter):
                report_miss(
                    f"The prox of TV reached max_iter={self.max_iter} at a relative gap of "
                    f"{method.relative_gap:.3g}, against tol={tol:g}. Raise max_iter or tol."
                )
                return False
            method.advance()
        return True

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}, whose projection costs about two proxes."""
        return VariationBall(self, radius, bounded=False)

    def _split_terms(self, shape: Shape) -> SplitTerms:
        if not (axes := self._axes(shape)):
            return [(self, None)]
        weight, channel = self._pixel_weights(shape), self._channel(shape)
        norm: Penalty
        if channel is None:
            norm = L21(weight, axis=0) if self.isotropic else L1(weight)
        elif self.isotropic:
            norm = GroupL1(weight, Axis((0, channel + 1)))
        else:
            for_each_axis = np.stack([weight] * len(axes)) if np.ndim(weight) else weight
            norm = L21(for_each_axis, axis=channel + 1)
        return [(norm, Gradient(shape, axes=axes))]

    def _scaled(self, factor: float) -> Penalty:
        return self._with(weight=check_weight(factor * self.weight, "weight"))


class VariationBall(ProxBall, HasSplitting):
    """{x : TV(x) ≤ radius}. Splitting methods project ∇x on a ball, which is exact and quick."""

    g: TV

    def _project(self, v: Array) -> Array:
        tv, variation = self.g, self.g(v)
        if variation <= self.radius:
            return v
        weight = tv._pixel_weights(v.shape)
        if not self.radius and np.all(weight):
            return np.array(np.broadcast_to(v.mean(tv._axes(v.shape), keepdims=True), v.shape))
        method = VariationBound(tv._grid(v), v, weight, self.radius, variation)
        tv._run(method, tv.max_iter)
        return method.answer()

    def _split_terms(self, shape: Shape) -> SplitTerms:
        ((norm, gradient),) = split_terms(self.g, shape)
        return [(self, None)] if gradient is None else [(norm.ball(self.radius), gradient)]
