"""ADMM's linear system, solved in the cheapest way that its structure allows."""

import math
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, Map, as_double
from proxkit._core.conjugate_gradients import solve_positive
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point, is_quadratic
from proxkit.operators._matrix import SparseMatrix
from proxkit.solvers.splitting import _curvature as curvature
from proxkit.solvers.splitting._pieces import Split

_MAX_BAND_ENTRIES = 2e7


class System:
    """The map H + ρ·Σ KᵢᴴKᵢ/‖Kᵢ‖² + μ, where H is f's Hessian at one point, if f has one."""

    def __init__(self, split: Split, point: Point) -> None:
        self._problem, self._pieces, self._point = split.problem, split.pieces, point
        self._is_curved = curvature.has_hessian(split.problem)
        self.hessian: Map = point.hessian_product if self._is_curved else np.zeros_like
        self._gram = curvature.gram_map(split.pieces)

    @lazy
    def spectra(self) -> tuple[Map, Map, Array, Array] | None:
        """A transform, its inverse, and the eigenvalues of both maps, if it diagonalises both."""
        for into, back in curvature.bases(self._problem):
            gram = curvature.diagonal_in(self._gram, into, back, self._problem)
            if gram is not None:
                hessian = curvature.diagonal_in(self.hessian, into, back, self._problem)
                if hessian is not None:
                    return into, back, np.maximum(hessian, 0), np.maximum(gram, 0)
        return None

    @lazy
    def inner_spectra(self) -> tuple[Array, Array] | None:
        """Both maps' frequency responses, if only the edges keep them from being convolutions."""
        gram = curvature.inner_spectrum(self._gram, self._problem)
        hessian = None if gram is None else curvature.inner_spectrum(self.hessian, self._problem)
        return None if gram is None or hessian is None else (hessian, gram)

    @lazy
    def bands(self) -> tuple[Array, Array] | None:
        """H's diagonal and the Gram map's lower bands, if they have nothing else."""
        if len(self._problem.shape) != 1:
            return None
        (size,), terms = self._problem.shape, []
        for piece in self._pieces:
            if piece.K is not None and not isinstance(piece.K, SparseMatrix):
                return None
            K: Any = scipy.sparse.eye_array(size) if piece.K is None else as_double(piece.K.array)
            rows = np.diff(K.tocsr().indptr).astype(float)
            if rows @ rows > _MAX_BAND_ENTRIES:
                return None
            terms.append(K.conj().T @ K / piece.size**2)
        gram = scipy.sparse.tril(sum(terms[1:], terms[0])).tocoo()
        width = int((gram.row - gram.col).max(initial=0)) + 1
        diagonal = curvature.diagonal_in(self.hessian, np.asarray, np.asarray, self._problem)
        if diagonal is None or width * size > _MAX_BAND_ENTRIES or width > 500:
            return None
        bands = np.zeros((width, size), self._point.x.dtype)
        bands[gram.row - gram.col, gram.col] = (
            gram.data if bands.dtype.kind == "c" else gram.data.real
        )
        return np.maximum(diagonal, 0), bands

    @lazy
    def _matrices(self) -> tuple[Array | float, Array]:
        hessian = curvature.hessian_matrix(self._point, self._problem) if self._is_curved else 0.0
        return hessian, curvature.as_matrix(self._gram, self._problem)

    def inverse(self, rho: float, damping: float) -> Map:
        if self.spectra is not None:
            into, back, hessian, gram = self.spectra
            return _filter(into, back, hessian + rho * gram + damping, math.inf)
        if self.bands is not None:
            bands = rho * self.bands[1]
            bands[0] += self.bands[0] + damping
            bands[0] += curvature.RIDGE * (np.abs(bands[0]).max() or 1.0)
            lower = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False)
            return lambda v: scipy.linalg.cho_solve_banded((lower, True), v, check_finite=False)
        if curvature.is_small(self._problem):
            matrix = self._matrices[0] + rho * self._matrices[1]
            if factor := curvature.factorised(matrix + damping * np.eye(len(matrix))):
                return factor

        def apply(v: Array) -> Array:
            return np.asarray(self.hessian(v) + rho * self._gram(v) + damping * v)

        precondition = None
        if self.inner_spectra is not None:
            values = self.inner_spectra[0] + rho * self.inner_spectra[1] + damping
            precondition = _filter(*curvature.fourier(self._problem), values, values.max())
        # The unknown is the change in x, so a fixed relative accuracy tightens by itself.
        return lambda v: solve_positive(apply, v, 0.03, 200, precondition)[0]


def _filter(into: Map, back: Map, values: Array, instead_of_zero: float) -> Map:
    """Return the map that divides by `values` in the basis `into`."""
    inverse = 1 / np.where(values > 1e-13 * values.max(), values, instead_of_zero)
    return lambda v: back(into(v) * inverse)


def has_fast_solve(split: Split, iterating: bool) -> bool:
    """Say whether the system is solved directly or, if `iterating`, in a few products."""
    problem = split.problem
    if curvature.is_small(problem):
        return True
    if not is_quadratic(problem.f):
        return False
    system = System(split, problem.at_zero())
    is_direct = system.spectra is not None or system.bands is not None
    return is_direct or (iterating and system.inner_spectra is not None)
