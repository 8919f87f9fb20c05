"""The total variation of an array, with a prox that is certified by a duality gap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape, inner
from proxkit._core.checks import check_flag, check_integer, check_number
from proxkit._core.compile import vector_kernel
from proxkit._core.inexact import current_prox_log, report_miss
from proxkit._core.penalty import HasSplitting, Penalty, Set, SplitTerms
from proxkit.operators import Gradient
from proxkit.penalties._ball import ProxBall
from proxkit.penalties._base import CheckedPenalty
from proxkit.penalties._elastic import L1
from proxkit.penalties._group import L21
from proxkit.penalties._tv1d import TV1D

_CHECK_EVERY = 10

# The kernels see x as (parts, size), with the real and imaginary parts flattened, and its
# differences as (axes, parts, size). `linked` is one where an entry has a successor on an axis.


@vector_kernel
def _primal(v: Array, dual: Array, strides: Array, x: Array) -> None:
    """Set x = v − Dᵀ·dual."""
    for part in range(len(v)):
        row, given = x[part], v[part]
        for i in range(len(row)):
            row[i] = given[i]
        for axis in range(len(strides)):
            flow, later = dual[axis, part], row[strides[axis] :]
            for i in range(len(row)):
                row[i] += flow[i]
            for i in range(len(later)):
                later[i] -= flow[i]


@vector_kernel
def _ascend(
    x: Array, ahead: Array, strides: Array, linked: Array, rate: float, squares: Array
) -> None:
    """Add rate·Dx to `ahead`, and put the squared norm of each of its groups in `squares`."""
    squares[:] = 0.0
    for axis in range(len(strides)):
        total, link = squares[axis % len(squares)], linked[axis]
        for part in range(len(x)):
            flow, row, later = ahead[axis, part], x[part], x[part, strides[axis] :]
            for i in range(len(later)):
                flow[i] += rate * link[i] * (later[i] - row[i])
                total[i] += flow[i] * flow[i]


@vector_kernel
def _settle(ahead: Array, dual: Array, squares: Array, radius: float, momentum: float) -> None:
    """Project `ahead` into `dual`, and extrapolate it."""
    shares = squares.reshape(-1)
    for i in range(len(shares)):
        size = math.sqrt(shares[i])
        shares[i] = radius / (size if size > radius else radius)
    for axis in range(len(dual)):
        share = squares[axis % len(squares)]
        for part in range(dual.shape[1]):
            flow, old = ahead[axis, part], dual[axis, part]
            for i in range(len(flow)):
                new = flow[i] * share[i]
                old[i], flow[i] = new, new + momentum * (new - old[i])


@dataclass
class _Start:
    """What one prox leaves for the next in a solve: its dual point over the threshold."""

    dual: Array
    budget: float


class TV(CheckedPenalty, HasSplitting):
    """The total variation, g(x) = w·Σ‖∇x‖₂, or w·Σ‖∇x‖₁ if not `isotropic`.

    ∇x holds the forward differences along each axis, which are zero at its end. The prox runs an
    accelerated method on the dual until its duality gap is within `tol` of its objective. Inside a
    solve it starts warm and works to a tenth of the solve's tolerance.

    Parameters
    ----------
    weight : float, default 1
        At least zero.
    isotropic : bool, default True
        Whether to take the Euclidean norm of the differences at each point.
    axes : sequence of int, optional
        The axes of the differences; all by default. ``(0, 1)`` treats colour channels apart.
    tol : float, default 1e-6
        The relative duality gap of the prox.
    max_iter : int, default 50000
        The most iterations of one prox. Reaching it emits a `ConvergenceWarning`, and denies a
        solve its success.
    """

    _iterative = True

    def __init__(
        self,
        weight: float = 1.0,
        isotropic: bool = True,
        *,
        axes: Sequence[int] | None = None,
        tol: float = 1e-6,
        max_iter: int = 50_000,
    ) -> None:
        self.weight = check_number(weight, "weight", at_least=0)
        self.isotropic = check_flag(isotropic, "isotropic")
        if axes is not None:
            axes = tuple(check_integer(axis, "axes", at_least=-64) for axis in np.ravel(axes))
        self.axes = axes
        self.tol = check_number(tol, "tol", at_least=0)
        self.max_iter = check_integer(max_iter, "max_iter", at_least=1)

    def _axes(self, shape: Shape) -> list[int]:
        """Return the axes that have differences."""
        ndim = len(shape)
        axes = range(ndim) if self.axes is None else self.axes
        if any(not -ndim <= k < ndim for k in axes) or len({k % ndim for k in axes}) < len(axes):
            raise ValueError(f"axes={self.axes} must be distinct axes of x, whose shape is {shape}")
        return [k % ndim for k in axes if shape[k] > 1]

    def _value(self, x: Array) -> float:
        sizes = (np.abs(np.diff(x, axis=k, append=x.take([-1], k))) for k in self._axes(x.shape))
        if not self.isotropic:
            return self.weight * float(sum(size.sum() for size in sizes))
        unit = float(np.abs(x).max()) or 1.0
        return self.weight * unit * float(np.sqrt(sum((size / unit) ** 2 for size in sizes)).sum())

    def _prox(self, v: Array, step: float) -> Array:
        axes, threshold = self._axes(v.shape), step * self.weight
        if not axes or not threshold:
            return v
        if len(axes) == 1 and v.dtype.kind != "c":
            return TV1D(self.weight, axis=axes[0])._prox(v, step)
        mean = v.mean(axis=tuple(axes), keepdims=True)
        varying = v - mean
        unit = float(np.abs(varying).max())
        # A flow along any spanning tree can carry all of the variation at this threshold.
        if threshold >= math.sqrt(len(axes)) * float(np.abs(varying).sum()):
            return np.array(np.broadcast_to(mean, v.shape))
        if threshold <= EPS * EPS * unit:
            return v
        flat = varying.ravel() / unit
        parts = np.array([flat.real, flat.imag]) if v.dtype.kind == "c" else flat[None]
        x = self._denoise(parts, v.shape, axes, threshold / unit)
        return np.asarray(
            mean + unit * (x[0] + 1j * x[1] if len(x) == 2 else x[0]).reshape(v.shape)
        )

    def _denoise(self, v: Array, shape: Shape, axes: list[int], radius: float) -> Array:
        """Return the prox of centred parts v, as flat parts."""
        strides = np.array([math.prod(shape[k + 1 :]) for k in axes])
        linked = np.ones((len(axes), *shape), np.uint8)
        for link, k in zip(linked, axes, strict=True):
            np.moveaxis(link, k, 0)[-1] = 0
        linked = linked.reshape(len(axes), -1)
        start, tol = _Start(np.zeros((len(axes), *v.shape)), self.max_iter), self.tol
        if prox_log := current_prox_log():
            # Early proxes of a solve need little accuracy, so the budget starts small and grows.
            key = (TV, shape, len(v), tuple(axes), self.isotropic)
            start = prox_log.starts.setdefault(key, _Start(start.dual, _CHECK_EVERY))
            tol = min(tol, prox_log.tol / 10)
        dual, x = start.dual * radius, np.empty_like(v)
        ahead, differences = dual.copy(), np.empty_like(dual)
        squares = np.empty((1 if self.isotropic else len(axes), v.shape[1]))
        rate, age, best = 1 / (4 * len(axes)), 0, math.inf
        for nit in range(0, min(int(start.budget), self.max_iter) + _CHECK_EVERY, _CHECK_EVERY):
            for _ in range(_CHECK_EVERY if nit else 0):
                _primal(v, ahead, strides, x)
                _ascend(x, ahead, strides, linked, rate, squares)
                _settle(ahead, dual, squares, radius, age / (age + 4))
                age += 1
            _primal(v, dual, strides, x)
            differences[:] = 0
            _ascend(x, differences, strides, linked, 1.0, squares)
            variation, fit = radius * float(np.sqrt(squares).sum()), 0.5 * inner(x - v, x - v)
            gap, objective = variation - inner(dual, differences), variation + fit
            energy = inner(x, x)
            # The mean itself is a candidate, which iterates approach but never reach.
            if energy / 2 <= tol * objective:
                x[:], gap = 0, 0.0
            if done := gap <= tol * objective + 4 * EPS * radius * v.size:
                break
            if energy > best * (1 + 1e-13):
                ahead[:], age = dual, 0
            best = energy
        start.dual = dual / radius
        if not done:
            start.budget = min(1.1 * start.budget, self.max_iter)
            report_miss(
                f"The prox of TV reached max_iter={self.max_iter} at a relative gap of "
                f"{gap / objective:.3g}, against tol={tol:g}. Raise max_iter or tol."
            )
        return x

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}, whose projection takes several proxes."""
        return ProxBall(self, radius, bounded=False)

    def _split_terms(self, shape: Shape) -> SplitTerms:
        if not (axes := self._axes(shape)):
            return [(self, None)]
        norm = L21(self.weight, axis=0) if self.isotropic else L1(self.weight)
        return [(norm, Gradient(shape, axes=axes))]

    def _scaled(self, factor: float) -> Penalty:
        weight = factor * self.weight
        return TV(weight, self.isotropic, axes=self.axes, tol=self.tol, max_iter=self.max_iter)
