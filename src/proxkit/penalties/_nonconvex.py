"""Nonconvex penalties on each entry. Their prox is the global minimiser at every step."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight
from proxkit._core.checks import check_broadcast, check_flag, check_number, check_weight
from proxkit._core.penalty import Penalty, ScaledPenalty, absorbed, at_lambda
from proxkit._core.separable import SeparableForm
from proxkit._core.sum_rules import HasSumRules
from proxkit.penalties._base import CheckedPenalty
from proxkit.penalties._entrywise import Boxed
from proxkit.sets._box import Box, is_orthant
from proxkit.sets._thresholding import largest_ratio, times, unweighted_entries, with_sizes


class _Concave(CheckedPenalty, HasSumRules):
    """Σ φ(|xᵢ|) for a φ that rises from zero and is concave."""

    convex = False
    _entrywise = True

    def __init__(self, weight: ArrayLike = 1.0, *, positive: bool = False) -> None:
        self.weight = check_weight(weight, "weight", infinite=True)
        self.positive = check_flag(positive, "positive")
        self._takes_complex = not positive
        fixed = np.isinf(self.weight)
        self._fixed = fixed if fixed.any() else None
        self._finite = self.weight if self._fixed is None else np.where(fixed, 0, self.weight)

    @abstractmethod
    def _costs(self, size: Array, w: Weight) -> Array:
        """Return φ at each modulus, for finite weights."""

    @abstractmethod
    def _shrunk(self, size: Array, w: Weight, step: float) -> Array:
        """Return the prox of each modulus, for finite weights."""

    def _check_shape(self, shape: Shape) -> None:
        check_broadcast(self.weight, shape, "weight")

    def _magnitude(self, u: Array) -> Array:
        return np.asarray(np.maximum(u, 0) if self.positive else np.abs(u))

    def _value(self, x: Array) -> float:
        negative = self.positive and x.min() < 0
        if negative or (self._fixed is not None and (self._fixed & (x != 0)).any()):
            return math.inf
        return float(self._costs(np.abs(x), self._finite).sum())

    def _prox(self, v: Array, step: float) -> Array:
        size = self._shrunk(self._magnitude(v), self._finite, step)
        return with_sizes(v, size if self._fixed is None else np.where(self._fixed, 0, size))

    def _on_orthant(self) -> Penalty:
        return self._with(positive=True, _takes_complex=False)

    def _free(self, x: Array) -> Array | None:
        return unweighted_entries(self.weight == 0, x, self.positive)


class L0(_Concave):
    """The count of nonzeros, g(x) = Σ wᵢ·[xᵢ ≠ 0]. The prox is the hard threshold at √(2·step·w).

    Parameters
    ----------
    weight : float or array_like, default 1
        Non-negative weights that broadcast to x. Infinity fixes an entry at zero.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    def _costs(self, size: Array, w: Weight) -> Array:
        return np.asarray(w * np.sign(size))

    def _shrunk(self, size: Array, w: Weight, step: float) -> Array:
        return np.where(size > np.sqrt(2 * step * w), size, 0)

    def _scaled(self, factor: float) -> Penalty:
        return L0(times(factor, self.weight), positive=self.positive)


class _Folded(_Concave):
    """A penalty with slope w at zero that is flat beyond γw."""

    _kind: Literal["mcp", "scad"]
    gamma: float

    def _at_level(self, lam: float) -> Penalty:
        kind = MCP if self._kind == "mcp" else SCAD
        return kind(times(lam, self.weight), self.gamma, positive=self.positive)

    def _zero_level(self, u: Array) -> float:
        return largest_ratio(self._magnitude(self._checked(u, "u")), self.weight)

    def _sparsity(self, shape: Shape) -> SeparableForm:
        self._check_shape(shape)
        return SeparableForm(self.weight, 0.0, self.positive, concave=self._kind, gamma=self.gamma)

    def _merged(self, other: Penalty) -> Penalty | None:
        return (
            BoxedFolded(self, other) if isinstance(other, Box) and not is_orthant(other) else None
        )


class BoxedFolded(Boxed):
    """MCP or SCAD inside a box."""

    convex = False
    g: _Folded

    def _prox(self, v: Array, step: float) -> Array:
        """Return the best of the points at which the objective can have a local minimum.

        Where it is convex that is the clipped prox. Otherwise its curved piece is concave, which
        leaves the bounds, zero, and the minima of the straight pieces.
        """
        g, box, wide = self.g, self.box, np.asarray(v, np.float64)
        soft = np.sign(wide) * np.maximum(np.abs(wide) - step * g._finite, 0)
        ends = [np.where(np.isinf(end), wide, end) for end in (box.lower, box.upper)]
        points = np.array([g.prox(wide, step), np.zeros_like(wide), soft, wide, *ends])
        points = np.maximum(points, 0) if g.positive else points
        points = points if g._fixed is None else np.where(g._fixed, 0, points)
        points = np.clip(points, box.lower, box.upper)
        costs = (points - wide) ** 2 / 2 + step * g._costs(np.abs(points), g._finite)
        return np.asarray(np.choose(costs.argmin(axis=0), points), v.dtype)

    def _scaled(self, factor: float) -> Penalty:
        return ScaledPenalty(factor, self)

    def _at_level(self, lam: float) -> Penalty:
        return at_lambda(self.g, lam) + self.box

    def _merged(self, other: Penalty) -> Penalty | None:
        box = absorbed(self.box, other) if isinstance(other, Box) else None
        return None if box is None else self.g + box


class MCP(_Folded):
    """Zhang's minimax concave penalty, g(x) = Σ φ(|xᵢ|), which is not convex.

    φ(t) is wt − t²/(2γ) up to t = γw, and γw²/2 beyond.

    A path varies w at a fixed γ, which is not a scaling. Papers add the penalty to a mean loss
    over n rows; with proxkit's summed losses, that is ``n * MCP(w)``.

    Parameters
    ----------
    weight : float or array_like, default 1
        Non-negative weights that broadcast to x. Infinity fixes an entry at zero.
    gamma : float, default 3
        Positive. A large γ approaches the ℓ1 norm.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    _kind = "mcp"

    def __init__(
        self, weight: ArrayLike = 1.0, gamma: float = 3.0, *, positive: bool = False
    ) -> None:
        super().__init__(weight, positive=positive)
        self.gamma = check_number(gamma, "gamma", above=0)

    def _costs(self, size: Array, w: Weight) -> Array:
        size = np.minimum(size, self.gamma * w)
        return np.asarray(size * (w - size / (2 * self.gamma)))

    def _shrunk(self, size: Array, w: Weight, step: float) -> Array:
        if step >= self.gamma:
            return np.where(size > w * math.sqrt(step * self.gamma), size, 0)
        firm = np.maximum(size - step * w, 0) * (self.gamma / (self.gamma - step))
        return np.asarray(np.minimum(firm, size))


class SCAD(_Folded):
    """Fan and Li's smoothly clipped absolute deviation, g(x) = Σ φ(|xᵢ|), which is not convex.

    φ(t) is wt up to t = w, then (2γwt − t² − w²)/(2(γ − 1)) up to t = γw, and (γ + 1)w²/2 beyond.

    A path varies w at a fixed γ, which is not a scaling. Papers add the penalty to a mean loss
    over n rows; with proxkit's summed losses, that is ``n * SCAD(w)``.

    Parameters
    ----------
    weight : float or array_like, default 1
        Non-negative weights that broadcast to x. Infinity fixes an entry at zero.
    gamma : float, default 3.7
        Above one. A large γ approaches the ℓ1 norm.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    _kind = "scad"

    def __init__(
        self, weight: ArrayLike = 1.0, gamma: float = 3.7, *, positive: bool = False
    ) -> None:
        super().__init__(weight, positive=positive)
        self.gamma = check_number(gamma, "gamma", above=1)

    def _costs(self, size: Array, w: Weight) -> Array:
        size = np.minimum(size, self.gamma * w)
        return np.asarray(w * size - np.maximum(size - w, 0) ** 2 / (2 * (self.gamma - 1)))

    def _shrunk(self, size: Array, w: Weight, step: float) -> Array:
        soft, bend = np.maximum(size - step * w, 0), self.gamma - 1
        if step < bend:
            curved = soft + np.maximum(soft - w, 0) * (step / (bend - step))
            return np.asarray(np.minimum(curved, size))
        # The objective is concave on the middle piece, so the minimum is on an outer one.
        near, far = np.minimum(soft, w), np.maximum(size, self.gamma * w)
        near_cost, far_cost = (
            0.5 * (x - size) ** 2 + step * self._costs(x, w) for x in (near, far)
        )
        return np.where(near_cost <= far_cost, near, far)
