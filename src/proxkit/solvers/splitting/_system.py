"""ADMM's linear system, solved in the cheapest way that its structure allows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from proxkit._core.arrays import Array, Map, as_double
from proxkit._core.conjugate_gradients import solve_positive
from proxkit._core.lazy import lazy
from proxkit._core.loss import NoLoss, Point, is_quadratic
from proxkit.certificates._problem import Problem
from proxkit.operators._matrix import SparseMatrix, StoredMatrix
from proxkit.solvers._second_order import data_operators
from proxkit.solvers.splitting._curvature import (
    RIDGE,
    CosineSpectrum,
    as_matrix,
    bases,
    cosine_spectrum,
    diagonal_in,
    factorised,
    fourier,
    from_cosines,
    gram_map,
    has_hessian,
    hessian_matrix,
    inner_spectrum,
    is_small,
    suits_dense_solve,
    to_cosines,
)
from proxkit.solvers.splitting._poisson import laplacian_eigenvalues
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import SplitTerm
from proxkit.solvers.splitting._variation import VariationTerm

_MAX_BAND_ENTRIES, _MAX_BAND_WIDTH = 2e7, 500
# The unknown is the change in x, so a fixed relative accuracy tightens by itself.
_CG_RTOL, _MAX_CG_STEPS = 0.03, 200
# Eigenvalues below this share of the largest are rounding.
_NULL = 1e-13
# A diagonal in the cosine basis repays its transforms once its top is this far above its median.
_WORTHWHILE_SPREAD = 10.0

Groups = Sequence[Sequence[SplitTerm]]


class Spectra(NamedTuple):
    """A transform, its inverse, and the eigenvalues of H and of each Gᵢ in its basis."""

    into: Map
    back: Map
    hessian: Array
    grams: list[Array]

    def total(self, rhos: Sequence[float]) -> Array:
        return np.asarray(self.hessian + _combination(rhos, self.grams))

    def inverse(self, rhos: Sequence[float], damping: float, is_definite: bool = False) -> Map:
        """Return the pseudo-inverse, or one that is definite, as a preconditioner must be."""
        values = self.total(rhos) + damping
        response = reciprocal(values, values.max() if is_definite else math.inf)
        return lambda v: self.back(self.into(v) * response)


class System:
    """The map H + Σ ρᵢGᵢ + μ, where H is f's Hessian at one point, if f has one.

    Gᵢ is Σ KᴴK/‖K‖² over the i-th group of terms, which share one ρᵢ.
    """

    def __init__(self, split: Split, groups: Groups, point: Point) -> None:
        self._split, self._problem, self.groups, self._point = split, split.problem, groups, point
        self._is_curved = has_hessian(split.problem) and not isinstance(split.problem.f, NoLoss)
        self.hessian: Map = point.hessian_product if self._is_curved else np.zeros_like
        self._grams = [gram_map(group) for group in groups]

    @lazy
    def cosine_spectra(self) -> list[CosineSpectrum]:
        """Those of H and of each Gᵢ."""
        problem, spectra = self._problem, [CosineSpectrum(np.zeros(()), True)]
        if self._is_curved and is_quadratic(problem.f):
            spectra = [problem.prepared_for_loss(_constant_cosine_spectrum)]
        elif self._is_curved:
            spectra = [cosine_spectrum(self.hessian, problem)]
        for (term, *others), gram in zip(self.groups, self._grams, strict=True):
            if others or not (term.K is None or isinstance(term, VariationTerm)):
                spectra.append(cosine_spectrum(gram, problem))
            elif isinstance(term, VariationTerm):
                values = laplacian_eigenvalues(problem.shape, term.grid.axes)
                spectra.append(CosineSpectrum(values / term.operator_norm**2, True))
            else:
                spectra.append(CosineSpectrum(np.ones(()), True))
        return spectra

    @lazy
    def spectra(self) -> Spectra | None:
        """The eigenvalues, if one transform diagonalises all the maps."""
        if self._split.variations:
            if not all(spectrum.is_exact for spectrum in self.cosine_spectra):
                return None
            hessian, *grams = (spectrum.values for spectrum in self.cosine_spectra)
            return Spectra(to_cosines, from_cosines, hessian, grams)
        if not self._is_curved and all(t.K is None for group in self.groups for t in group):
            counts = [np.asarray(float(len(group))) for group in self.groups]
            return Spectra(np.asarray, np.asarray, np.zeros(()), counts)
        for into, back in bases(self._problem):
            found: list[Array] = []
            for apply in (*self._grams, self.hessian):
                if (values := diagonal_in(apply, into, back, self._problem)) is None:
                    break
                found.append(np.maximum(values, 0))
            else:
                return Spectra(into, back, found[-1], found[:-1])
        return None

    @property
    def suits_majoriser(self) -> bool:
        """Whether x is an image that is too large for the system to be solved outright."""
        problem = self._problem
        is_image = self._split.variations and len(problem.shape) > 1
        if not is_image or suits_dense_solve(self._split) or not has_hessian(problem):
            return False
        # Conjugate gradients bear the poor conditioning of a data matrix; cosines do not.
        if any(isinstance(A, StoredMatrix) for A in data_operators(problem)):
            return False
        return self.spectra is None or not is_quadratic(problem.f)

    @lazy
    def inner_spectra(self) -> Spectra | None:
        """The frequency responses, if only the edges keep the maps from being convolutions."""
        found: list[Array] = []
        for apply in (*self._grams, self.hessian):
            if (values := inner_spectrum(apply, self._problem)) is None:
                return None
            found.append(values)
        return Spectra(*fourier(self._problem), found[-1], found[:-1])

    @lazy
    def bands(self) -> tuple[Array, Array] | None:
        """H's diagonal and the lower bands of a single G, if they have nothing else."""
        if len(self._problem.shape) != 1 or len(self.groups) != 1:
            return None
        (size,), grams = self._problem.shape, []
        for term in self.groups[0]:
            if term.K is not None and not isinstance(term.K, SparseMatrix):
                return None
            K: Any = scipy.sparse.eye_array(size) if term.K is None else as_double(term.K.array)
            rows = np.diff(K.tocsr().indptr).astype(float)
            if rows @ rows > _MAX_BAND_ENTRIES:
                return None
            grams.append(K.conj().T @ K / term.operator_norm**2)
        gram = scipy.sparse.tril(sum(grams[1:], grams[0])).tocoo()
        width = int((gram.row - gram.col).max(initial=0)) + 1
        diagonal = diagonal_in(self.hessian, np.asarray, np.asarray, self._problem)
        if diagonal is None or width * size > _MAX_BAND_ENTRIES or width > _MAX_BAND_WIDTH:
            return None
        bands = np.zeros((width, size), self._point.x.dtype)
        bands[gram.row - gram.col, gram.col] = (
            gram.data if bands.dtype.kind == "c" else gram.data.real
        )
        return np.maximum(diagonal, 0), bands

    @lazy
    def _matrices(self) -> list[Array] | None:
        """H and each Gᵢ."""
        hessian = hessian_matrix(self._point, self._problem) if self._is_curved else np.zeros(())
        found = [hessian, *(as_matrix(gram, self._problem) for gram in self._grams)]
        matrices = [matrix for matrix in found if matrix is not None]
        return matrices if len(matrices) == len(found) else None

    def inverse(self, rhos: Sequence[float], damping: float) -> Map:
        """Return the inverse at these ρᵢ and μ."""
        if self.spectra is not None:
            return self.spectra.inverse(rhos, damping)
        if self.bands is not None:
            bands = rhos[0] * self.bands[1]
            bands[0] += self.bands[0] + damping
            bands[0] += RIDGE * (np.abs(bands[0]).max() or 1.0)
            lower = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False)
            return lambda v: scipy.linalg.cho_solve_banded((lower, True), v, check_finite=False)
        if is_small(self._problem) and self._matrices is not None:
            matrix = self._matrices[0] + _combination(rhos, self._matrices[1:])
            if factor := factorised(matrix + damping * np.eye(len(matrix))):
                return factor

        def apply(v: Array) -> Array:
            images = [gram(v) for gram in self._grams]
            return np.asarray(self.hessian(v) + _combination(rhos, images) + damping * v)

        precondition = None
        if self.inner_spectra is not None:
            precondition = self.inner_spectra.inverse(rhos, damping, is_definite=True)
        return lambda v: solve_positive(apply, v, _CG_RTOL, _MAX_CG_STEPS, precondition)[0]


def _constant_cosine_spectrum(problem: Problem) -> CosineSpectrum:
    return cosine_spectrum(problem.at_zero().hessian_product, problem)


def _combination(factors: Sequence[float], arrays: Sequence[Array]) -> Array:
    return np.asarray(sum(factor * array for factor, array in zip(factors, arrays, strict=True)))


def reciprocal(values: Array, instead_of_zero: float = math.inf) -> Array:
    return np.asarray(1 / np.where(values > _NULL * values.max(), values, instead_of_zero))


def rho_groups(split: Split) -> Groups:
    """Return the terms that share a ρ: in an imaging problem none do, and otherwise all."""
    if not split.variations:
        return [split.terms]
    others = [term for term in split.terms if term not in split.variations]
    return [[term] for term in (*split.variations, *others)]


def has_fast_solve(split: Split, allows_iterations: bool) -> bool:
    """Say whether the system is solved directly or, if that is allowed, in a few products."""
    problem = split.problem
    if suits_dense_solve(split):
        return True
    if not (is_quadratic(problem.f) or (split.variations and has_hessian(problem))):
        return False
    point = problem.at_zero() if is_quadratic(problem.f) else problem.at(problem.zeros() + 1)
    system = System(split, rho_groups(split), point)
    with np.errstate(all="ignore"):
        if system.suits_majoriser:
            spreads = (s.values.max() / np.median(s.values) for s in system.cosine_spectra)
            is_worthwhile = allows_iterations and any(
                spread > _WORTHWHILE_SPREAD for spread in spreads
            )
            if not is_worthwhile:
                problem.forget(_constant_cosine_spectrum)  # It is as large as the image.
            return is_worthwhile
    if not is_quadratic(problem.f):
        return False
    is_direct = system.spectra is not None or system.bands is not None
    return is_direct or (allows_iterations and system.inner_spectra is not None)
