"""How arrays of any shape are laid out for the kernels."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from proxkit._core.arrays import Array, Shape, Weight
from proxkit._core.threads import in_parallel
from proxkit.penalties.variation import _grey, _kernels
from proxkit.penalties.variation._kernels import Combination
from proxkit.sets._groups import Slices

_OPERATIONS_PER_ENTRY = 2


class Grid:
    """The differences D of an array along some axes, and which of them share a norm.

    Parameters
    ----------
    shape, axes
        As for `Gradient`.
    channel_axis : int or None
        A non-negative axis of x along which the differences share a norm.
    isotropic : bool
        Whether the differences along all `axes` share a norm.
    is_complex : bool
        Whether x is complex. Its two parts are then two more channels.
    """

    def __init__(
        self,
        shape: Shape,
        axes: tuple[int, ...],
        channel_axis: int | None,
        isotropic: bool,
        is_complex: bool,
    ) -> None:
        self.shape, self.axes, self.channel_axis = shape, axes, channel_axis
        self.is_complex, self._dtype = is_complex, complex if is_complex else float
        # Leading channels are planes. The next axis numbers the slabs, unless they would be tiny.
        first = 1 if channel_axis == 0 else 0
        has_slabs = any(axis > first for axis in axes)
        inner = first + 1 if has_slabs else first
        slab = (*shape[inner:], 2 if is_complex else 1)
        self._layout = math.prod(shape[:first]), math.prod(shape[first:inner]), math.prod(slab)

        strides = np.full(len(axes), _kernels.ACROSS)
        has_successor = np.ones((len(axes), *slab), np.float32)
        for number, axis in enumerate(axes):
            if axis >= inner:
                strides[number] = math.prod(slab[axis - inner + 1 :])
                np.moveaxis(has_successor[number], axis - inner, 0)[-1] = 0
        shared = (-1, channel_axis - inner) if channel_axis else (-1,)
        self.entries_per_pixel = math.prod(slab[axis] for axis in shared)
        leaders = np.empty(0, np.uint32)
        if self.entries_per_pixel > 1:
            places = np.arange(math.prod(slab), dtype=np.uint32).reshape(slab)
            leaders = np.broadcast_to(places.min(shared, keepdims=True), slab).flatten()
        self.stencil = _kernels.Stencil(
            strides, has_successor.reshape(len(axes), -1), leaders, isotropic
        )
        is_grey = len(shape) == 2 and axes == (0, 1) and isotropic and not is_complex
        self.kernels = _grey if is_grey else _kernels
        self.slabs = self._layout[1]
        self.work = _OPERATIONS_PER_ENTRY * len(axes) * math.prod(self._layout)

    @property
    def has_scalar_lines(self) -> bool:
        """Whether x is a batch of real sequences, whose prox has a direct method."""
        return len(self.axes) == 1 and self.channel_axis is None and not self.is_complex

    def packed(self, array: Array) -> Array:
        """Return an image or a field as the kernels see it; a view if it can be."""
        dtype = np.result_type(array, 1j) if self.is_complex else array.dtype
        array = np.require(array, dtype, ["C", "W"])
        return array.view(array.real.dtype).reshape(-1, *self._layout[1:])

    def unpacked(self, packed: Array, is_field: bool = False) -> Array:
        """Undo `packed`, in a view."""
        dtype = np.result_type(packed, 1j) if self.is_complex else packed.dtype
        return packed.view(dtype).reshape((-1, *self.shape) if is_field else self.shape)

    def radii(self, weight: Weight) -> Array:
        """Lay out a number, or an array that broadcasts to x and is the same in each channel."""
        if not isinstance(weight, np.ndarray):
            return np.full((1, self._layout[2]), weight)
        spread = np.broadcast_to(weight[..., None], (*self.shape, 2 if self.is_complex else 1))
        return np.array(spread.reshape(self._layout)[0], order="C")

    def norms(self, y: Array) -> Array:
        """Return the norm of each pixel of a field, in an array that broadcasts to the field."""
        shared = [0] if self.stencil.isotropic else []
        shared += [] if self.channel_axis is None else [self.channel_axis + 1]
        if not shared:
            return np.asarray(np.abs(y))
        pixels = Slices(y.shape, tuple(shared))
        return pixels.spread(pixels.norms(y))

    def scratch(self, planes: int, slabs: int, like: Array) -> Array:
        return np.empty((planes, slabs, self._layout[2]), like.dtype)

    def combined(self, factors: Combination, radii: Array, y: Array, x: Array) -> Array:
        """Return a `Combination` of a field and an image, in double precision."""
        out = np.empty(y.shape, self._dtype)
        field, image, result = self.packed(y), self.packed(x), self.packed(out)
        self._combine(factors, radii, field, image, lambda: result, 0.0, image)
        return out

    def add_adjoint(
        self, factor: float, factors: Combination, radii: Array, y: Array, x: Array, out: Array
    ) -> None:
        """Add factor·Dᵀ(a `Combination`) to a C-ordered `out`, without forming the field."""
        field, image, result = self.packed(y), self.packed(x), self.packed(out)
        assert np.may_share_memory(result, out)
        two_slabs = partial(self.scratch, len(field), 2, field)
        self._combine(factors, radii, field, image, two_slabs, factor, result)

    def _combine(
        self,
        factors: Combination,
        radii: Array,
        y: Array,
        x: Array,
        out: Callable[[], Array],
        adjoint_factor: float,
        image: Array,
    ) -> None:
        given = self.stencil, radii, y, x, Combination(*map(float, factors))

        def run(start: int, stop: int) -> None:
            shares = np.empty(y.shape[2])
            self.kernels.combine(*given, out(), float(adjoint_factor), image, shares, start, stop)

        in_parallel(run, self.slabs, self.work)
