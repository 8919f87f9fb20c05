"""Differences D, their adjoint and the projection on balls of each pixel, fused slab by slab.

x is real, of shape (planes, slabs, entries), and a field y such as Dx has one such array for each
axis of differences: (axes·planes, slabs, entries). A kernel finishes each slab while it is in the
cache, so it passes over memory once. Fields are zero where an entry has no successor.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import F, compile_kernel

ACROSS = 0
"""The stride of the axis that runs from slab to slab."""


class Stencil(NamedTuple):
    """Which entries of a slab are neighbours, and which share a norm. Planes always share it."""

    strides: Array
    """For each axis, the distance to an entry's successor."""

    has_successor: Array
    """Zeros and ones, of shape (axes, entries)."""

    leaders: Array
    """For each entry, the first entry of its pixel. Empty if each entry is a pixel."""

    isotropic: bool
    """Whether the axes share a norm."""


# Numba would compile a callee anew for each plain int that it is given.
_THIS, _OTHER, _NONE = cast(list[int], list(np.array([0, 1, -1])))

_FASTMATH = {"reassoc", "contract", "nsz"}


def row_kernel(function: F) -> F:
    # Counting the references to each row would take as long as the arithmetic.
    return cast(F, compile_kernel(function, fastmath=_FASTMATH, _nrt=False))


def _helper(function: F) -> F:
    """Compile a part of kernels, without the entry from Python."""
    return cast(
        F, compile_kernel(function, fastmath=_FASTMATH, _nrt=False, no_cpython_wrapper=True)
    )


@_helper
def _scale(factor: float, source: Array, i: int, out: Array, o: int) -> None:
    """Set slab o of `out` to `factor` times slab i of `source`."""
    for k in range(len(out)):
        given, row = source[k, i], out[k, o]
        for e in range(len(row)):
            row[e] = factor * given[e]


@_helper
def _add_differences(
    stencil: Stencil, factor: float, x: Array, i: int, after: int, out: Array, o: int
) -> None:
    """Add factor·Dx at slab i to slab o of `out`. `after` is the next slab, or i at the end."""
    for k in range(len(out)):
        axis, plane = divmod(k, len(x))
        stride, here, row = stencil.strides[axis], x[plane, i], out[k, o]
        if stride == ACROSS:
            there = x[plane, after]
            for e in range(len(row)):
                row[e] += factor * (there[e] - here[e])
        else:
            there, linked = here[stride:], stencil.has_successor[axis]
            for e in range(len(there)):
                row[e] += factor * linked[e] * (there[e] - here[e])


@_helper
def _add_adjoint(
    stencil: Stencil, factor: float, y: Array, i: int, before: int, out: Array, o: int
) -> None:
    """Add factor·Dᵀy at slab i to slab o of `out`. `before` is the previous slab, or −1."""
    for k in range(len(y)):
        axis, plane = divmod(k, len(out))
        stride, flow, row = stencil.strides[axis], y[k, i], out[plane, o]
        if stride == ACROSS and before >= 0:
            inflow, outflow, later = y[k, before], flow, row
        else:
            skipped = len(row) if stride == ACROSS else stride
            for e in range(skipped):
                row[e] -= factor * flow[e]
            inflow, outflow, later = flow, flow[skipped:], row[skipped:]
        for e in range(len(later)):
            later[e] += factor * (inflow[e] - outflow[e])


@_helper
def _square_norms(stencil: Stencil, y: Array, i: int, first: int, last: int, out: Array) -> None:
    """Give each entry of `out` the squared norm of its pixel, over y[first:last] at slab i."""
    row = y[first, i]
    for e in range(len(out)):
        out[e] = row[e] * row[e]
    for k in range(first + 1, last):
        row = y[k, i]
        for e in range(len(out)):
            out[e] += row[e] * row[e]
    leaders = stencil.leaders
    for e in range(len(leaders)):
        if leaders[e] != e:
            out[leaders[e]] += out[e]
    for e in range(len(leaders)):
        out[e] = out[leaders[e]]


@_helper
def _project(stencil: Stencil, radii: Array, y: Array, i: int, shares: Array) -> None:
    """Project each pixel of slab i of y on the ball of its radius."""
    size = len(y) if stencil.isotropic else len(y) // len(stencil.strides)
    for first in range(0, len(y), size):
        _square_norms(stencil, y, i, first, first + size, shares)
        one = shares.dtype.type(1)
        for e in range(len(shares)):
            length = math.sqrt(shares[e])
            shares[e] = radii[e] / length if length > radii[e] else one
        for k in range(first, first + size):
            row = y[k, i]
            for e in range(len(row)):
                row[e] *= shares[e]


class Combination(NamedTuple):
    """The factors in field·y + projected·P(y + inner_difference·Dx) + difference·Dx.

    P projects each pixel on its ball. The kernels write a, b, c and d for the four.
    """

    field: float = 0.0
    projected: float = 0.0
    inner_difference: float = 0.0
    difference: float = 0.0


@row_kernel
def combine(
    stencil: Stencil,
    radii: Array,
    y: Array,
    x: Array,
    factors: Combination,
    out: Array,
    adjoint_factor: float,
    image: Array,
    shares: Array,
    start: int,
    stop: int,
) -> None:
    """Put a `Combination` in `out`, or add a multiple of its image under Dᵀ to `image`.

    In the second case `out` is scratch space of two slabs.
    """
    a, b, c, d = factors
    for i in range(max(start - 1, 0) if adjoint_factor else start, stop):
        o, after = i % out.shape[1], min(i + 1, x.shape[1] - 1)
        _scale(1.0, y, i, out, o)
        if c:
            _add_differences(stencil, c, x, i, after, out, o)
        if b:
            _project(stencil, radii[i % len(radii)], out, o, shares)
        for k in range(len(y)):
            given, row = y[k, i], out[k, o]
            for e in range(len(row)):
                row[e] = a * given[e] + b * row[e]
        if d:
            _add_differences(stencil, d, x, i, after, out, o)
        if adjoint_factor and i >= start:
            _add_adjoint(stencil, adjoint_factor, out, o, 1 - o if i else _NONE, image, i)


@row_kernel
def chambolle_pock_steps(
    stencil: Stencil,
    radii: Array,
    b: Array,
    x: Array,
    y: Array,
    schedule: Array,
    bounds: Array,
    extrapolated: Array,
    shares: Array,
) -> None:
    """Set x⁺ = clip(x + s(b − Dᵀy − x)), x̄ = x⁺ + θ(x⁺ − x) and y = P(y + σDx̄), in place.

    Each row of `schedule` holds s, θ and σ for one step. y follows one slab behind x, so that two
    slabs of x̄ are enough.
    """
    one, slabs, lower, upper = x.dtype.type(1), x.shape[1], bounds[0], bounds[1]
    for step in range(len(schedule)):
        share, theta, sigma = schedule[step, 0], schedule[step, 1], schedule[step, 2]
        for i in range(slabs + 1):
            if i < slabs:
                _scale(one, b, i, extrapolated, i % 2)
                _add_adjoint(stencil, -one, y, i, i - 1, extrapolated, i % 2)
                for plane in range(len(x)):
                    row, target = x[plane, i], extrapolated[plane, i % 2]
                    for e in range(len(row)):
                        old = row[e]
                        new = min(max(old + share * (target[e] - old), lower), upper)
                        row[e], target[e] = new, new + theta * (new - old)
            if i:
                after = min(i, slabs - 1) % 2
                _add_differences(stencil, sigma, extrapolated, (i - 1) % 2, after, y, i - 1)
                _project(stencil, radii[(i - 1) % len(radii)], y, i - 1, shares)


@row_kernel
def denoising_sums(
    stencil: Stencil,
    radii: Array,
    b: Array,
    x: Array,
    y: Array,
    bounds: tuple[float, float],
    images: Array,
    field: Array,
    squares: Array,
    start: int,
    stop: int,
) -> tuple[float, float, float, float]:
    """Return ½‖x − b‖², Σ r‖Dx‖, ⟨y, Dx⟩, and how far x is from minimising the Lagrangian.

    The sums are in double precision, as b and the scratch arrays are. Each pixel's norm counts
    once for each of its entries in a slab.
    """
    fit = variation = coupling = slack = 0.0
    size = len(y) if stencil.isotropic else len(x)
    for i in range(start, stop):
        _scale(1.0, x, i, images, _THIS)
        _scale(1.0, x, min(i + 1, x.shape[1] - 1), images, _OTHER)
        _scale(0.0, y, i, field, _THIS)
        _add_differences(stencil, 1.0, images, _THIS, _OTHER, field, _THIS)
        weights = radii[i % len(radii)]
        for first in range(0, len(y), size):
            _square_norms(stencil, field, _THIS, first, first + size, squares)
            for e in range(len(squares)):
                variation += weights[e] * math.sqrt(squares[e])
        for k in range(len(y)):
            flow, difference = y[k, i], field[k, 0]
            for e in range(len(flow)):
                coupling += flow[e] * difference[e]
        _scale(1.0, y, i, field, _THIS)
        _scale(1.0, y, max(i - 1, 0), field, _OTHER)
        _scale(1.0, b, i, images, _OTHER)
        _add_adjoint(stencil, -1.0, field, _THIS, _OTHER if i else _NONE, images, _OTHER)
        for plane in range(len(x)):
            row, given, target = images[plane, 0], b[plane, i], images[plane, 1]
            for e in range(len(row)):
                best = min(max(target[e], bounds[0]), bounds[1])
                fit += (row[e] - given[e]) ** 2
                slack += (row[e] - best) * ((row[e] - best) + 2 * (best - target[e]))
    return fit / 2, variation, coupling, slack / 2
