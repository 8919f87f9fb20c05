"""The value, prox and dual norm of a sum of Euclidean norms over disjoint groups."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, Weight
from proxkit._core.checks import check_broadcast, check_flag, check_weight
from proxkit._core.face import Face, HasFace
from proxkit._core.penalty import Set
from proxkit._core.separable import SeparableForm
from proxkit.penalties._base import Norm
from proxkit.sets._groups import Axis, Groups
from proxkit.sets._l1 import GroupL1Ball
from proxkit.sets._thresholding import (
    largest_ratio,
    soft_threshold,
    times,
    unweighted_entries,
    weighted_sum,
)


class GroupNorm(Norm, HasFace):
    """Σ l1ᵢ|xᵢ| + Σ_G w_G‖x_G‖₂, on x ≥ 0 if `positive`."""

    def __init__(self, l1: Weight, weight: ArrayLike, groups: Any, positive: bool) -> None:
        self.weight = check_weight(weight, "weight", infinite=True)
        self.positive = check_flag(positive, "positive")
        self._groups = groups if isinstance(groups, Groups | Axis) else Groups(groups, self.weight)
        self._l1, self._has_l1 = l1, bool(np.any(l1))
        self._takes_complex = not positive
        all_weighted = bool(np.all(self.weight)) and not self._groups.may_leave_out
        self._definite = all_weighted or bool(np.all(l1))

    def _check_shape(self, shape: Shape) -> None:
        check_broadcast(self._l1, shape, "l1")

    def _value(self, x: Array) -> float:
        if self.positive and x.min() < 0:
            return math.inf
        parts = self._groups.of(x.shape)
        value = weighted_sum(parts.weights(self.weight), parts.norms(x))
        return value + weighted_sum(self._l1, np.abs(x)) if self._has_l1 else value

    def _thresholded(self, v: Array, step: float) -> Array:
        """Return the prox of the part that acts on single entries, which comes first."""
        v = np.maximum(v, 0) if self.positive else v
        return soft_threshold(v, times(step, self._l1)) if self._has_l1 else v

    def _prox(self, v: Array, step: float) -> Array:
        v = self._thresholded(v, step)
        parts = self._groups.of(v.shape)
        norms = parts.norms(v)
        kept = np.maximum(norms - times(step, parts.weights(self.weight)), 0)
        return parts.resized(v, norms, kept)

    def _dual_norm(self, u: Array) -> float:
        parts = self._groups.of(u.shape)
        weights, magnitude = parts.weights(self.weight), np.maximum(u, 0) if self.positive else u
        if not self._has_l1:
            return largest_ratio(parts.norms(magnitude), weights)
        l1 = np.broadcast_to(self._l1, u.shape).ravel()
        per_group = np.broadcast_to(weights, parts.count)
        return _sparse_group_dual_norm(
            np.abs(magnitude).ravel(), l1, parts.labels.ravel(), per_group
        )

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}."""
        if self._has_l1:
            return super().ball(radius)
        return GroupL1Ball(radius, self._groups, weights=self.weight, positive=self.positive)

    def _free(self, x: Array) -> Array | None:
        parts = self._groups.of(x.shape)
        unweighted = np.asarray(parts.weights(self.weight)) == 0
        if not unweighted.any():
            return None
        in_free_group = parts.spread(np.broadcast_to(unweighted, parts.count))
        return unweighted_entries(in_free_group & (self._l1 == 0), x, self.positive)

    def _sparsity(self, shape: Shape) -> SeparableForm:
        self._check_shape(shape)
        parts = self._groups.of(shape)
        return SeparableForm(self._l1, 0.0, self.positive, parts.labels, parts.weights(self.weight))

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        parts = self._groups.of(z.shape)
        return parts.norms_face(z, parts.weights(self.weight), self._free(z))


def _sparse_group_dual_norm(magnitude: Array, l1: Array, labels: Array, weights: Array) -> float:
    """Return the least λ with ‖(magnitude_G − λ·l1_G)₊‖ ≤ λ·w_G in every group.

    Each group's excess is convex in λ, so the longest of their Newton steps never overshoots,
    and entries drop out as λ grows.
    """
    unit = float(magnitude.max())
    if not 0 < unit < math.inf:
        return unit
    active = (magnitude > 0) & np.isfinite(l1) & np.isfinite(weights)[labels]
    magnitude, weights = magnitude / unit, np.where(np.isinf(weights), 0, weights)
    lam, count = 0.0, len(weights)
    for _ in range(200):
        magnitude, l1, labels = magnitude[active], l1[active], labels[active]
        beyond = magnitude - lam * l1
        norms = np.sqrt(np.bincount(labels, beyond * beyond, count))
        over = norms > lam * weights
        if not over.any():
            break
        slopes = np.bincount(labels, beyond * l1, count)[over] / norms[over] + weights[over]
        if not slopes.all():
            return math.inf
        rise = float(((norms - lam * weights)[over] / slopes).max())
        lam += rise
        if rise <= 2 * EPS * lam:
            break
        active = over[labels] & (magnitude > lam * l1)
    return unit * lam
