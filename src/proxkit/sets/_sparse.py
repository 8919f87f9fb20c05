"""A bound on the number of nonzeros."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import check_integer
from proxkit.sets._base import CheckedSet
from proxkit.sets._groups import Slices, check_axis


class Sparse(CheckedSet):
    """The nonconvex set {x : ‖x‖₀ ≤ k}.

    The projection keeps the k entries of largest modulus; ties go to the lowest index.

    Parameters
    ----------
    k : int
        The most nonzeros.
    axis : int, optional
        Bound each slice along this axis: 1 for each row of a matrix, 0 for each column.
    """

    convex = False
    _sign_invariant = True

    def __init__(self, k: int, *, axis: int | None = None) -> None:
        self.k = check_integer(k, "k")
        self.axis = check_axis(axis)

    def _project(self, v: Array) -> Array:
        slices = Slices(v.shape, self.axis)
        sizes = slices.to_rows(np.abs(v))
        if self.k >= sizes.shape[1] or not self.k:
            return v if self.k else np.zeros_like(v)
        least = np.partition(sizes, -self.k, axis=1)[:, -self.k, None]
        kept = sizes >= least
        if np.count_nonzero(kept) > self.k * len(sizes):
            tied, larger = sizes == least, sizes > least
            vacancies = self.k - larger.sum(axis=1, keepdims=True)
            kept = larger | (tied & (np.cumsum(tied, axis=1) <= vacancies))
        return np.where(slices.from_rows(kept), v, 0)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x has at most k nonzeros."""
        x = self._checked(x, "x")
        return bool(Slices(x.shape, self.axis).sums(x != 0).max() <= self.k)
