"""A low-rank point, in the orientation and the unit of the observed entries."""

import numpy as np

from proxkit._core.arrays import EPS, Array, as_double, inner
from proxkit._core.lazy import lazy
from proxkit._core.linalg import svd
from proxkit.operators._low_rank import LowRankMatrix, as_dtype, from_svd
from proxkit.solvers.low_rank._basis import orthonormalise
from proxkit.solvers.low_rank._entries import Entries

_BATCH_ROWS = 4096


class Factors:
    """X = u·diag(s)·vᵀ, a thin SVD in the orientation and the unit of `entries`."""

    def __init__(self, entries: Entries, u: Array, s: Array, v: Array) -> None:
        self.entries, self.u, self.s, self.v = entries, u, s, v
        self.rank = len(s)

    @staticmethod
    def of(entries: Entries, x: LowRankMatrix) -> "Factors":
        u, v = (x.vt.T, x.u) if entries.transposed else (x.u, x.vt.T)
        # Factors that were rounded to single precision are no longer orthonormal.
        return Factors.of_product(entries, u.astype(float), v * (x.s.astype(float) / entries.unit))

    @staticmethod
    def of_product(entries: Entries, left: Array, right: Array) -> "Factors":
        """Return left·rightᵀ."""
        tall, short = orthonormalise(left), orthonormalise(right)
        u, s, vt = svd(tall.triangle @ short.triangle.T)
        rank = np.count_nonzero(s > EPS * s.max(initial=0))
        return Factors(entries, tall.times(u[:, :rank]), s[:rank], short.times(vt[:rank].T))

    def matrix(self) -> LowRankMatrix:
        """Return X as the user sees it."""
        u, v = (self.v, self.u) if self.entries.transposed else (self.u, self.v)
        return from_svd(u, self.s * self.entries.unit, v.T)

    @lazy
    def misfit(self) -> Array:
        """X − M on the observed entries, which is the gradient of f."""
        misfit = self.entries.sample(self.u, self.v * self.s)
        misfit -= self.entries.values
        return misfit

    def objective(self, weight: float) -> float:
        return 0.5 * inner(self.misfit, self.misfit) + weight * float(self.s.sum())

    def squared_distance(self, other: "Factors") -> float:
        """Return ‖X − other‖², split along v and across it so that nothing cancels."""
        overlap = other.v.T @ self.v
        along = other.u @ (other.s[:, None] * overlap)
        for start in range(0, len(along), _BATCH_ROWS):  # u may be as large as the data.
            along[start : start + _BATCH_ROWS] -= self.u[start : start + _BATCH_ROWS] * self.s
        across = (other.v - self.v @ overlap.T) * other.s
        return inner(along, along) + inner(across, across)


def factored(x: Array) -> LowRankMatrix:
    """Return the SVD of a dense matrix, in its own precision."""
    u, s, vt = svd(as_double(x))
    rank = np.count_nonzero(s > 4 * EPS * s[0])
    return as_dtype(from_svd(u[:, :rank], s[:rank], vt[:rank]), x.dtype)
