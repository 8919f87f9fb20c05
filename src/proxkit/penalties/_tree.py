"""Sums of Euclidean norms over nested groups."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import check_weight
from proxkit._core.dual import free_entries
from proxkit._core.penalty import Penalty
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_sum
from proxkit.penalties._base import Norm, dual_norm_from_prox
from proxkit.penalties._group import GroupL1
from proxkit.sets._groups import are_index_lists, index_lists
from proxkit.sets._thresholding import times


def _heights(groups: list[Array]) -> Array:
    """Return each group's height above the leaves, and refuse groups that are not nested."""
    sizes = np.array([len(group) for group in groups])
    heights = np.zeros(len(groups), int)
    owners = np.full(max(group.max() for group in groups) + 1, -1)
    for number in np.argsort(sizes, kind="stable"):
        group = groups[number]
        if len(set(group.tolist())) < len(group):
            raise ValueError(f"groups[{number}] repeats an index")
        if (below := owners[group]).max() >= 0:
            children, counts = np.unique(below[below >= 0], return_counts=True)
            if (cut := children[counts < sizes[children]]).size:
                raise ValueError(
                    f"groups[{cut[0]}] and groups[{number}] overlap, but neither holds the other"
                )
            heights[number] = heights[children].max() + 1
        owners[group] = number
    return heights


class TreeGroup(Norm, HasPiecewiseForm):
    """The hierarchical group penalty, g(x) = Σ_G w_G‖x_G‖₂ over nested groups.

    The prox shrinks the groups in turn, leaves first.

    Parameters
    ----------
    weight : float or array_like, default 1
        One weight, or one for each group. Zero ignores a group, and infinity fixes it at zero.
    groups : list of lists, optional
        Indices into ``x.ravel()``, in any order of groups. Any two groups are disjoint, or one
        holds the other. Unlisted entries are free. The other forms of `GroupL1` work too.
    """

    _sign_invariant = True

    def __init__(self, weight: ArrayLike = 1.0, groups: Any = None) -> None:
        self.weight = check_weight(weight, "weight", infinite=True)
        if not are_index_lists(groups):
            flat = GroupL1(self.weight, groups)
            self._layers: list[Penalty] = [flat]
            self.groups, self._definite = flat.groups, flat._definite
            return
        self.groups = lists = index_lists(groups)
        if isinstance(self.weight, np.ndarray) and self.weight.shape != (len(lists),):
            raise ValueError(f"there are {len(lists)} groups, but {self.weight.size} group weights")
        weights, heights = np.broadcast_to(self.weight, len(lists)), _heights(lists)
        layers = (np.flatnonzero(heights == height) for height in range(heights.max() + 1))
        self._layers = [GroupL1(weights[layer], [lists[k] for k in layer]) for layer in layers]
        covered = np.zeros(max(group.max() for group in lists) + 1, bool)
        for number in np.flatnonzero(weights):
            covered[lists[number]] = True
        self._definite = bool(covered.all())

    def _value(self, x: Array) -> float:
        return sum(layer(x) for layer in self._layers)

    def _prox(self, v: Array, step: float) -> Array:
        for layer in self._layers:
            v = layer.prox(v, step)
        return v

    def _dual_norm(self, u: Array) -> float:
        free = self._free(u)
        return math.inf if free is not None and u[free].any() else dual_norm_from_prox(self, u)

    def _free(self, x: Array) -> Array | None:
        free = np.ones(x.shape, bool)
        for layer in reversed(self._layers):
            if (unweighted := free_entries(layer, x)) is None:
                return None
            free &= unweighted
        return free if free.any() else None

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return piecewise_sum(self._layers, shape)

    def _scaled(self, factor: float) -> Penalty:
        return self._with(
            weight=times(factor, self.weight),
            _layers=[factor * layer for layer in self._layers],
            _definite=self._definite and factor > 0,
        )
