"""The discrete wavelet transform."""

from functools import reduce

from proxkit._core.arrays import Array
from proxkit._core.checks import check_integer
from proxkit._core.operator import Structured
from proxkit.operators._shapes import Integers, check_axes, check_shape, show_axes
from proxkit.operators._wavelet_banks import FilterBank, HaarBank


class Wavelet(Structured):
    """The periodic wavelet transform W, from a signal to its coefficients.

    The coefficients have the signal's shape, with the coarsest first along each axis, as in
    ``pywt.coeffs_to_array``. Where a length is odd, the last sample joins the approximation as it
    is. So an orthogonal wavelet has ``W.H`` as its inverse for every shape; for a biorthogonal
    one, ``W.H`` is the adjoint only.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    name : str
        "haar", or with the `imaging` extra any discrete wavelet of PyWavelets, such as "db4".
    level : int, optional
        The number of levels; by default as many as the filter's length allows, and at least one.
    axes : int or tuple of int, optional
        The axes to transform; all by default.
    """

    def __init__(
        self, shape: Integers, name: str, level: int | None = None, *, axes: Integers | None = None
    ) -> None:
        shape = check_shape(shape)
        super().__init__(shape, shape)
        self._axes = check_axes(axes, shape)
        self._bank = HaarBank() if name in ("haar", "db1") else FilterBank(name)
        if self._bank.is_orthogonal:
            self._row_gram = self._column_gram = 1.0
        shortest = min(shape[axis] for axis in self._axes)
        if level is None:
            level = max(1, (shortest // (self._bank.length - 1)).bit_length() - 1)
        self.name, self.level = name, check_integer(level, "level", at_least=1)
        if self.level > (most := (shortest - 1).bit_length()):
            raise ValueError(f"level is {level}, but an axis of length {shortest} allows {most}")
        self._blocks = [self._block(depth) for depth in range(1, self.level)]

    def __repr__(self) -> str:
        axes = show_axes(self._axes, self.input_shape)
        return f"Wavelet({self.input_shape}, {self.name!r}, level={self.level}{axes})"

    def _block(self, depth: int) -> tuple[slice, ...]:
        """Return where the approximation lies after `depth` levels."""
        return tuple(
            slice(-(-size // 2**depth) if axis in self._axes else size)
            for axis, size in enumerate(self.input_shape)
        )

    def _forward(self, x: Array) -> Array:
        coefficients = reduce(self._bank.split, self._axes, x)
        for block in self._blocks:
            coefficients[block] = reduce(self._bank.split, self._axes, coefficients[block])
        return coefficients

    def _backward(self, y: Array) -> Array:
        y = y.copy()
        for block in reversed(self._blocks):
            y[block] = reduce(self._bank.merge, self._axes, y[block])
        return reduce(self._bank.merge, self._axes, y)

    _apply, _apply_adjoint = _forward, _backward
