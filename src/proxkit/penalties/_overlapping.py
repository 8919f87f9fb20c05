"""Sums of Euclidean norms over groups that may overlap."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, inner, norm
from proxkit._core.checks import check_integer, check_number, check_weight
from proxkit._core.dual import free_entries
from proxkit._core.inexact import report_miss
from proxkit._core.penalty import HasSplitting, Penalty, SplitTerms
from proxkit.penalties._base import CheckedPenalty
from proxkit.penalties._group import GroupL1
from proxkit.sets._groups import are_index_lists, index_lists
from proxkit.sets._thresholding import times


def _disjoint_layers(groups: list[Array]) -> list[list[int]]:
    """Colour the groups greedily, smallest first, so that no two of one colour overlap."""
    size = max(group.max() for group in groups) + 1
    layers: list[list[int]] = []
    taken: list[Array] = []
    for number in np.argsort([len(group) for group in groups], kind="stable").tolist():
        group = groups[number]
        if len(np.unique(group)) < len(group):
            raise ValueError(f"groups[{number}] repeats an index")
        colour = next((k for k, used in enumerate(taken) if not used[group].any()), len(taken))
        if colour == len(taken):
            layers.append([])
            taken.append(np.zeros(size, bool))
        layers[colour].append(number)
        taken[colour][group] = True
    return layers


class OverlappingGroupL1(CheckedPenalty, HasSplitting):
    """The group lasso penalty on any groups, g(x) = Σ_G w_G‖x_G‖₂.

    An entry vanishes with any one of its groups. `minimize` treats g as a sum of layers, each of
    disjoint groups. The prox is iterative: it ascends the dual one layer at a time, with momentum,
    until the duality gap is within `tol` of the objective.

    Parameters
    ----------
    weight : float or array_like
        One weight, or one for each group. Zero ignores a group, and infinity fixes it at zero.
    groups : list of lists
        Indices into ``x.ravel()``. Unlisted entries are free.
    tol : float, default 1e-10
        The prox's relative duality gap.
    max_iter : int, default 10,000
        The prox's most passes over the layers.
    """

    _sign_invariant = True

    def __init__(
        self, weight: ArrayLike, groups: Any, *, tol: float = 1e-10, max_iter: int = 10_000
    ) -> None:
        self.weight = check_weight(weight, "weight", infinite=True)
        if not are_index_lists(groups):
            raise ValueError(f"groups must be lists of indices, but is {groups!r}")
        self.groups = lists = index_lists(groups)
        if isinstance(self.weight, np.ndarray) and self.weight.shape != (len(lists),):
            raise ValueError(f"there are {len(lists)} groups, but {self.weight.size} group weights")
        self.tol = check_number(tol, "tol", at_least=0)
        self.max_iter = check_integer(max_iter, "max_iter", at_least=1)
        weights = np.broadcast_to(self.weight, len(lists))
        self._layers: list[Penalty] = [
            GroupL1(weights[layer], [lists[k] for k in layer]) for layer in _disjoint_layers(lists)
        ]
        self._iterative = len(self._layers) > 1

    def _value(self, x: Array) -> float:
        return sum(layer(x) for layer in self._layers)

    def _prox(self, v: Array, step: float) -> Array:
        if not (unit := norm(v)):
            return v
        v, step = v / unit, step / unit
        duals = ahead = np.zeros((len(self._layers), *v.shape), v.dtype)
        age, length = 0, math.inf
        for _ in range(self.max_iter):
            x, is_zero = v - ahead.sum(axis=0), np.zeros(v.shape, bool)
            previous, duals = duals, np.empty_like(duals)
            for k, layer in enumerate(self._layers):
                shifted = x + ahead[k]
                x = layer.prox(shifted, step)
                duals[k] = shifted - x
                is_zero |= x == 0
            sparse = np.where(is_zero, 0, x)
            penalty = step * self._value(sparse)
            objective = norm(sparse - v) ** 2 / 2 + penalty
            gap = penalty - inner(v - x, sparse) + norm(sparse - x) ** 2 / 2
            if gap <= self.tol * objective + 8 * EPS:
                break
            # The dual objective is −‖x‖²/2, and the momentum is dropped when that falls.
            age, length = age + 1 if norm(x) <= length else 0, norm(x)
            ahead = duals + age / (age + 3) * (duals - previous)
        else:
            report_miss(
                f"The prox of OverlappingGroupL1 reached max_iter={self.max_iter} at a relative "
                f"gap of {gap / objective:.3g}, against tol={self.tol:g}. Raise max_iter or tol."
            )
        return np.asarray(unit * sparse)

    def _free(self, x: Array) -> Array | None:
        free = np.ones(x.shape, bool)
        for layer in self._layers:
            if (unweighted := free_entries(layer, x)) is None:
                return None
            free &= unweighted
        return free if free.any() else None

    def _split_terms(self, shape: Shape) -> SplitTerms:
        return [(layer, None) for layer in self._layers]

    def _scaled(self, factor: float) -> Penalty:
        layers = [factor * layer for layer in self._layers]
        return self._with(weight=times(factor, self.weight), _layers=layers)
