"""Total-variation denoising by the accelerated primal-dual method.

It is Algorithm 2 of Chambolle and Pock (2011), for min ½‖x − b‖² + Σ wᵢ‖(Dx)ᵢ‖ within bounds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, WORST_SHARE, Array, Weight
from proxkit._core.threads import in_parallel
from proxkit.penalties._tv1d import TV1D
from proxkit.penalties.variation._grid import Grid
from proxkit.penalties.variation._kernels import Combination

# The method's γ and τ₀. It converges for γ up to one, and fastest below that.
_STRONG_CONVEXITY, _FIRST_STEP = 0.4, 1.0
# A run of steps between two gaps is all so far over the divisor, within these limits.
_RUN_DIVISOR, _SHORTEST_RUN, _LONGEST_RUN = 10, 10, 50
# A gap costs about six steps, and without a warm start hardly any tolerance is met before so many.
_FIRST_RUN = 25
# Threads take one step together for so many slabs, which keeps their margins small; and it takes
# so many steps to repay the copies that they work on.
_SLABS_PER_SHARED_STEP, _STEPS_TO_SHARE = 16, 3
# From this many entries on, the first digits come from single precision, which is twice as quick.
_SINGLE_PRECISION_SIZE = 30_000
_SINGLE_EPS = float(np.finfo(np.float32).eps)
# For data within ±1 a larger radius changes nothing, and its square would overflow.
_LARGEST_RADIUS = 1e15


def dot(x: Array, y: Array) -> float:
    """Return ⟨x, y⟩ without BLAS, whose idle threads would then spin on the kernels' cores."""
    return float(np.einsum("i,i", x.ravel(), y.ravel(), dtype=float))


class Figures(NamedTuple):
    """The quality of an answer, in the data's units."""

    objective: float
    gap: float
    residual: float
    """The distance from x to the minimiser of the Lagrangian."""

    fit_rounding: float
    variation_rounding: float
    """The answer's own rounding moves each part of the objective by at most ε times these."""


class Denoising:
    """The method's state, and the duality gap there. It works on data that is scaled into ±1.

    Parameters
    ----------
    grid : Grid
    b : ndarray
        The finite data, in double precision.
    weight : float or ndarray
        As `Grid.radii` takes it.
    bounds : (float, float)
        On every entry of a real x.
    dual : ndarray, optional
        The `relative_dual` of a similar problem, to start from.
    """

    def __init__(
        self,
        grid: Grid,
        b: Array,
        weight: Weight,
        bounds: tuple[float, float] = (-math.inf, math.inf),
        dual: Array | None = None,
    ) -> None:
        self._grid, self._given_bounds = grid, bounds
        self._is_bounded = bounds != (-math.inf, math.inf)
        means = b.mean(axis=grid.axes, keepdims=True)
        # The kernel takes one pair of bounds, so with bounds all channels share one centre.
        self._centre = means.mean() if self._is_bounded else means
        self._b = grid.packed(b - self._centre)
        self._unit = max(float(self._b.max()), -float(self._b.min())) or 1.0
        self._b /= self._unit
        self._radii = np.minimum(grid.radii(weight) / self._unit, _LARGEST_RADIUS)
        self._radius_sum = float(self._radii.mean()) * self._b.size * len(grid.axes)
        self._bounds = bounds
        # The best constant image is a candidate that the iterates approach but never reach.
        self._constant, self._constant_value = means, dot(self._b, self._b) / 2
        if self._is_bounded:
            lower, upper = ((bound - float(self._centre)) / self._unit for bound in bounds)
            self._bounds, self._constant = (lower, upper), np.clip(means, *bounds)
            misfit = (b - self._constant) / self._unit
            self._constant_value = dot(misfit, misfit) / 2
        self._is_direct = grid.has_scalar_lines and isinstance(weight, float)
        self.steps, self._age, self._tau = 0, 0, _FIRST_STEP
        self._is_cold = dual is None
        self._start(dual)
        self._measure()

    def _start(self, dual: Array | None) -> None:
        grid, b = self._grid, self._b
        if self._is_direct:
            self._x, self._y = self._solved_lines(float(self._radii[0, 0]))
        elif dual is not None:
            self._x, self._y = b.copy(), dual * self._radii
            x, y = grid.unpacked(self._x), grid.unpacked(self._y, is_field=True)
            grid.add_adjoint(-1.0, Combination(field=1), self._radii, y, x, x)
        else:
            is_single = b.size >= _SINGLE_PRECISION_SIZE and self._radii.max() > _SINGLE_EPS
            is_single &= min(self._bounds[1], 1) - max(self._bounds[0], -1) > math.sqrt(_SINGLE_EPS)
            self._x = b.astype(np.float32 if is_single else float)
            self._y = np.zeros((len(grid.axes) * len(b), *b.shape[1:]), self._x.dtype)
        if self._is_bounded:
            np.clip(self._x, *self._bounds_in(self._x.dtype), out=self._x)
        self._adopt_precision()

    def _solved_lines(self, radius: float) -> tuple[Array, Array]:
        """Return the exact x along one axis, and the y with Dᵀy = b − x."""
        (axis,), b = self._grid.axes, self._grid.unpacked(self._b)
        x = TV1D(radius, axis=axis).prox(b)
        y = np.clip(np.cumsum(x - b, axis=axis), -radius, radius)
        np.moveaxis(y, axis, 0)[-1] = 0
        return self._grid.packed(x), self._grid.packed(y)

    def _bounds_in(self, dtype: np.dtype[np.floating]) -> Array:
        """Round the bounds inwards, so that x stays feasible."""
        lower, upper = np.clip(self._bounds, -np.finfo(dtype).max, np.finfo(dtype).max)
        rounded = np.array([lower, upper], dtype)
        outside = [float(rounded[0]) < lower, float(rounded[1]) > upper]
        return np.where(outside, np.nextafter(rounded, rounded[::-1]), rounded)

    def _adopt_precision(self) -> None:
        dtype = self._x.dtype
        # The margin keeps the rounded y inside its ball, as a dual bound needs.
        margin = (len(self._y) * self._grid.entries_per_pixel + 4) * float(np.finfo(dtype).eps)
        self._working_radii = (self._radii * (1 - margin)).astype(dtype)
        self._working_b = self._b.astype(dtype, copy=False)
        self._working_bounds = self._bounds_in(dtype)
        self._margin = margin

    def reweigh(self, factor: float) -> None:
        """Multiply the weights, and start again from where the method is."""
        self._radii, self._radius_sum = factor * self._radii, factor * self._radius_sum
        self._age, self._tau = 0, _FIRST_STEP
        if self._is_direct:
            self._start(None)
        else:
            self._y *= factor
            self._adopt_precision()

    def advance(self) -> None:
        """Take a run of steps, and measure the gap after it."""
        # Single precision loses updates below ε/τ, and each adds to the variation.
        noise = _SINGLE_EPS * (self._radius_sum / 20 + _SINGLE_EPS * self._b.size) / self._tau
        if self._x.dtype != float and self._gap <= noise + 2 * self._margin * self._objective:
            self._x, self._y = self._x.astype(float), self._y.astype(float)
            self._adopt_precision()
        count = min(max(self._age // _RUN_DIVISOR, _SHORTEST_RUN), _LONGEST_RUN)
        if self._is_cold:
            count, self._is_cold = _FIRST_RUN, False
        schedule = np.array([self._next_step() for _ in range(count)], self._x.dtype)
        at_once = max(self._grid.slabs // _SLABS_PER_SHARED_STEP, 1)
        for start in range(0, count, at_once):
            self._take_steps(schedule[start : start + at_once])
        self._measure()

    def _next_step(self) -> tuple[float, float, float]:
        """Return τ/(1 + τ), θ and σ, where τσ‖D‖² ≤ 1 since ‖D‖² ≤ 4 for each axis."""
        tau = self._tau
        theta = 1 / math.sqrt(1 + 2 * _STRONG_CONVEXITY * tau)
        self._tau, self.steps, self._age = theta * tau, self.steps + 1, self._age + 1
        return tau / (1 + tau), theta, 1 / (4 * len(self._grid.axes) * self._tau)

    def _take_steps(self, schedule: Array) -> None:
        """Give each thread a strip of slabs for all the steps.

        A change travels one slab in a step, so a strip works on a copy with a margin that wide.
        """
        grid, x, y, radii = self._grid, self._x, self._y, self._working_radii
        take_steps = grid.kernels.chambolle_pock_steps

        def on_strip(start: int, stop: int) -> tuple[slice, Array, Array]:
            low, high = max(start - len(schedule), 0), min(stop + len(schedule), grid.slabs)
            state = (
                [x, y] if stop - start == grid.slabs else [a[:, low:high].copy() for a in (x, y)]
            )
            b = np.ascontiguousarray(self._working_b[:, low:high])
            scratch = grid.scratch(len(x), 2, x), np.empty(x.shape[2], x.dtype)
            given = grid.stencil, radii if len(radii) == 1 else radii[low:high], b
            take_steps(*given, state[0], state[1], schedule, self._working_bounds, *scratch)
            own = slice(start - low, stop - low)
            return slice(start, stop), state[0][:, own], state[1][:, own]

        strips = in_parallel(on_strip, grid.slabs, grid.work * len(schedule) / _STEPS_TO_SHARE)
        if len(strips) > 1:
            for place, new_x, new_y in strips:
                x[:, place], y[:, place] = new_x, new_y

    def _measure(self) -> None:
        grid, b = self._grid, self._b
        add_up: Callable[..., tuple[float, float, float, float]] = grid.kernels.denoising_sums

        def sums(start: int, stop: int) -> tuple[float, float, float, float]:
            given = grid.stencil, self._radii, b, self._x, self._y, self._bounds
            images, field = grid.scratch(len(b), 2, b), grid.scratch(len(self._y), 2, b)
            return add_up(*given, images, field, np.empty(b.shape[2]), start, stop)

        parts = in_parallel(sums, grid.slabs, grid.work)
        fit, variation, coupling, slack = map(math.fsum, zip(*parts, strict=True))
        variation /= grid.entries_per_pixel
        self._objective, self._gap = fit + variation, variation - coupling + slack
        self._is_constant = self._constant_value <= self._objective
        if self._is_constant:
            self._objective = self._constant_value
            self._gap = self._constant_value - (fit + coupling - slack)
        self._fit, self._variation, self._coupling, self._slack = fit, variation, coupling, slack

    @property
    def relative_gap(self) -> float:
        return self._gap / self._objective

    def is_within(self, tol: float) -> bool:
        """Say whether the gap is at most `tol` of the objective, or only rounding."""
        rounding = 16 * EPS * (self._objective + EPS * self._b.size)
        if not self._is_constant:
            rounding += min(2 * EPS * self._radius_sum, WORST_SHARE * self._objective)
        return self._gap <= tol * self._objective + rounding

    def _roundings(self) -> tuple[float, float]:
        """Return how far the answer's own rounding may move the fit and the variation, over ε."""
        size = 1 + float(np.abs(self._centre).max()) / self._unit
        fit = size * math.sqrt(2 * self._fit * self._b.size) + EPS * size * size * self._b.size
        return fit, 2 * size * self._radius_sum

    def _in_units(
        self, objective: float, gap: float, of_fit: float, of_variation: float
    ) -> Figures:
        square, residual = self._unit * self._unit, self._unit * math.sqrt(2 * abs(self._slack))
        return Figures(
            square * objective, square * gap, residual, square * of_fit, square * of_variation
        )

    def figures(self) -> Figures:
        fit, variation = self._roundings()
        variation = 0.0 if self._is_constant else variation
        return self._in_units(self._objective, self._gap, fit, variation)

    def answer(self) -> Array:
        """Return x in a new array."""
        if self._is_constant:
            return np.array(np.broadcast_to(self._constant, self._grid.shape))
        return self._unscaled(1.0)

    def _unscaled(self, contrast: float) -> Array:
        x = self._grid.unpacked(np.multiply(self._x, contrast * self._unit, dtype=float))
        x += self._centre
        return np.clip(x, *self._given_bounds, out=x) if self._is_bounded else x

    def relative_dual(self) -> Array:
        """Return y over the radii."""
        return np.asarray(self._y / np.where(self._radii > 0, self._radii, 1.0))
