"""The ℓ1 norm, the squared ℓ2 norm, and the sum of the latter with ℓ1 or any other penalty."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double, inner
from proxkit._core.checks import (
    as_floating,
    check_broadcast,
    check_flag,
    check_number,
    check_real,
    check_weight,
)
from proxkit._core.dual import feasible_scalings
from proxkit._core.face import Face, HasFace, face_of
from proxkit._core.penalty import (
    HasSplitting,
    Penalty,
    Set,
    SplitTerms,
    Wrapper,
    absorbed,
    at_lambda,
    is_uniform,
    membership_slack,
    merged_pair,
    split_terms,
    unmerged,
)
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_form, squares
from proxkit._core.separable import SeparableForm, separable_form_in_box
from proxkit._core.slopes import HasSlopes
from proxkit._core.sum_rules import HasSumRules, absorbed_orthant, absorbed_ridge
from proxkit._core.term import offers, strong_convexity
from proxkit.penalties._ball import ProxBall
from proxkit.penalties._entrywise import in_box
from proxkit.sets._box import NonNegative
from proxkit.sets._l1 import L1Ball
from proxkit.sets._lp import L2Ball
from proxkit.sets._thresholding import (
    largest_ratio,
    ratios,
    soft_threshold,
    times,
    unweighted_entries,
    weighted_sum,
    with_sizes,
)


class _Elastic(Penalty, HasSlopes, HasSumRules):
    """Σ l1ᵢ|xᵢ| + Σ (l2ᵢ/2)|xᵢ|², on x ≥ 0 if `positive`."""

    convex = True
    _entrywise = True

    def __init__(self, l1: Weight, l2: Weight, positive: bool) -> None:
        self._l1, self._l2, self._positive = l1, l2, positive
        self._has_l2 = bool(l2.any() if isinstance(l2, np.ndarray) else l2)
        self._strong_convexity = float(l2.min()) if isinstance(l2, np.ndarray) else l2

    def _checked(self, x: ArrayLike, name: str) -> Array:
        x = as_floating(x, name)
        if type(self._l1) is not float or type(self._l2) is not float:
            check_broadcast(self._l1, x.shape, "the ℓ1 weight")
            check_broadcast(self._l2, x.shape, "the ℓ2 weight")
        if self._positive:
            check_real(x, "positive=True")
        return x

    def _magnitude(self, u: Array) -> Array:
        """Return |u|, or its positive part if x may not be negative."""
        return np.asarray(np.maximum(u, 0) if self._positive else np.abs(u))

    def __call__(self, x: ArrayLike) -> float:
        x = as_double(self._checked(x, "x"))
        if self._positive and (x < 0).any():
            return math.inf
        size = np.abs(x)
        value = weighted_sum(self._l1, size)
        return value + 0.5 * inner(size, self._l2 * size) if self._has_l2 else value

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return sign(v)·(|v| − step·l1)₊/(1 + step·l2), for g's ℓ1 and ridge weights l1 and l2."""
        v = self._checked(v, "v")
        step = check_number(step, "step", at_least=0)
        threshold = times(step, self._l1)
        x = np.maximum(v - threshold, 0) if self._positive else soft_threshold(v, threshold)
        return np.asarray(x / (1 + step * self._l2) if self._has_l2 else x, v.dtype)

    def conjugate(self, u: ArrayLike) -> float:
        """Return Σ (|uᵢ| − l1ᵢ)₊²/(2·l2ᵢ), which is infinite beyond l1ᵢ where l2ᵢ = 0."""
        u = self._checked(u, "u")
        return self._conjugate(self._magnitude(as_double(u)), membership_slack(u))

    def _conjugate(self, magnitude: Array, slack: float) -> float:
        beyond = np.maximum(magnitude - self._l1, 0)
        curved = np.asarray(self._l2) > 0
        if (~curved & (beyond > slack * self._l1)).any():
            return math.inf
        return 0.5 * float((beyond**2 / np.where(curved, self._l2, np.inf)).sum())

    def _zero_level(self, u: Array) -> float:
        return largest_ratio(self._magnitude(self._checked(u, "u")), self._l1)

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        magnitude = self._magnitude(u)
        ratio = largest_ratio(magnitude, self._l1)
        candidates = [] if math.isinf(ratio) else [(1 / max(1.0, ratio), 0.0)]
        if self._has_l2 and ratio > 1:
            # Only the entries without curvature need the dual point scaled.
            flat = largest_ratio(np.where(np.asarray(self._l2) > 0, 0, magnitude), self._l1)
            if not math.isinf(flat):
                scale = 1 / max(1.0, flat)
                candidates.append((scale, self._conjugate(scale * magnitude, 1e-14)))
        return candidates

    def _free(self, x: Array) -> Array | None:
        free = (self._l1 == 0) & (self._l2 == 0)
        return None if free is False else unweighted_entries(free, x, self._positive)

    def _sparsity(self, shape: Shape) -> SeparableForm:
        check_broadcast(self._l1, shape, "the ℓ1 weight")
        check_broadcast(self._l2, shape, "the ℓ2 weight")
        return SeparableForm(self._l1, self._l2, self._positive)

    def _merged(self, other: Penalty) -> Penalty | None:
        if isinstance(other, _Elastic):
            positive = self._positive or other._positive
            l1, l2 = self._l1 + other._l1, self._l2 + other._l2
            return (
                ElasticNet(l1, l2, positive=positive) if np.any(l2) else L1(l1, positive=positive)
            )
        if (boxed := in_box(self, other)) is not None or not self._has_l2:
            return boxed
        if not np.any(self._l1) and not self._positive:
            return with_ridge(other, self._l2)
        sparse = L1(self._l1, positive=self._positive)
        inside = absorbed(other, sparse if np.any(self._l1) else NonNegative())
        return None if inside is None else with_ridge(inside, self._l2)

    def _with_ridge(self, l2: Weight) -> Penalty:
        return ElasticNet(self._l1, self._l2 + l2, positive=self._positive)

    def _on_orthant(self) -> Penalty:
        if self._has_l2:
            return ElasticNet(self._l1, self._l2, positive=True)
        return L1(self._l1, positive=True)

    def _is_uniform(self) -> bool:
        return isinstance(self._l1, float) and isinstance(self._l2, float)

    def _slope_range(self) -> tuple[Weight, Weight]:
        steepest = np.where(np.asarray(self._l2) > 0, math.inf, self._l1)
        return -math.inf if self._positive else -steepest, steepest

    def _maximiser(self, u: Array) -> Array:
        return with_sizes(u, ratios(np.maximum(self._magnitude(u) - self._l1, 0), self._l2))


class L1(_Elastic):
    """The weighted ℓ1 norm, g(x) = Σ wᵢ|xᵢ|.

    Parameters
    ----------
    weight : float or array_like, default 1
        Non-negative weights that broadcast to x. Zero leaves an entry free, and infinity fixes it
        at zero.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    def __init__(self, weight: ArrayLike = 1.0, *, positive: bool = False) -> None:
        self.weight = check_weight(weight, "weight", infinite=True)
        self.positive = check_flag(positive, "positive")
        super().__init__(self.weight, 0.0, self.positive)

    def dual_norm(self, u: ArrayLike) -> float:
        """Return max |uᵢ|/wᵢ, or max (uᵢ)₊/wᵢ if `positive`."""
        return self._zero_level(as_double(as_floating(u, "u")))

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}."""
        return L1Ball(radius, weights=self.weight, positive=self.positive)

    def _scaled(self, factor: float) -> Penalty:
        return L1(times(factor, self.weight), positive=self.positive)


class PositiveLinear(L1):
    """The linear cost g(x) = Σ wᵢxᵢ on x ≥ 0, which is ``L1(weight, positive=True)``.

    Parameters
    ----------
    weight : float or array_like, default 1
        As in `L1`.
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(weight, positive=True)


class ElasticNet(_Elastic):
    """The elastic net, g(x) = l1·‖x‖₁ + (l2/2)·‖x‖².

    Parameters
    ----------
    l1, l2 : float or array_like, default 1
        Non-negative weights that broadcast to x. An infinite `l1` fixes its entry at zero.
    positive : bool, default False
        Whether to add the constraint x ≥ 0.
    """

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0, *, positive: bool = False) -> None:
        self.l1 = check_weight(l1, "l1", infinite=True)
        self.l2 = check_weight(l2, "l2")
        self.positive = check_flag(positive, "positive")
        super().__init__(self.l1, self.l2, self.positive)

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}."""
        if not self._has_l2:
            return L1Ball(radius, weights=self.l1, positive=self.positive)
        return ProxBall(self, radius, bounded=False)

    def _scaled(self, factor: float) -> Penalty:
        return ElasticNet(times(factor, self.l1), factor * self.l2, positive=self.positive)


class SquaredL2(_Elastic):
    """The ridge penalty, g(x) = (w/2)·‖x‖².

    Parameters
    ----------
    weight : float or array_like, default 1
        Non-negative weights that broadcast to x.
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = check_weight(weight, "weight")
        super().__init__(0.0, self.weight, False)

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}."""
        if isinstance(self.weight, float) and self.weight:
            return L2Ball(math.sqrt(2 * check_number(radius, "radius", at_least=0) / self.weight))
        return ProxBall(self, radius, bounded=False)

    def _scaled(self, factor: float) -> Penalty:
        return SquaredL2(factor * self.weight)


class Zero(_Elastic):
    """No penalty, g(x) = 0."""

    def __init__(self) -> None:
        super().__init__(0.0, 0.0, False)

    def _scaled(self, factor: float) -> Penalty:
        return self

    def _merged(self, other: Penalty) -> Penalty:
        return other


class WithRidge(Wrapper, HasSplitting, HasSlopes, HasSumRules, HasFace, HasPiecewiseForm):
    """g(x) + (l2/2)·‖x‖², whose prox is g's at a scaled point and whose conjugate is finite."""

    def __init__(self, g: Penalty, l2: Weight) -> None:
        super().__init__(g)
        self.l2, self._indicator = l2, False
        self._strong_convexity = strong_convexity(g) + float(np.min(l2)) if g.convex else 0.0

    def __repr__(self) -> str:
        weight = repr(self.l2) if isinstance(self.l2, float) else "..."
        return f"{self.g!r} + SquaredL2(weight={weight})"

    def __call__(self, x: ArrayLike) -> float:
        value, wide = self.g(x), as_double(as_floating(x, "x"))
        return value + 0.5 * inner(wide, self.l2 * wide)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        damping = 1 + check_number(step, "step", at_least=0) * float(self.l2)
        return self.g.prox(as_floating(v, "v") / damping, step / damping)

    def _maximiser(self, u: Array) -> Array:
        return self.g.prox(u / self.l2, 1 / float(self.l2))

    def _slope_range(self) -> tuple[Weight, Weight] | None:
        return (-math.inf, math.inf) if self._entrywise and self.convex else None

    def conjugate(self, u: ArrayLike) -> float:
        if not self._offers("conjugate"):
            self._lacks("conjugate")
        u = as_double(as_floating(u, "u"))
        x = self._maximiser(u)
        value = self(x)
        return inner(u, x) - value if value < math.inf else math.inf

    def _offers(self, method: str) -> bool:
        if method == "conjugate":
            return self.convex and not self._iterative
        return method == "prox"

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        if not self._offers("conjugate"):
            return []
        # Adding to g lowers its conjugate, so g's own bounds hold; they are better for a tiny l2.
        return [(1.0, self.conjugate(u)), *(c for c in feasible_scalings(self.g, u) if c[0] < 1)]

    def _split_terms(self, shape: Shape) -> SplitTerms:
        if not self._iterative:
            return [(self, None)]
        return [(SquaredL2(self.l2), None), *split_terms(self.g, shape)]

    def _inner_point(self, x: Array) -> Array | None:
        return None  # The ridge leaves no entry free.

    def _around(self, g: Penalty) -> Penalty:
        return with_ridge(g, self.l2) or self

    def _scaled(self, factor: float) -> Penalty:
        return with_ridge(factor * self.g, factor * self.l2) or self

    def _at_level(self, lam: float) -> Penalty:
        return with_ridge(at_lambda(self.g, lam), lam * self.l2) or self

    def _on_orthant(self) -> Penalty | None:
        positive = absorbed_orthant(self.g)
        return None if positive is None else self._around(positive)

    def _with_ridge(self, l2: Weight) -> Penalty | None:
        return with_ridge(self.g, self.l2 + l2)

    def _is_uniform(self) -> bool:
        return is_uniform(self.g)

    def _sparsity(self, shape: Shape) -> SeparableForm | None:
        form = separable_form_in_box(self.g, shape)
        return None if form is None else replace(form, l2=form.l2 + self.l2)

    def _unmerged(self) -> list[Penalty]:
        return [*unmerged(self.g), SquaredL2(self.l2)]

    def _merged(self, other: Penalty) -> Penalty | None:
        inside = merged_pair(self.g, other)
        return None if inside is None else with_ridge(inside, self.l2)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        if not isinstance(self.l2, float):
            return None
        damping = 1 + step * self.l2
        face = face_of(self.g, v / damping, z, step / damping)
        return None if face is None else face.with_ridge(self.l2)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        form = piecewise_form(self.g, shape)
        return None if form is None else [*form, squares(shape, self.l2)]


def with_ridge(g: Penalty, l2: Weight) -> Penalty | None:
    """Return g + SquaredL2(l2) as one term, if it has an exact prox."""
    if not np.any(l2):
        return g
    if (own := absorbed_ridge(g, l2)) is not None:
        return own
    return WithRidge(g, l2) if isinstance(l2, float) and offers(g, "prox") else None
