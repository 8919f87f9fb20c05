"""A penalty taken apart into terms h(Kx), each with an exact prox."""

import math

import numpy as np

from proxkit._core.arrays import Array, Shape, norm
from proxkit._core.lazy import lazy
from proxkit._core.operator import Operator
from proxkit._core.penalty import Penalty, SplitTerms, split_terms
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.operators import Slice
from proxkit.penalties import Separable
from proxkit.penalties.variation._recognition import as_variation
from proxkit.solvers.splitting._terms import SplitTerm
from proxkit.solvers.splitting._variation import VariationTerm

# A prox with so long a step lands where the term is least. No curvature is known yet to measure it
# by, so it is far beyond any data's units.
_ENDLESS_STEP = 1e50


class Split:
    """g(x) = Σ hᵢ(Kᵢx)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        parts = split_terms(problem.g, problem.shape)
        self.terms = [_term(h, K, problem) for h, K in _with_slices_joined(parts, problem.shape)]
        self.variations = [term for term in self.terms if isinstance(term, VariationTerm)]

    @property
    def is_whole(self) -> bool:
        """Whether g is one term with an exact prox, which needs no splitting."""
        return len(self.terms) == 1 and self.terms[0].K is None

    @property
    def is_constrained(self) -> bool:
        return any(term.is_constrained for term in self.terms)

    @property
    def infimum(self) -> float:
        return sum(term.infimum for term in self.terms)

    @lazy
    def primal_term(self) -> SplitTerm | None:
        """The term whose prox gives the reported x: a constraint on x itself, if there is one."""
        direct = [term for term in self.terms if term.K is None]
        return next((term for term in direct if term.is_constrained), next(iter(direct), None))

    def refusal(self) -> str | None:
        """Say why no splitting method can take g."""
        for term in self.terms:
            if not offers(term.h, "prox"):
                return f"{term.h!r} has no prox()"
            if not term.h.convex:
                return f"splitting needs convex terms, and {term.h!r} does not set convex = True"
        return None

    def rise_from_zero(self, x: Array) -> float:
        """Return how much the terms that are finite at x rise from zero to there."""
        zero = np.zeros_like(x)
        rises = (abs(t.h(t.forward(x)) - t.h(t.forward(zero))) for t in self.terms)
        return sum(rise for rise in rises if math.isfinite(rise))

    def distance_to_constraints(self, x: Array) -> float:
        """Return a lower bound, in x's units, on the distance to the furthest constraint."""
        images = ((term, term.forward(x)) for term in self.terms if term.is_constrained)
        distances = (norm(term.prox(z, 0.0) - z) / term.operator_norm for term, z in images)
        return max(distances, default=0.0)

    def distance_to_minimisers(self, x: Array) -> float:
        """Do the same for the points at which each term is least."""
        images = ((term, term.forward(x)) for term in self.terms if term.infimum > -math.inf)
        distances = (
            norm(term.prox(z, _ENDLESS_STEP) - z) / term.operator_norm for term, z in images
        )
        return max(filter(math.isfinite, distances), default=0.0)


def _with_slices_joined(parts: SplitTerms, shape: Shape) -> SplitTerms:
    """Make one term on x itself of those on slices that tile x. Only then is there a gap."""
    sliced = [(K.index, h) for h, K in parts if isinstance(K, Slice) and K.input_shape == shape]
    if len(sliced) < 2 or not all(h.convex and offers(h, "prox") for _, h in sliced):
        return parts
    counts = np.zeros(shape, np.int32)
    for index, _ in sliced:
        counts[index] += 1
    covered = sum(K.shape[0] for _, K in parts if isinstance(K, Slice))
    if covered != counts.size or not (counts == 1).all():
        return parts
    return [(Separable(sliced), None), *((h, K) for h, K in parts if not isinstance(K, Slice))]


def _term(h: Penalty, K: Operator | None, problem: Problem) -> SplitTerm:
    form = as_variation(h, K, problem.shape, problem.dtype.kind == "c")
    return SplitTerm(h, K, problem) if form is None else VariationTerm(h, K, problem, form)
