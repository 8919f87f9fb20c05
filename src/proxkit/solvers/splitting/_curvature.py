"""The Hessian of f and the Gram map of the Kᵢ, in the forms that make them cheap to invert."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from proxkit._core.arrays import Array, Map, as_double, double_dtype, norm
from proxkit._core.linalg import gaussian
from proxkit._core.linear_map import adjoint_product, follows_input
from proxkit._core.loss import NoLoss, Point, is_quadratic
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.losses._linear import in_memory_form
from proxkit.losses._linear_form import LinearPoint
from proxkit.operators import Identity
from proxkit.operators._fourier import fft_workers
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import SplitTerm, random_point

_MAX_DENSE, _MAX_DENSE_IMAGE = 1500, 256
_COLUMNS_AT_ONCE = 128
# The relative error of a probe up to which a structure counts as exact, or as good for a guess.
_EXACT, _NEARLY = 1e-12, 1e-3
# Eigenvalues within this share of the largest are all the same.
_UNIFORM = 10 * _EXACT
# A probe for a convolution reaches the size over this from the middle, and so avoids the edges.
_PROBE_DIVISOR = 8
# A diagonal Hessian gives a bound while its least entry is at least this share of the largest.
_LEAST_STRONG_CURVATURE = 1e-8
# Far above the rounding of a Cholesky factor, and far below any curvature that matters.
RIDGE = 1e-12


def is_small(problem: Problem) -> bool:
    """Say whether matrices on x can be formed and factorised in about a second."""
    return math.prod(problem.shape) <= _MAX_DENSE


def is_matrix_free_image(split: Split) -> bool:
    """Say whether x is an image under total variation, and every map is given by a formula."""
    problem, form = split.problem, in_memory_form(split.problem.f)
    if (
        not split.variations
        or len(problem.shape) < 2
        or not (form or isinstance(problem.f, NoLoss))
    ):
        return False
    maps = [term.K for term in split.terms if term.K is not None] + ([form.A] if form else [])
    return all(map(follows_input, maps))


def suits_dense_solve(split: Split) -> bool:
    """Say whether to form matrices on x. For a matrix-free image, cosines do the work sooner."""
    is_tiny = math.prod(split.problem.shape) <= _MAX_DENSE_IMAGE
    return is_small(split.problem) and (is_tiny or not is_matrix_free_image(split))


def has_hessian(problem: Problem) -> bool:
    return problem.f.convex and offers(problem.f, "hessian_product")


def gram_map(terms: Sequence[SplitTerm]) -> Map:
    """Return v ↦ Σ KᵢᴴKᵢv/‖Kᵢ‖²."""

    def apply(v: Array) -> Array:
        total = np.zeros(v.shape, v.dtype)
        for term in terms:
            total += term.backward(term.forward(v)) / term.operator_norm**2
        return total

    return apply


def as_matrix(apply: Map, problem: Problem) -> Array | None:
    """Form a self-adjoint map on x by columns; None if it is linear only over the reals."""
    units = np.eye(math.prod(problem.shape), dtype=double_dtype(problem.dtype))
    matrix = np.column_stack([apply(unit.reshape(problem.shape)).ravel() for unit in units])
    if problem.dtype.kind == "c":
        probe = random_point(problem)
        image = apply(probe).ravel()
        if norm(matrix @ probe.ravel() - image) > _NEARLY * _NEARLY * norm(image):
            return None
    return matrix


def hessian_matrix(point: Point, problem: Problem) -> Array | None:
    """Form ∇²f(x), by matrix products where A is stored."""
    if (
        not (isinstance(point, LinearPoint) and isinstance(point.form.A, StoredMatrix))
        or point.x.ndim > 1
    ):
        return as_matrix(point.hessian_product, problem)
    A, indices = point.form.A, np.arange(len(point.x))
    blocks = (A.columns(indices[at : at + _COLUMNS_AT_ONCE]) for at in indices[::_COLUMNS_AT_ONCE])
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
    return _condensed(values)


def _condensed(values: Array) -> Array:
    is_uniform = np.ptp(values) <= _UNIFORM * abs(values.max())
    return np.asarray(values.mean()) if is_uniform else values


def strong_diagonal(problem: Problem) -> Array | None:
    """Return the positive diagonal of a constant Hessian that has nothing else, as in denoising."""
    if not (is_quadratic(problem.f) and has_hessian(problem)) or isinstance(problem.f, NoLoss):
        return None
    form = in_memory_form(problem.f)
    if form and isinstance(form.A, Identity) and form.weights is None and not form.has_intercept:
        return np.ones(())
    if form and form.A.dtype.kind != "c" and form.A.shape[0] < form.A.shape[1]:
        return None
    return problem.prepared_for_loss(_probed_diagonal)


def _probed_diagonal(problem: Problem) -> Array | None:
    found = diagonal_in(problem.at_zero().hessian_product, np.asarray, np.asarray, problem)
    is_strong = found is not None and found.min() > _LEAST_STRONG_CURVATURE * found.max()
    return found if is_strong else None


def isotropic_curvature(problem: Problem) -> float:
    """Return m if f is (m/2)‖x − c‖² plus a constant, and otherwise zero."""
    diagonal = strong_diagonal(problem)
    return 0.0 if diagonal is None or diagonal.ndim else float(diagonal)


def to_cosines(v: Array) -> Array:
    return np.asarray(scipy.fft.dctn(v, norm="ortho", workers=fft_workers(v)))


def from_cosines(coefficients: Array) -> Array:
    """Undo `to_cosines`, and overwrite the coefficients."""
    workers = fft_workers(coefficients)
    return np.asarray(
        scipy.fft.idctn(coefficients, norm="ortho", overwrite_x=True, workers=workers)
    )


class CosineSpectrum(NamedTuple):
    """A diagonal in the cosine basis: a map's eigenvalues, or the norms of its rows there."""

    values: Array
    is_exact: bool


def cosine_spectrum(apply: Map, problem: Problem) -> CosineSpectrum:
    """Probe a positive semidefinite map with two sums of all cosines, in random phases.

    If both are scaled alike, the basis diagonalises the map. Otherwise the mean square response
    around each frequency estimates the norm of that row, and a small multiple of those norms is
    above the map.
    """
    rng, responses = np.random.default_rng(0), []
    for _ in range(2):
        phases = np.sign(gaussian(rng, problem.shape, double_dtype(problem.dtype)))
        responses.append(to_cosines(apply(from_cosines(phases.copy()))) * phases.conj())
    first, second = responses
    if norm(first - second) <= _EXACT * norm(first):
        return CosineSpectrum(_condensed(np.maximum(first.real, 0)), True)
    squares = (np.abs(first) ** 2 + np.abs(second) ** 2) / 2
    return CosineSpectrum(np.sqrt(np.maximum(squares, _local_mean(squares))), False)


def _local_mean(values: Array) -> Array:
    for axis in range(values.ndim):
        values = scipy.ndimage.correlate1d(values, np.full(3, 1 / 3), axis)
    return values


def fourier(problem: Problem) -> tuple[Map, Map]:
    """Return the Fourier transform of x, and its inverse."""
    if problem.dtype.kind == "c":
        return scipy.fft.fftn, scipy.fft.ifftn
    return scipy.fft.rfftn, lambda v: scipy.fft.irfftn(v, problem.shape)


def inner_spectrum(apply: Map, problem: Problem) -> Array | None:
    """Return the frequency response of a map that is a convolution away from the edges."""
    into, back = fourier(problem)
    spans = ((size // 2, size // _PROBE_DIVISOR) for size in problem.shape)
    middle = tuple(slice(centre - reach, centre + reach + 1) for centre, reach in spans)
    impulse, probe = problem.zeros(), problem.zeros()
    impulse[tuple(size // 2 for size in problem.shape)] = 1
    probe[middle] = random_point(problem)[middle]
    values, image = np.abs(into(apply(impulse))), apply(probe)
    return values if norm(image - back(values * into(probe))) <= _NEARLY * norm(image) else None


def bases(problem: Problem) -> Iterator[tuple[Map, Map]]:
    """Yield the transforms, with their inverses, that diagonalise masks, differences and blurs."""
    yield np.asarray, np.asarray
    yield to_cosines, from_cosines
    yield fourier(problem)
