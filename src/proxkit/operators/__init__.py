"""Linear maps behind one interface: dense, sparse and matrix-free.

Every operator has `input_shape`, `output_shape`, `shape` (as a matrix) and `dtype`. ``A @ x``
applies it, ``A @ B`` composes, ``c * A`` scales, ``A.H`` is the adjoint and ``A.norm()`` the
largest singular value.
"""

from proxkit.operators._check import check_adjoint
from proxkit.operators._convert import aslinear
from proxkit.operators._convolution import Convolution
from proxkit.operators._fourier import DCT, Fourier
from proxkit.operators._gradient import Gradient
from proxkit.operators._matrix_free import MatrixFree
from proxkit.operators._selection import Identity, Mask
from proxkit.operators._wavelet import Wavelet

__all__ = [
    "DCT",
    "Convolution",
    "Fourier",
    "Gradient",
    "Identity",
    "Mask",
    "MatrixFree",
    "Wavelet",
    "aslinear",
    "check_adjoint",
]
