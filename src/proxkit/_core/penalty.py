"""The base classes of g, and the scaling and adding of penalties."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double, epsilon, inner, norm
from proxkit._core.checks import as_floating, check_number
from proxkit._core.dual import DualDomain
from proxkit._core.face import Face, HasFace, face_of
from proxkit._core.operator import Operator
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_form, piecewise_sum
from proxkit._core.separable import Separability, SeparableForm, separable_form_in_box
from proxkit._core.slopes import HasSlopes, maximiser, slope_range
from proxkit._core.term import Term, optional, suggested_shape


class Penalty(DualDomain, Separability, ABC):
    """A term g with a cheap proximal operator.

    A subclass writes `__call__` and `prox`. It counts as nonconvex until it sets
    ``convex = True``, and then gets a duality gap by offering `conjugate` or `dual_norm`.
    ``c * g`` scales a penalty and ``g1 + g2`` adds two.
    """

    _entrywise: bool = False
    _sign_invariant: bool = False
    _indicator: bool = False
    _iterative: bool = False
    _has_value: bool = True

    @abstractmethod
    def __call__(self, x: ArrayLike) -> float:
        """Return g(x), which is infinite outside the domain."""

    @abstractmethod
    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return argmin_x ½‖x − v‖² + step·g(x)."""

    @optional
    def ball(self, radius: float) -> Set:
        """Return the set {x : g(x) ≤ radius}."""
        self._lacks("ball")

    def __mul__(self, factor: float) -> Penalty:
        if isinstance(factor, Term):
            return NotImplemented
        return self._scaled(check_number(factor, "a penalty's factor", at_least=0))

    def __rmul__(self, factor: float) -> Penalty:
        return self.__mul__(factor)

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, Penalty):
            return NotImplemented
        terms = list(self._summands())
        for new in other._summands():
            for position, old in enumerate(terms):
                merged = merged_pair(old, new)
                if merged is not None:
                    terms[position] = merged
                    break
            else:
                terms.append(new)
        return terms[0] if len(terms) == 1 else PenaltySum(*terms)

    def _summands(self) -> tuple[Penalty, ...]:
        return (self,)

    def _unmerged(self) -> list[Penalty]:
        return [self]

    def _merged(self, other: Penalty) -> Penalty | None:
        return None

    def _scaled(self, factor: float) -> Penalty:
        return ScaledPenalty(factor, self)

    def _at_level(self, lam: float) -> Penalty:
        return self._scaled(lam)

    def _is_uniform(self) -> bool:
        return False


def is_entrywise(g: Penalty) -> bool:
    """Say whether g is a sum of functions of one entry each."""
    return g._entrywise


def is_uniform(g: Penalty) -> bool:
    """Say whether g is a sum of one and the same function of every entry."""
    return g._is_uniform()


def is_sign_invariant(g: Penalty) -> bool:
    """Say whether g is unchanged when any one entry changes sign."""
    return g._sign_invariant


def is_indicator(g: Penalty) -> bool:
    """Say whether g is worth 0 or infinity, as a set is even when it is shifted or composed."""
    return g._indicator


def has_iterative_prox(g: Penalty) -> bool:
    """Say whether the prox is found only to a tolerance, so that no bound may be read from it."""
    return g._iterative


def has_value(g: Penalty) -> bool:
    """Say whether g is a function at all. A denoiser has only a prox."""
    return g._has_value


def at_lambda(g: Penalty, lam: float) -> Penalty:
    """Return g at a point of a path: λ·g, except that MCP and SCAD vary their weight."""
    return g._at_level(lam)


def summands(g: Penalty) -> tuple[Penalty, ...]:
    """Return the terms of a sum, or g alone."""
    return g._summands()


def unmerged(g: Penalty) -> list[Penalty]:
    """Return terms whose sum is g, among which every `Box` that was added to it stands alone."""
    return g._unmerged()


def absorbed(g: Penalty, other: Penalty) -> Penalty | None:
    """Return g + other as one term with an exact prox, if one of g's own rules gives it."""
    return g._merged(other)


def merged_pair(first: Penalty, second: Penalty) -> Penalty | None:
    """Return the sum as one term with an exact prox, if either knows a rule for it."""
    return absorbed(first, second) or absorbed(second, first)


SplitTerms: TypeAlias = list[tuple[Penalty, Operator | None]]


class HasSplitting(ABC):
    """The capability that lets splitting methods take apart a g without an exact prox."""

    @abstractmethod
    def _split_terms(self, shape: Shape) -> SplitTerms: ...


def split_terms(g: Penalty, shape: Shape) -> SplitTerms:
    """Write g as Σ h(Kx), with an exact prox for each h where it can. None is the identity."""
    return g._split_terms(shape) if isinstance(g, HasSplitting) else [(g, None)]


class Set(Penalty):
    """A constraint: a penalty worth 0 inside the set and infinity outside.

    A subclass writes `project`. A bounded convex set that also offers `lmo` gets a duality gap
    and works with Frank-Wolfe.
    """

    _indicator = True

    @abstractmethod
    def project(self, v: ArrayLike) -> Array:
        """Return the point of the set that is nearest to v."""

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the set, to within the rounding of its dtype."""
        x = as_floating(x, "x")
        return norm(self.project(x) - x) <= membership_slack(x) * norm(x)

    @optional
    def lmo(self, direction: ArrayLike) -> Array:
        """Return argmin ⟨direction, x⟩ over the set."""
        self._lacks("lmo")

    def __call__(self, x: ArrayLike) -> float:
        return 0.0 if self.contains(x) else math.inf

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return the projection of v, whatever the step."""
        return self.project(v)

    def conjugate(self, u: ArrayLike) -> float:
        """Return the support function, sup ⟨u, x⟩ over the set."""
        if not self._offers("lmo"):
            self._lacks("conjugate")
        u = as_double(as_floating(u, "u"))
        return inner(u, np.asarray(self.lmo(-u)))

    def _offers(self, method: str) -> bool:
        if method == "conjugate" and type(self).conjugate is Set.conjugate:
            return self._offers("lmo")
        return super()._offers(method)

    def _scaled(self, factor: float) -> Penalty:
        return self


def membership_slack(x: Array) -> float:
    """Return the relative distance from a set that still counts as inside it."""
    return max(1e-12, 16 * epsilon(x.dtype))


class Wrapper(Penalty):
    """A penalty made from one other, `g`. It passes on g's traits, scaling and dual domain.

    A subclass says how to wrap another penalty, and how a point and a dual point reach g; None
    means that they do not. It overrides the traits that it changes. Any further capability is lost
    unless the subclass declares it, so that a new one never passes through a wrapper by mistake.
    """

    def __init__(self, g: Penalty) -> None:
        self.g, self.convex, self._shape, self._iterative = g, g.convex, g._shape, g._iterative
        self._entrywise, self._sign_invariant = g._entrywise, g._sign_invariant
        self._has_value = g._has_value
        self._indicator, self._strong_convexity = g._indicator, g._strong_convexity

    @abstractmethod
    def _around(self, g: Penalty) -> Penalty:
        """Return the same wrapping of another penalty."""

    def _inner_point(self, x: Array) -> Array | None:
        return x

    def _inner_dual(self, u: Array) -> Array | None:
        return u

    def _offers(self, method: str) -> bool:
        return super()._offers(method) and self.g._offers(method)

    def _scaled(self, factor: float) -> Penalty:
        return self._around(self.g._scaled(factor))

    def _at_level(self, lam: float) -> Penalty:
        return self._around(self.g._at_level(lam))

    def _free(self, x: Array) -> Array | None:
        point = self._inner_point(x)
        return None if point is None else self.g._free(point)

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        dual = self._inner_dual(u)
        return [] if dual is None else self.g._feasible_scalings(dual)

    def _zero_level(self, u: Array) -> float | None:
        dual = self._inner_dual(u)
        return None if dual is None else self.g._zero_level(dual)

    def _suggested_shape(self) -> Shape | None:
        return suggested_shape(self.g)


class ScaledPenalty(Wrapper, HasSplitting, HasSlopes, HasFace, HasPiecewiseForm):
    """factor·g(x). A factor of zero leaves only the constraint that x is in g's domain."""

    def __init__(self, factor: float, g: Penalty) -> None:
        self.factor = factor
        super().__init__(g)
        self._strong_convexity *= factor

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.g!r}"

    def __call__(self, x: ArrayLike) -> float:
        value = self.g(x)
        return value if math.isinf(value) else self.factor * value

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        return self.g.prox(v, self.factor * step)

    def conjugate(self, u: ArrayLike) -> float:
        if not self.factor:
            self._lacks("conjugate")
        return self.factor * self.g.conjugate(as_floating(u, "u") / self.factor)

    def dual_norm(self, u: ArrayLike) -> float:
        if not self.factor:
            self._lacks("dual_norm")
        return self.g.dual_norm(u) / self.factor

    def ball(self, radius: float) -> Set:
        if not self.factor:
            self._lacks("ball")
        return self.g.ball(check_number(radius, "radius", at_least=0) / self.factor)

    def _offers(self, method: str) -> bool:
        return self.g._offers(method) and (self.factor > 0 or method == "prox")

    def _split_terms(self, shape: Shape) -> SplitTerms:
        return [(h._scaled(self.factor), K) for h, K in split_terms(self.g, shape)]

    def _scaled(self, factor: float) -> Penalty:
        return ScaledPenalty(factor * self.factor, self.g)

    def _around(self, g: Penalty) -> Penalty:
        return g._scaled(self.factor)

    def _inner_dual(self, u: Array) -> Array | None:
        return u / self.factor if self.factor else None

    def _feasible_scalings(self, u: Array) -> list[tuple[float, float]]:
        return [(s, self.factor * value) for s, value in super()._feasible_scalings(u)]

    def _unmerged(self) -> list[Penalty]:
        return [self._around(term) for term in unmerged(self.g)]

    def _merged(self, other: Penalty) -> Penalty | None:
        constrained = merged_pair(self.g, other) if isinstance(other, Set) else None
        return None if constrained is None else constrained._scaled(self.factor)

    def _slope_range(self) -> tuple[Weight, Weight] | None:
        slopes = slope_range(self.g) if self.factor else None
        return None if slopes is None else (self.factor * slopes[0], self.factor * slopes[1])

    def _is_uniform(self) -> bool:
        return self.g._is_uniform()

    def _maximiser(self, u: Array) -> Array:
        return maximiser(self.g, u / self.factor)

    def _sparsity(self, shape: Shape) -> SeparableForm | None:
        form, c = separable_form_in_box(self.g, shape), self.factor
        if form is None or not c:
            return None
        if form.concave:
            return replace(form, factor=c * form.factor, l2=c * form.l2)
        return replace(form, l1=c * form.l1, l2=c * form.l2, group_weight=c * form.group_weight)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        face = face_of(self.g, v, z, self.factor * step) if self.factor else None
        return None if face is None else face.scaled(self.factor)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        form = piecewise_form(self.g, shape) if self.factor else None
        return None if form is None else [block.scaled(self.factor) for block in form]


class PenaltySum(Penalty, HasSplitting, HasPiecewiseForm):
    """A sum of penalties with no exact prox, which splitting methods take apart."""

    def __init__(self, *terms: Penalty) -> None:
        self.terms = terms
        self.convex = all(term.convex for term in terms)
        self._iterative = any(term._iterative for term in terms)
        self._has_value = all(term._has_value for term in terms)
        self._shape = next((term._shape for term in terms if term._shape is not None), None)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def __call__(self, x: ArrayLike) -> float:
        return sum(term(x) for term in self.terms)

    @optional
    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        raise NotImplementedError(
            f"{self!r} has no exact prox; minimize() solves such sums by a splitting method"
        )

    def _summands(self) -> tuple[Penalty, ...]:
        return self.terms

    def _unmerged(self) -> list[Penalty]:
        return [part for term in self.terms for part in unmerged(term)]

    def _split_terms(self, shape: Shape) -> SplitTerms:
        return [piece for term in self.terms for piece in split_terms(term, shape)]

    def _scaled(self, factor: float) -> Penalty:
        return PenaltySum(*(term._scaled(factor) for term in self.terms))

    def _at_level(self, lam: float) -> Penalty:
        return PenaltySum(*(term._at_level(lam) for term in self.terms))

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return piecewise_sum(self.terms, shape)

    def _suggested_shape(self) -> Shape | None:
        shapes = [shape for term in self.terms if (shape := suggested_shape(term)) is not None]
        return max(shapes, key=lambda shape: (len(shape), math.prod(shape)), default=None)
