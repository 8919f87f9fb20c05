"""The Poisson loss with the identity link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array
from proxkit._core.checks import check_array, check_broadcast, check_weight
from proxkit._core.lazy import lazy
from proxkit._core.linear_map import product
from proxkit.losses._domain import SLACK, per_unit_weight
from proxkit.losses._linear import LinearLoss, in_memory_form
from proxkit.losses._rows import RowLoss


class KullbackLeiblerRows(RowLoss):
    """ℓ(z) = Σ wᵢ(bᵢ·ln(bᵢ/zᵢ) − bᵢ + zᵢ), for rates z."""

    @lazy
    def _counts(self) -> Array:
        return self.weighted(self.targets)

    def _over(self, values: Array, z: Array) -> Array:
        """Return values/z, which is zero where there is no count and NaN outside the domain."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._counts > 0, values / np.where(z < 0, math.nan, z), 0.0)

    def value(self, z: Array) -> float:
        rates = z if self.weights is None else np.where(self.weights > 0, z, 1.0)
        return float(self.weighted(scipy.special.kl_div(self.targets, rates)).sum())

    def derivative(self, z: Array) -> Array:
        ones = self.weighted(np.ones(z.shape))
        return np.where(self._counts > 0, self._over(ones * (z - self.targets), z), ones)

    def curvature(self, z: Array) -> Array:
        return self._over(self._over(self._counts, z), z)

    def conjugate(self, u: Array) -> float:
        scaled = per_unit_weight(u, self.weights)
        if scaled is None or not scaled.max() <= 1 + SLACK:
            return math.inf
        return -float(scipy.special.xlog1py(self._counts, -np.minimum(scaled, 1)).sum())

    def best_intercept(self, z: Array) -> Array:
        raise NotImplementedError(
            "the best intercept could make a rate zero, where ℓ is not smooth"
        )


class KullbackLeibler(LinearLoss):
    """Counts with the identity link: f(x) = Σᵢ wᵢ (bᵢ·ln(bᵢ/zᵢ) − bᵢ + zᵢ), z = Ax + background.

    It is the Poisson loss of emission imaging, and is infinite where a rate z is negative. Use it
    with a non-negative A and a constraint x ≥ 0. The default start is the constant x for which Ax
    adds up to the counts.

    Parameters
    ----------
    A : array_like, sparse matrix, Dask array or linear operator
        The forward map. It is not copied, and sparse input is never made dense.
    b : array_like
        Non-negative counts, in the shape of Ax.
    background : float or array_like, default 0
        Known non-negative rates, which broadcast to b.
    weights : array_like, optional
        The non-negative weights w, in the shape of A's output; one by default.
    offset : array_like, optional
        A further known term of z, of any sign.
    """

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        *,
        background: ArrayLike = 0.0,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        self.background = check_weight(background, "background")
        known: Any = offset
        if np.any(self.background):
            shape = b.shape if hasattr(b, "shape") else check_array(b, "b").shape
            check_broadcast(self.background, shape, "background")
            known = self.background
            if isinstance(known, np.ndarray):
                known = np.broadcast_to(known, shape)
            known = known if offset is None else (np.transpose(known) + np.transpose(offset)).T
        super().__init__(A, b, weights=weights, offset=known)

    def _default_start(self, zeros: Array) -> Array:
        rates = float(product(self.A, zeros + 1).sum()) if in_memory_form(self) else 0.0
        return zeros + (float(self.b.sum()) / rates if rates > 0 else 1.0)

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        if b.min() < 0:
            raise ValueError(f"b must hold non-negative counts, but contains {b.min():g}")
        return KullbackLeiblerRows(b, weights)
