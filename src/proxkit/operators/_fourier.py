"""The orthonormal Fourier and cosine transforms."""

from collections.abc import Callable

import scipy

from proxkit._core.arrays import Array
from proxkit._core.checks import check_flag
from proxkit._core.cores import thread_count
from proxkit._core.operator import Structured
from proxkit.operators._shapes import Integers, check_axes, check_shape, show_axes

_ENTRIES_WORTH_THREADS = 2**17


def fft_workers(x: Array) -> int:
    """Return how many threads a transform of x should use."""
    return thread_count() if x.size >= _ENTRIES_WORTH_THREADS else 1


class _Transform(Structured):
    _row_gram: float | None = 1.0
    _column_gram = 1.0

    def __init__(self, shape: Integers, axes: Integers | None, is_complex: bool) -> None:
        shape = check_shape(shape)
        self._axes = check_axes(axes, shape)
        super().__init__(shape, shape, is_complex)

    def __repr__(self) -> str:
        options = show_axes(self._axes, self.input_shape) + ", real=True" * self._real_domain
        return f"{type(self).__name__}({self.input_shape}{options})"

    def _run(self, transform: Callable[..., Array], x: Array) -> Array:
        return transform(x, axes=self._axes, norm="ortho", workers=fft_workers(x))


class Fourier(_Transform):
    """The unitary discrete Fourier transform, (Fx)ₖ = Σⱼ xⱼ·exp(−2πi·jk/n)/√n along each axis.

    Frequencies are in NumPy's order, with zero first.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of x, and of its transform.
    axes : int or tuple of int, optional
        The axes to transform; all by default.
    real : bool, default False
        Whether x is known to be real. The adjoint then keeps the real part, and a problem with
        complex data has a real solution.
    """

    def __init__(
        self, shape: Integers, *, axes: Integers | None = None, real: bool = False
    ) -> None:
        super().__init__(shape, axes, is_complex=True)
        if check_flag(real, "real"):
            self._real_domain, self._row_gram = True, None

    def _forward(self, x: Array) -> Array:
        return self._run(scipy.fft.fftn, x.real if self._real_domain else x)

    def _backward(self, y: Array) -> Array:
        x = self._run(scipy.fft.ifftn, y)
        return x.real.copy() if self._real_domain else x

    _apply, _apply_adjoint = _forward, _backward


class DCT(_Transform):
    """The orthonormal cosine transform of type II, (Cx)ₖ = cₖ·Σⱼ xⱼ·cos(πk(j + ½)/n).

    Here c₀ = √(1/n), and cₖ = √(2/n) otherwise.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of x, and of its transform.
    axes : int or tuple of int, optional
        The axes to transform; all by default.
    """

    def __init__(self, shape: Integers, *, axes: Integers | None = None) -> None:
        super().__init__(shape, axes, is_complex=False)

    def _forward(self, x: Array) -> Array:
        return self._run(scipy.fft.dctn, x)

    def _backward(self, y: Array) -> Array:
        return self._run(scipy.fft.idctn, y)

    _apply, _apply_adjoint = _forward, _backward
