"""Sums of Euclidean norms over disjoint groups."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, Weight
from proxkit._core.checks import check_broadcast, check_flag, check_weight
from proxkit._core.penalty import Penalty, Set
from proxkit._core.sparsity import Sparsity
from proxkit.penalties._base import Norm
from proxkit.penalties._elastic import L1
from proxkit.penalties._group_ridge import GroupRidge
from proxkit.sets._groups import Axis, Groups
from proxkit.sets._l1 import GroupL1Ball
from proxkit.sets._shrink import free_entries, largest_ratio, soft_threshold, times, weighted_sum


class Grouped(Norm):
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
        weights, pull = parts.weights(self.weight), np.maximum(u, 0) if self.positive else u
        if not self._has_l1:
            return largest_ratio(parts.norms(pull), weights)
        l1 = np.broadcast_to(self._l1, u.shape).ravel()
        per_group = np.broadcast_to(weights, parts.count)
        return _sparse_group_level(np.abs(pull).ravel(), l1, parts.labels.ravel(), per_group)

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
        return free_entries(in_free_group & (self._l1 == 0), x, self.positive)

    def _sparsity(self, shape: Shape) -> Sparsity:
        self._check_shape(shape)
        parts = self._groups.of(shape)
        return Sparsity(self._l1, 0.0, self.positive, parts.labels, parts.weights(self.weight))

    def _on_orthant(self) -> Penalty:
        return self._with(positive=True, _takes_complex=False)

    def _with_ridge(self, l2: Weight) -> Penalty | None:
        return GroupRidge(self, l2) if isinstance(l2, np.ndarray) else None

    def _merged(self, other: Penalty) -> Penalty | None:
        if not isinstance(other, L1):
            return None
        positive = self.positive or other.positive
        return SparseGroup(self._l1 + other.weight, self.weight, self._groups, positive=positive)


def _sparse_group_level(pull: Array, l1: Array, labels: Array, weights: Array) -> float:
    """Return the least λ with ‖(pull_G − λ·l1_G)₊‖ ≤ λ·w_G in every group.

    Each group's excess is convex in λ, so the longest of their Newton steps never overshoots,
    and entries drop out as λ grows.
    """
    unit = float(pull.max())
    if not 0 < unit < math.inf:
        return unit
    active = (pull > 0) & np.isfinite(l1) & np.isfinite(weights)[labels]
    pull, weights = pull / unit, np.where(np.isinf(weights), 0, weights)
    level, count = 0.0, len(weights)
    for _ in range(200):
        pull, l1, labels = pull[active], l1[active], labels[active]
        beyond = pull - level * l1
        norms = np.sqrt(np.bincount(labels, beyond * beyond, count))
        over = norms > level * weights
        if not over.any():
            break
        slopes = np.bincount(labels, beyond * l1, count)[over] / norms[over] + weights[over]
        if not slopes.all():
            return math.inf
        rise = float(((norms - level * weights)[over] / slopes).max())
        level += rise
        if rise <= 2 * EPS * level:
            break
        active = over[labels] & (pull > level * l1)
    return unit * level


class GroupL1(Grouped):
    """The group lasso penalty, g(x) = Σ_G w_G‖x_G‖₂, with no hidden factor for a group's size.

    Parameters
    ----------
    weight : float or array_like, default 1
        One weight, or one for each group (for labels, in their sorted order). Zero leaves a group
        free, and infinity fixes it at zero.
    groups : int, array_like or list of lists, optional
        The size of consecutive blocks; a label for each entry, flat or broadcasting to x; or
        disjoint lists of indices into ``x.ravel()``, which leave unlisted entries free. By default
        each entry is a group.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    def __init__(
        self, weight: ArrayLike = 1.0, groups: Any = None, *, positive: bool = False
    ) -> None:
        super().__init__(0.0, weight, groups, positive)
        self.groups = self._groups.given

    def _scaled(self, factor: float) -> Penalty:
        return GroupL1(times(factor, self.weight), self._groups, positive=self.positive)


class SparseGroup(Grouped):
    """The sparse group lasso penalty, g(x) = Σ l1ᵢ|xᵢ| + Σ_G w_G‖x_G‖₂.

    Parameters
    ----------
    l1 : float or array_like, default 1
        Non-negative weights that broadcast to x.
    weight, groups, positive
        As in `GroupL1`.
    """

    def __init__(
        self,
        l1: ArrayLike = 1.0,
        weight: ArrayLike = 1.0,
        groups: Any = None,
        *,
        positive: bool = False,
    ) -> None:
        self.l1 = check_weight(l1, "l1", infinite=True)
        super().__init__(self.l1, weight, groups, positive)
        self.groups = self._groups if isinstance(self._groups, Axis) else self._groups.given

    def _scaled(self, factor: float) -> Penalty:
        l1, weight = times(factor, self.l1), times(factor, self.weight)
        return SparseGroup(l1, weight, self._groups, positive=self.positive)


class L21(Grouped):
    """The sum of the Euclidean norms along an axis; by default g(X) = Σᵢ wᵢ‖X[i, :]‖₂.

    Parameters
    ----------
    weight : float or array_like, default 1
        One weight, or one for each slice. Zero leaves a slice free, and infinity fixes it at zero.
    axis : int, default 1
        With 1 whole rows vanish, and with 0 whole columns.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    def __init__(self, weight: ArrayLike = 1.0, axis: int = 1, *, positive: bool = False) -> None:
        super().__init__(0.0, weight, Axis(axis), positive)
        self.axis: int = self._groups.given  # type: ignore[assignment]

    def _scaled(self, factor: float) -> Penalty:
        return L21(times(factor, self.weight), self.axis, positive=self.positive)
