"""The group lasso and its relatives."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Weight
from proxkit._core.checks import check_weight
from proxkit._core.penalty import Penalty
from proxkit._core.sum_rules import HasSumRules
from proxkit.penalties._elastic import L1
from proxkit.penalties._group_norm import GroupNorm
from proxkit.penalties._group_ridge import GroupRidge
from proxkit.sets._groups import Axis, check_axis
from proxkit.sets._thresholding import (
    times,
)


class _Grouped(GroupNorm, HasSumRules):
    def _on_orthant(self) -> Penalty:
        return self._with(positive=True, _takes_complex=False)

    def _with_ridge(self, l2: Weight) -> Penalty | None:
        return GroupRidge(self, l2) if isinstance(l2, np.ndarray) else None

    def _merged(self, other: Penalty) -> Penalty | None:
        if not isinstance(other, L1):
            return None
        positive = self.positive or other.positive
        return SparseGroup(self._l1 + other.weight, self.weight, self._groups, positive=positive)


class GroupL1(_Grouped):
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


class SparseGroup(_Grouped):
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


class L21(_Grouped):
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
        super().__init__(0.0, weight, Axis(check_axis(axis)), positive)
        self.axis: int = self._groups.given  # type: ignore[assignment]

    def _scaled(self, factor: float) -> Penalty:
        return L21(times(factor, self.weight), self.axis, positive=self.positive)
