"""The simplex, and the balls of the ℓ1 and group norms."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double, inner, norm
from proxkit._core.checks import check_broadcast, check_flag, check_number, check_weight
from proxkit._core.face import Face, HasFace, free_face
from proxkit._core.penalty import Penalty, membership_slack
from proxkit._core.piecewise import (
    HasPiecewiseForm,
    Kinks,
    PiecewiseForm,
    bounds,
    group_norms,
    identity,
    per_entry,
    selection,
    under_tops,
)
from proxkit._core.restriction import HasRestriction
from proxkit._core.sum_rules import HasSumRules
from proxkit.sets._base import CheckedSet, NormBall, in_double
from proxkit.sets._groups import Axis, Groups, Slices, check_axis
from proxkit.sets._simplex_bracketing import bracketed_excess
from proxkit.sets._thresholding import (
    COMPILED_SIZE,
    excess,
    largest_ratio,
    ratios,
    unweighted_entries,
    weighted_sum,
    with_sizes,
    within_l1,
)


class Simplex(CheckedSet, HasFace, HasPiecewiseForm, HasRestriction):
    """The simplex {x : x ≥ 0, Σxᵢ = total}.

    Parameters
    ----------
    total : float, default 1
        The sum, at least zero.
    axis : int, optional
        Constrain each slice along this axis: 1 for each row of a matrix, 0 for each column.
    """

    _takes_complex = False

    def __init__(self, total: float = 1.0, *, axis: int | None = None) -> None:
        self.total = check_number(total, "total", at_least=0)
        self.axis = check_axis(axis)

    def _project(self, v: Array) -> Array:
        slices = Slices(v.shape, self.axis)
        return slices.from_rows(excess(slices.to_rows(v), self.total))

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the simplex, to within the rounding of its dtype."""
        x = self._checked(x, "x")
        slack = membership_slack(x) * self.total
        sums = Slices(x.shape, self.axis).sums(as_double(x))
        return bool(x.min() >= -slack and np.abs(sums - self.total).max() <= slack)

    def lmo(self, direction: ArrayLike) -> Array:
        """Return the vertex at the least entry of `direction`."""
        return in_double(self._vertex, self._checked(direction, "direction"))

    def _vertex(self, direction: Array) -> Array:
        slices = Slices(direction.shape, self.axis)
        rows = slices.to_rows(direction)
        vertex = np.zeros(rows.shape)
        vertex[np.arange(len(rows)), rows.argmin(axis=1)] = self.total
        return slices.from_rows(vertex)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return free_face(z > 0).normal_to(np.ones(z.size)) if self.axis is None else None

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        sums = Kinks(Slices(shape, self.axis).summation(), -math.inf, math.inf, self.total)
        return [sums, *bounds(shape, 0.0, math.inf)]

    def _restricted(self, entries: Array) -> Penalty | None:
        return self


def _vertex_sizes(weights: Weight) -> Array:
    """Return how far the unit ball extends along each entry, with zero for free entries."""
    return np.asarray(1 / np.where(np.asarray(weights) > 0, weights, np.inf))


class L1Ball(NormBall, HasSumRules, HasFace, HasPiecewiseForm):
    """The ℓ1 ball {x : Σ wᵢ|xᵢ| ≤ radius}.

    Parameters
    ----------
    radius : float, default 1
        At least zero.
    axis : int, optional
        Bound each slice along this axis: 1 for each row of a matrix, 0 for each column.
    weights : float or array_like, default 1
        Non-negative weights that broadcast to x. Zero leaves an entry free, which makes the set
        unbounded, and infinity fixes it at zero.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    def __init__(
        self,
        radius: float = 1.0,
        *,
        axis: int | None = None,
        weights: ArrayLike = 1.0,
        positive: bool = False,
    ) -> None:
        super().__init__(radius)
        self.axis = check_axis(axis)
        self.weights = check_weight(weights, "weights", infinite=True)
        self.positive = check_flag(positive, "positive")
        self._takes_complex = not positive
        self._bounded = bool(np.all(self.weights))

    def _on_orthant(self) -> Penalty:
        return L1Ball(self.radius, axis=self.axis, weights=self.weights, positive=True)

    def _check_shape(self, shape: Shape) -> None:
        check_broadcast(self.weights, shape, "weights")

    def _rows(self, x: Array) -> tuple[Slices, Array, Weight]:
        """Return the slices, and the moduli (or positive parts) and weights as their rows."""
        slices, weights = Slices(x.shape, self.axis), self.weights
        if isinstance(weights, np.ndarray):
            weights = slices.to_rows(np.broadcast_to(weights, x.shape))
        return slices, slices.to_rows(np.maximum(x, 0) if self.positive else np.abs(x)), weights

    def _project(self, v: Array) -> Array:
        plain = self.axis is None and not self.positive and isinstance(self.weights, float)
        large = v.size >= COMPILED_SIZE and v.dtype.kind == "f"
        if plain and large and 0 < self.weights < math.inf and self.radius:
            total = float(self.radius / self.weights)
            return bracketed_excess(v.ravel(), total, moduli=True).reshape(v.shape)
        slices, sizes, weights = self._rows(v)
        kept = slices.from_rows(within_l1(sizes, self.radius, weights))
        return kept if self.positive else with_sizes(v, kept)

    def _gauge(self, x: Array) -> float:
        if self.positive and not x.min() >= -1e-15 * x.max():
            return math.inf
        _, sizes, weights = self._rows(x)
        if len(sizes) == 1:
            return weighted_sum(weights, sizes)
        return float((np.where(sizes > 0, weights, 0) * sizes).sum(axis=1).max())

    def _atom(self, u: Array) -> Array:
        slices, sizes, weights = self._rows(u)
        vertex_sizes = np.broadcast_to(_vertex_sizes(weights), sizes.shape)
        best = np.arange(len(sizes)), (sizes * vertex_sizes).argmax(axis=1)
        atom = np.zeros(sizes.shape, u.dtype)
        atom[best] = vertex_sizes[best] * np.sign(
            sizes[best] if self.positive else slices.to_rows(u)[best]
        )
        return slices.from_rows(atom)

    def _support(self, u: Array) -> float:
        _, sizes, weights = self._rows(u)
        dual = float(ratios(sizes, weights).max(axis=1).sum())
        return dual if math.isinf(dual) else self.radius * dual

    def _free(self, x: Array) -> Array | None:
        return None if self._bounded else unweighted_entries(self.weights == 0, x, self.positive)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        if self.axis is not None:
            return None
        face, signs = free_face(z != 0), np.sign(z)
        is_pressed = bool((signs * (v - z)).any())
        return face.normal_to(np.where(z != 0, self.weights, 0) * signs) if is_pressed else face

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        self._check_shape(shape)
        if np.isinf(self.weights).any():
            return None
        sums = Slices(shape, self.axis).summation(self.weights)
        if self.positive:
            return [Kinks(sums, 0.0, math.inf, self.radius), *bounds(shape, 0.0, math.inf)]
        # A free entry's top would have nothing to hold it down.
        weighted = np.flatnonzero(per_entry(self.weights, shape))
        block = under_tops(identity(len(weighted)), sums[:, weighted], 0.0, math.inf, self.radius)
        return [block.composed(selection(weighted, math.prod(shape)))]


class GroupL1Ball(NormBall, HasSumRules, HasFace, HasPiecewiseForm):
    """The ball {x : Σ_G w_G‖x_G‖₂ ≤ radius}.

    Parameters
    ----------
    radius : float, default 1
        At least zero.
    groups : int, array_like or list of lists, optional
        As in `proxkit.penalties.GroupL1`.
    weights : float or array_like, default 1
        One weight, or one for each group. Zero leaves a group free, and infinity fixes it at zero.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    def __init__(
        self,
        radius: float = 1.0,
        groups: Any = None,
        *,
        weights: ArrayLike = 1.0,
        positive: bool = False,
    ) -> None:
        super().__init__(radius)
        self.weights = check_weight(weights, "weights", infinite=True)
        self._groups = groups if isinstance(groups, Groups | Axis) else Groups(groups, self.weights)
        self.groups = groups if isinstance(groups, Axis) else self._groups.given
        self.positive = check_flag(positive, "positive")
        self._takes_complex = not positive
        self._bounded = bool(np.all(self.weights)) and not self._groups.may_leave_out

    def _on_orthant(self) -> Penalty:
        return GroupL1Ball(self.radius, self._groups, weights=self.weights, positive=True)

    def _magnitude(self, u: Array) -> Array:
        return np.maximum(u, 0) if self.positive else u

    def _project(self, v: Array) -> Array:
        parts, v = self._groups.of(v.shape), self._magnitude(v)
        norms = parts.norms(v)
        kept = within_l1(norms[None], self.radius, parts.weights(self.weights))[0]
        return parts.resized(v, norms, kept)

    def _gauge(self, x: Array) -> float:
        if self.positive and not x.min() >= -1e-15 * x.max():
            return math.inf
        parts = self._groups.of(x.shape)
        return weighted_sum(parts.weights(self.weights), parts.norms(x))

    def _atom(self, u: Array) -> Array:
        parts, u = self._groups.of(u.shape), self._magnitude(u)
        if parts.padded:
            raise ValueError(f"{self!r} is unbounded, since its groups leave entries of x out")
        norms, wanted = parts.norms(u), np.zeros(parts.count)
        vertex_sizes = np.broadcast_to(_vertex_sizes(parts.weights(self.weights)), parts.count)
        best = np.argmax(norms * vertex_sizes)
        wanted[best] = vertex_sizes[best]
        return parts.resized(u, norms, wanted)

    def _support(self, u: Array) -> float:
        parts = self._groups.of(u.shape)
        dual = largest_ratio(parts.norms(self._magnitude(u)), parts.weights(self.weights))
        return dual if math.isinf(dual) else self.radius * dual

    def _free(self, x: Array) -> Array | None:
        parts = self._groups.of(x.shape)
        unweighted = np.broadcast_to(np.asarray(parts.weights(self.weights)) == 0, parts.count)
        if not unweighted.any():
            return None
        return unweighted_entries(parts.spread(unweighted), x, self.positive)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        parts = self._groups.of(z.shape)
        if (pressure := inner(v - z, z)) <= 0 or not self.radius:
            return free_face((z != 0) | (v == z))
        weights, norms = parts.weights(self.weights), parts.norms(z)
        face = parts.norms_face(z, weights, self._free(z))
        slopes = parts.resized(z, norms, np.where(norms > 0, weights, 0.0)).ravel()[face.entries]
        multiplier = pressure / self.radius / float(step)
        return replace(face.scaled(multiplier), flat_normal=slopes / norm(slopes))

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        parts = self._groups.of(shape)
        ball = group_norms(shape, parts.labels, parts.weights(self.weights), self.radius)
        return ball + bounds(shape, 0.0 if self.positive else -math.inf, math.inf)
