"""Linear maps behind one interface: dense, sparse and matrix-free.

Every operator has `input_shape`, `output_shape`, `shape` (as a matrix) and `dtype`. ``A @ x``
applies it, ``A @ B`` composes, ``A + B`` adds, ``c * A`` scales, ``A.H`` is the adjoint and
``A.norm()`` the largest singular value.
"""

from proxkit.operators._check import check_adjoint
from proxkit.operators._convert import aslinear
from proxkit.operators._convolution import Convolution
from proxkit.operators._diagonal import Diagonal
from proxkit.operators._difference import Difference
from proxkit.operators._fourier import DCT, Fourier
from proxkit.operators._gradient import Gradient
from proxkit.operators._matrix_free import MatrixFree
from proxkit.operators._radon import Radon
from proxkit.operators._selection import Identity, Mask, Slice
from proxkit.operators._stack import Stack
from proxkit.operators._wavelet import Wavelet

__all__ = [
    "DCT",
    "Convolution",
    "Diagonal",
    "Difference",
    "Fourier",
    "Gradient",
    "Identity",
    "Mask",
    "MatrixFree",
    "Radon",
    "Slice",
    "Stack",
    "Wavelet",
    "aslinear",
    "check_adjoint",
]
