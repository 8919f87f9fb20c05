"""Poisson's equation for the total-variation terms of a problem, by the cosine transform."""

from collections.abc import Sequence

import numpy as np
import scipy

from proxkit._core.arrays import Array, Shape
from proxkit.operators._fourier import fft_workers
from proxkit.penalties.variation._kernels import Combination
from proxkit.solvers.splitting._terms import SplitTerm
from proxkit.solvers.splitting._variation import VariationTerm


def laplacian_eigenvalues(shape: Shape, axes: Sequence[int]) -> Array:
    """Return the eigenvalues of DᴴD in the cosine basis, in an array that broadcasts to x."""
    values = np.zeros((1,) * len(shape))
    for axis in axes:
        line = 4 * np.sin(np.pi * np.arange(shape[axis]) / (2 * shape[axis])) ** 2
        values = values + line.reshape(-1, *(1,) * (len(shape) - axis - 1))
    return values


class PoissonSolver:
    """Finds the least change of the multipliers yᵢ, each over its weight, that shifts Σ Dᵢᴴyᵢ.

    Only shifts without a constant part can be had: the constants are the null space of every Dᵢ.
    """

    def __init__(self, terms: Sequence[VariationTerm]) -> None:
        self.terms, self._shape = terms, terms[0].grid.shape
        self._axes = tuple(sorted({axis for term in terms for axis in term.grid.axes}))
        weights = np.array([np.mean(term.weight) for term in terms])
        self.shares = (weights / weights.max()) ** 2

    def constant_part(self, x: Array) -> Array:
        """Return the projection of x on the null space, in an array that broadcasts to x."""
        return np.asarray(x.mean(axis=self._axes, keepdims=True))

    def potential(self, residual: Array, shift: float = 0.0) -> Array:
        """Solve (shift + Σ shareᵢ·DᵢᴴDᵢ)φ = `residual`, which is overwritten.

        Without a shift, the constant part of `residual` is left out.
        """
        options = {"axes": self._axes, "overwrite_x": True, "workers": fft_workers(residual)}
        potential = scipy.fft.dctn(residual, **options)
        values = np.full((1,) * len(self._shape), shift)
        for share, term in zip(self.shares, self.terms, strict=True):
            values = values + share * laplacian_eigenvalues(self._shape, term.grid.axes)
        values[values == 0] = np.inf
        potential /= values
        del values
        return np.asarray(scipy.fft.idctn(potential, **options))

    def balanced(self, residual: Array, fields: Sequence[Array]) -> dict[SplitTerm, Array]:
        """Change the yᵢ, so that Σ Dᵢᴴyᵢ falls by `residual` less its constant part.

        `residual` is overwritten.
        """
        potential = self.potential(residual)
        return {
            term: term.combined(Combination(field=1, difference=-share), 1, y, potential)
            for share, term, y in zip(self.shares, self.terms, fields, strict=True)
        }
