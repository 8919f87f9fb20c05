"""The Hessian of f and the Gram map of the Kᵢ, in the forms that make them cheap to invert."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from proxkit._core.arrays import Array, Map, as_double, double_dtype, norm
from proxkit._core.loss import Point, is_quadratic
from proxkit._core.operator import adjoint_product
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.losses._linear_form import LinearPoint
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers.splitting._pieces import Piece, random_point

_MAX_DENSE = 1500
_BLOCK = 128
_EXACT = 1e-12
# Far above the rounding of a Cholesky factor, and far below any curvature that matters.
RIDGE = 1e-12


def is_small(problem: Problem) -> bool:
    """Say whether matrices on x can be formed and factorised in about a second."""
    return math.prod(problem.shape) <= _MAX_DENSE


def has_hessian(problem: Problem) -> bool:
    return problem.f.convex and offers(problem.f, "hessian_product")


def gram_map(pieces: Sequence[Piece]) -> Map:
    """Return v ↦ Σ KᵢᴴKᵢv/‖Kᵢ‖²."""
    return lambda v: sum((p.backward(p.forward(v)) / p.size**2 for p in pieces), np.zeros_like(v))


def as_matrix(apply: Map, problem: Problem) -> Array:
    """Form a self-adjoint map on x, column by column."""
    units = np.eye(math.prod(problem.shape), dtype=double_dtype(problem.dtype))
    return np.column_stack([apply(unit.reshape(problem.shape)).ravel() for unit in units])


def hessian_matrix(point: Point, problem: Problem) -> Array:
    """Form ∇²f(x), by matrix products where A is stored."""
    if (
        not (isinstance(point, LinearPoint) and isinstance(point.form.A, StoredMatrix))
        or point.x.ndim > 1
    ):
        return as_matrix(point.hessian_product, problem)
    A, indices = point.form.A, np.arange(len(point.x))
    blocks = (A.columns(indices[at : at + _BLOCK]) for at in indices[::_BLOCK])
    curved = (np.array([point.curved(column) for column in block.T]).T for block in blocks)
    return np.hstack([as_double(adjoint_product(A, block)) for block in curved])


def factorised(matrix: Array) -> Map | None:
    """Return the inverse of a semidefinite matrix plus a trace of its diagonal, if it has one."""
    diagonal = matrix.diagonal().real
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    scaled = matrix * np.outer(scales, scales)
    scaled[np.diag_indices_from(scaled)] = 1 + RIDGE
    try:
        factor = scipy.linalg.cho_factor(scaled, overwrite_a=True)
    except (np.linalg.LinAlgError, ValueError):
        return None

    def inverse(v: Array) -> Array:
        solved = scipy.linalg.cho_solve(factor, scales * v.ravel(), check_finite=False)
        return np.asarray(scales * solved).reshape(v.shape)

    return inverse


def diagonal_in(apply: Map, into: Map, back: Map, problem: Problem) -> Array | None:
    """Return the eigenvalues of a self-adjoint map, if the basis `into` diagonalises it.

    Equal eigenvalues come as one number.
    """
    probe = random_point(problem)
    coefficients = into(probe)
    values = np.array(into(apply(back(np.ones_like(coefficients)))).real)
    image = into(apply(probe))
    if not norm(image - values * coefficients) <= _EXACT * norm(image):
        return None
    is_uniform = np.ptp(values) <= 10 * _EXACT * abs(values.max())
    return np.asarray(values.mean()) if is_uniform else values


def strong_diagonal(problem: Problem) -> Array | None:
    """Return the positive diagonal of a constant Hessian that has nothing else, as in denoising."""
    if not (is_quadratic(problem.f) and has_hessian(problem)):
        return None
    hessian = problem.at_zero().hessian_product
    diagonal = diagonal_in(hessian, np.asarray, np.asarray, problem)
    return diagonal if diagonal is not None and diagonal.min() > 1e-8 * diagonal.max() else None


def fourier(problem: Problem) -> tuple[Map, Map]:
    """Return the Fourier transform of x, and its inverse."""
    if problem.dtype.kind == "c":
        return scipy.fft.fftn, scipy.fft.ifftn
    return scipy.fft.rfftn, lambda v: scipy.fft.irfftn(v, problem.shape)


def inner_spectrum(apply: Map, problem: Problem) -> Array | None:
    """Return the frequency response of a map that is a convolution away from the edges."""
    into, back = fourier(problem)
    middle = tuple(
        slice(size // 2 - size // 8, size // 2 + size // 8 + 1) for size in problem.shape
    )
    impulse, probe = problem.zeros(), problem.zeros()
    impulse[tuple(size // 2 for size in problem.shape)] = 1
    probe[middle] = random_point(problem)[middle]
    values, image = np.abs(into(apply(impulse))), apply(probe)
    return values if norm(image - back(values * into(probe))) <= 1e-3 * norm(image) else None


def bases(problem: Problem) -> Iterator[tuple[Map, Map]]:
    """Yield the transforms, with their inverses, that diagonalise masks, differences and blurs."""
    fft = scipy.fft
    yield np.asarray, np.asarray
    yield (lambda v: fft.dctn(v, norm="ortho")), (lambda v: fft.idctn(v, norm="ortho"))
    yield fourier(problem)
