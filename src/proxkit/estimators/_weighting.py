"""A penalty on the features of X, reweighted or carried over to their indicator columns."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from proxkit._core.arrays import Array, Shape, Weight
from proxkit._core.categories import Encoding
from proxkit._core.checks import check_weight
from proxkit._core.penalty import Penalty, Set, unmerged
from proxkit._core.separable import SeparableForm, separable_form
from proxkit.penalties import L1, MCP, SCAD, GroupL1, SparseGroup, SquaredL2


def checked_penalty_weights(given: Any, count: int, unit: str) -> Weight:
    """Return `penalty_weights`, which has an entry for each feature or group, or else one."""
    if given is None:
        return 1.0
    weights = check_weight(given, "penalty_weights", infinite=True)
    if np.shape(weights) != (count,):
        raise ValueError(
            f"penalty_weights needs one weight for each {unit}, of which there are {count}, "
            f"but has shape {np.shape(weights)}"
        )
    return weights


def reweighted(g: Penalty, penalty_weights: Any, shape: Shape) -> Penalty:
    """Return g with a factor on each feature's part, or on each group's if it has groups."""

    def weigh(form: SeparableForm) -> SeparableForm:
        if form.groups is None:
            factors = np.asarray(checked_penalty_weights(penalty_weights, shape[0], "feature"))
            by_entry = factors.reshape(_column(shape))
        else:
            # A last group of weight zero may only collect the features that are in no group.
            count = int(form.groups.max()) + 1
            is_padded = (
                np.size(penalty_weights) == count - 1 and not np.ravel(form.group_weight)[-1]
            )
            given = checked_penalty_weights(penalty_weights, count - is_padded, "group")
            factors = np.append(given, 1.0)[:count]
            by_entry = factors[form.groups]
            form = replace(form, group_weight=_product(factors, form.group_weight))
        # MCP and SCAD have an exact prox only beside an even ridge.
        l2 = form.l2 if form.concave else np.nan_to_num(by_entry, posinf=0.0) * form.l2
        has_l1 = form.groups is None or np.any(form.l1)
        return replace(form, l1=_product(by_entry, form.l1) if has_l1 else 0.0, l2=l2)

    found = _rebuilt(g, shape, weigh)
    if found is None:
        raise ValueError(
            "penalty_weights needs an ℓ1, ridge, elastic-net, group, MCP or SCAD penalty, but "
            f"penalty is {g!r}"
        )
    return found


def on_indicators(g: Penalty, encoding: Encoding, shape: Shape) -> Penalty:
    """Carry a penalty on coefficients of this shape over to the encoded columns.

    The ℓ1 norm of a category with k coefficients becomes √k times their Euclidean norm, and a
    group's weight grows by the root of its growth. Other separable terms act on each indicator as
    they would on the feature. A g that is not separable is returned as it is.
    """
    feature = encoding.groups

    def by_column(values: Any) -> Any:
        return np.broadcast_to(values, shape)[feature] if np.ndim(values) else values

    def spread(form: SeparableForm) -> SeparableForm:
        if form.groups is None and not form.concave and np.any(form.l1):
            form = _as_groups(form, encoding, shape)
        form = replace(form, l1=by_column(form.l1), l2=by_column(form.l2))
        if form.groups is None:
            return form
        groups, sizes = by_column(form.groups), np.bincount(form.groups.ravel())
        growth = np.bincount(groups.ravel()) / sizes
        return replace(form, groups=groups, group_weight=np.sqrt(growth) * form.group_weight)

    return _rebuilt(g, shape, spread) or g


def _as_groups(form: SeparableForm, encoding: Encoding, shape: Shape) -> SeparableForm:
    """Make each feature a group. With several targets, a number keeps its ℓ1 norm instead."""
    l1, groups = np.broadcast_to(form.l1, shape), np.arange(shape[0]).reshape(_column(shape))
    if len(shape) == 1:
        return replace(form, l1=0.0, groups=groups, group_weight=l1)
    is_category = np.array([levels is not None for levels in encoding.levels])
    weights = np.where(is_category, np.linalg.norm(l1, axis=1), 0)
    groups = np.broadcast_to(groups, shape)
    return replace(
        form, l1=np.where(is_category[:, None], 0, l1), groups=groups, group_weight=weights
    )


def _rebuilt(
    g: Penalty, shape: Shape, change: Callable[[SeparableForm], SeparableForm]
) -> Penalty | None:
    """Return g with its separable form changed and its sets kept, or None if it has none."""
    sets = [term for term in unmerged(g) if isinstance(term, Set)]
    if sets:
        g = reduce(add, (term for term in unmerged(g) if term not in sets), L1(0.0))
    form = separable_form(g, shape)
    return None if form is None else reduce(add, sets, _penalty_of(change(form)))


def _penalty_of(form: SeparableForm) -> Penalty:
    g: Penalty
    if form.concave:
        g = (MCP if form.concave == "mcp" else SCAD)(form.l1, form.gamma, positive=form.positive)
        g = g if form.factor == 1 else form.factor * g
    elif form.groups is None:
        g = L1(form.l1, positive=form.positive)
    elif np.any(form.l1):
        g = SparseGroup(form.l1, form.group_weight, form.groups, positive=form.positive)
    else:
        g = GroupL1(form.group_weight, form.groups, positive=form.positive)
    return g + SquaredL2(form.l2) if np.any(form.l2) else g


def _product(factors: Array, weights: Weight) -> Array:
    """Multiply, so that infinity in either excludes an entry even where the other is zero."""
    excluded = np.isinf(factors) | np.isinf(weights)
    return np.where(excluded, np.inf, np.nan_to_num(factors) * np.where(excluded, 0, weights))


def _column(shape: Shape) -> Shape:
    return (-1,) + (1,) * (len(shape) - 1)
