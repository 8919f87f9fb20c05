"""The base classes of g, and the scaling and adding of penalties."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, as_double, epsilon, inner, norm
from proxkit._core.checks import as_floating, check_number
from proxkit._core.sparsity import Sparsity
from proxkit._core.term import Term, optional


class Penalty(Term, ABC):
    """A term g with a cheap proximal operator.

    A subclass writes `__call__` and `prox`. It counts as nonconvex until it sets
    ``convex = True``, and then gets a duality gap by offering `conjugate` or `dual_norm`.
    ``c * g`` scales a penalty and ``g1 + g2`` adds two.
    """

    _entrywise: bool = False
    """Whether g is a sum of functions of one entry each."""

    _sign_invariant: bool = False
    """Whether g is unchanged when any one entry changes sign."""

    _indicator: bool = False
    """Whether g is worth 0 or infinity, as a set is even when it is shifted or composed."""

    _strong_convexity: float = 0.0
    """An m for which g − (m/2)‖x‖² is convex."""

    _iterative: bool = False
    """Whether the prox is found only to a tolerance, so that no bound may be read from it."""

    @abstractmethod
    def __call__(self, x: ArrayLike) -> float:
        """Return g(x), which is infinite outside the domain."""

    @abstractmethod
    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return argmin_x ½‖x − v‖² + step·g(x)."""

    @optional
    def conjugate(self, u: ArrayLike) -> float:
        """Return g*(u) = sup_x ⟨u, x⟩ − g(x)."""
        self._lacks("conjugate")

    @optional
    def dual_norm(self, u: ArrayLike) -> float:
        """Return sup {⟨u, x⟩ : g(x) ≤ 1}, for a norm g."""
        self._lacks("dual_norm")

    @optional
    def ball(self, radius: float) -> "Set":
        """Return the set {x : g(x) ≤ radius}."""
        self._lacks("ball")

    def __mul__(self, factor: float) -> "Penalty":
        if isinstance(factor, Term):
            return NotImplemented
        return self._scaled(check_number(factor, "a penalty's factor", at_least=0))

    def __rmul__(self, factor: float) -> "Penalty":
        return self.__mul__(factor)

    def __add__(self, other: "Penalty") -> "Penalty":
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

    def _summands(self) -> tuple["Penalty", ...]:
        return (self,)

    def _pieces(self, shape: Shape) -> "Pieces":
        """Write g as Σ h(Kx) with an exact prox for each h where it can; None is the identity."""
        return [(self, None)]

    def _merged(self, other: "Penalty") -> "Penalty | None":
        """Return self + other as one term with an exact prox, if a rule gives one."""
        return None

    def _scaled(self, factor: float) -> "Penalty":
        return ScaledPenalty(factor, self)

    def _at_level(self, level: float) -> "Penalty":
        """Return the penalty at a point of a path. MCP and SCAD vary their weight instead."""
        return self._scaled(level)

    def _zero_level(self, u: Array) -> float | None:
        """Return the least level at which u is a subgradient at zero, or None if unknown.

        Entries that `_free` marks are zero in u.
        """
        return self.dual_norm(u) if self._offers("dual_norm") else None

    def _free(self, x: Array) -> Array | None:
        """Mark the entries near x along which g is flat without end, so a dual point must vanish.

        These are unpenalised entries, and those strictly inside a bound that is open on one side.
        """
        return None

    def _dual_candidates(self, u: Array) -> list[tuple[float, float]]:
        """Return pairs (s, g*(s·u)) with 0 ≤ s ≤ 1 that are worth trying in a duality gap."""
        if self._offers("dual_norm"):
            # Scaling to zero would give a bound that never improves.
            size = self.dual_norm(u)
            return [(1 / max(1.0, size), 0.0)] if size < math.inf else []
        return _nearest_finite(self.conjugate, u) if self._offers("conjugate") else []

    def _on_orthant(self) -> "Penalty | None":
        """Return the penalty with the constraint x ≥ 0, if it has an option for that."""
        return None

    def _with_ridge(self, l2: float | Array) -> "Penalty | None":
        """Return the penalty plus Σ (l2ᵢ/2)|xᵢ|², if it has a way of its own to hold that."""
        return None

    def _is_uniform(self) -> bool:
        """Say whether g is a sum of one and the same function of every entry."""
        return False

    def _slope_range(self) -> tuple[float | Array, float | Array] | None:
        """Return the least and greatest slope of a convex entrywise g that has `_maximiser`."""
        return None

    def _maximiser(self, u: Array) -> Array:
        """Return argmax ⟨u, x⟩ − g(x) for an entrywise g, infinite where nothing attains it."""
        self._lacks("_maximiser")

    def _sparsity(self, shape: Shape) -> Sparsity | None:
        """Describe the penalty for coordinate methods, if it has that form."""
        return None


# The second of each pair is an `Operator`, which this layer cannot name.
Pieces: TypeAlias = list[tuple[Penalty, Any]]


def merged_pair(first: Penalty, second: Penalty) -> Penalty | None:
    """Return the sum as one term with an exact prox, if either knows a rule for it."""
    return first._merged(second) or second._merged(first)


def _nearest_finite(conjugate: Callable[[Array], float], u: Array) -> list[tuple[float, float]]:
    """Find a scale 1 − 2⁻ᵏ at which the conjugate is finite, within twice the least shrinkage."""
    if (value := conjugate(u)) < math.inf:
        return [(1.0, value)]
    if not (value := conjugate(0.5 * u)) < math.inf:
        return []
    inside, outside = 1, 53
    while outside - inside > 1:
        middle = (inside + outside) // 2
        if (trial := conjugate((1 - 0.5**middle) * u)) < math.inf:
            inside, value = middle, trial
        else:
            outside = middle
    return [(1 - 0.5**inside, value)]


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


class ScaledPenalty(Penalty):
    """factor·g(x). A factor of zero leaves only the constraint that x is in g's domain."""

    def __init__(self, factor: float, g: Penalty) -> None:
        self.factor = factor
        self.g = g
        self.convex = g.convex
        self._shape, self._entrywise, self._iterative = g._shape, g._entrywise, g._iterative
        self._sign_invariant, self._indicator = g._sign_invariant, g._indicator
        self._strong_convexity = factor * g._strong_convexity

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

    def _pieces(self, shape: Shape) -> Pieces:
        return [(h._scaled(self.factor), K) for h, K in self.g._pieces(shape)]

    def _scaled(self, factor: float) -> Penalty:
        return ScaledPenalty(factor * self.factor, self.g)

    def _at_level(self, level: float) -> Penalty:
        return self.g._at_level(level)._scaled(self.factor)

    def _zero_level(self, u: Array) -> float | None:
        return self.g._zero_level(u / self.factor) if self.factor else None

    def _free(self, x: Array) -> Array | None:
        return self.g._free(x)

    def _dual_candidates(self, u: Array) -> list[tuple[float, float]]:
        if not self.factor:
            return []
        return [(s, self.factor * value) for s, value in self.g._dual_candidates(u / self.factor)]

    def _merged(self, other: Penalty) -> Penalty | None:
        constrained = merged_pair(self.g, other) if isinstance(other, Set) else None
        return None if constrained is None else constrained._scaled(self.factor)

    def _slope_range(self) -> tuple[float | Array, float | Array] | None:
        slopes = self.g._slope_range() if self.factor else None
        return None if slopes is None else (self.factor * slopes[0], self.factor * slopes[1])

    def _is_uniform(self) -> bool:
        return self.g._is_uniform()

    def _maximiser(self, u: Array) -> Array:
        return self.g._maximiser(u / self.factor)

    def _sparsity(self, shape: Shape) -> Sparsity | None:
        form, c = self.g._sparsity(shape), self.factor
        if form is None or not c:
            return None
        if form.concave:
            return replace(form, factor=c * form.factor, l2=c * form.l2)
        return replace(form, l1=c * form.l1, l2=c * form.l2, group_weight=c * form.group_weight)


class PenaltySum(Penalty):
    """A sum of penalties with no exact prox, which splitting methods take apart."""

    def __init__(self, *terms: Penalty) -> None:
        self.terms = terms
        self.convex = all(term.convex for term in terms)
        self._iterative = any(term._iterative for term in terms)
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

    def _pieces(self, shape: Shape) -> Pieces:
        return [piece for term in self.terms for piece in term._pieces(shape)]

    def _scaled(self, factor: float) -> Penalty:
        return PenaltySum(*(term._scaled(factor) for term in self.terms))

    def _at_level(self, level: float) -> Penalty:
        return PenaltySum(*(term._at_level(level) for term in self.terms))
