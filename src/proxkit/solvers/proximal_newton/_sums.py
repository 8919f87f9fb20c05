"""Newton's method on the augmented Lagrangian, for g(x) = Σ hᵢ(Kᵢx).

With multipliers yᵢ and steps tᵢ, each round minimises f(x) plus the Moreau envelopes of the hᵢ at
vᵢ = Kᵢx + tᵢyᵢ. That function has the gradient ∇f + Σ Kᵢᵀ(vᵢ − prox(vᵢ))/tᵢ, whose summands are the
next multipliers, and the Hessian ∇²f + Σ Kᵢᵀ(I − Jᵢ)Kᵢ/tᵢ for the proxes' Jacobians Jᵢ.
"""

import math
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape, inner, norm
from proxkit._core.linalg import as_dense, cholesky, cholesky_solve
from proxkit._core.linear_map import entries_of, product
from proxkit._core.loss import Point, is_quadratic, lower_bound_of
from proxkit._core.operator import Operator
from proxkit._core.penalty import Penalty, split_terms
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.solvers._base import Iterate, Iterates
from proxkit.solvers._second_order import (
    MOST_CANCELLED,
    gap_certificate_of_sum,
    made_feasible,
    overflow,
)
from proxkit.solvers._steps import require_gradient
from proxkit.solvers.proximal_newton._bounds import Subgradient, balanced_bound
from proxkit.solvers.proximal_newton._models import Models
from proxkit.solvers.proximal_newton._prox import PROX_ROUNDING, FlatTerm
from proxkit.solvers.proximal_newton._search import line_minimum

_MAX_NEWTON_STEPS = 40
# A round ends when Newton's decrement is this share of the squared change in the multipliers.
_INEXACTNESS = 0.01
# A term's step is cut when its residual has not fallen to this share of the last round's.
_EXPECTED_FALL = 0.05
# It is cut by a factor in this range, the less the more Newton steps the round took, and only if
# the term has this share of the largest change in the multipliers.
_GROWTH_RANGE, _LEADING = (3.0, 10.0), 0.3
# Within that range, the factor is this over the square of the count of Newton steps.
_GROWTH = 100
# A residual within this share of ‖v‖ is rounding.
_SETTLED = 16 * EPS
# The proximal term on x, as a share of each entry's curvature.
_FIRST_ANCHOR, _LAST_ANCHOR = 1e-4, 1e-14
# In any units, a prox with so long a step lands where h is least.
_ENDLESS_STEP = 1e100


class Term:
    """One h(Kx) on flat vectors, with its multiplier and step."""

    def __init__(self, h: Penalty, K: Operator | None, problem: Problem) -> None:
        self.K = None if K is None else _dense(K, problem)
        self.h = FlatTerm(h, image_shape(K, problem.shape))
        self.matrix = np.eye(math.prod(problem.shape)) if self.K is None else self.K
        self.squares = np.einsum("ij,ij->j", self.matrix, self.matrix)
        self.y, self.step, self.residual = np.zeros(len(self.matrix)), math.inf, math.inf

    def image(self, x: Array) -> Array:
        return x if self.K is None else np.asarray(self.K @ x)

    def split(self, v: Array) -> Subgradient:
        """Return z = prox(v) and y = (v − z)/step."""
        z = self.h.prox(v, self.step)
        return Subgradient(self.h, self.K, z, (v - z) / self.step)

    def response(self, v: Array, z: Array) -> Array:
        """Return (I − J)K/step."""
        face = self.h.face(v, z, self.step)
        return np.asarray((self.matrix - face.prox_response(self.matrix, self.step)) / self.step)

    def own_step(self, x: Array) -> float:
        """Return distance²/fall from Kx to h's minimum, or ∞ if that shows nothing of h's units."""
        image = self.image(x)
        lowest = self.h.prox(image, _ENDLESS_STEP)
        fall = self.h(image) - self.h(lowest)
        return norm(image - lowest) ** 2 / fall if 0 < fall < math.inf else math.inf


def image_shape(K: Operator | None, shape: Shape) -> Shape:
    """Return the shape of Kx, where x may have a trailing axis of columns."""
    return shape if K is None else K.output_shape + shape[len(K.input_shape) :]


def _dense(K: Operator, problem: Problem) -> Array:
    if (matrix := entries_of(K, problem.shape)) is not None:
        return as_dense(matrix)
    units = np.eye(math.prod(problem.shape)).reshape(-1, *problem.shape)
    return np.array([product(K, unit).ravel() for unit in units]).T


class _Trial(NamedTuple):
    """The augmented Lagrangian at a point."""

    point: Point
    vs: list[Array]
    multipliers: list[Subgradient]
    gradient: Array


class AugmentedLagrangian:
    """The rounds of one solve."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self.problem, self._models = problem, Models(problem)
        self.terms = [Term(h, K, problem) for h, K in split_terms(problem.g, problem.shape)]
        self.hessian = self._models.at(start).dense()
        # Each step starts where its term is no stiffer than f in any entry.
        units = self.hessian.diagonal()
        if not units.any():
            for term in self.terms:
                if term.K is not None:
                    term.step = term.own_step(start.x.ravel())
                    units = units + term.squares / term.step
        self._units = np.where(units > 0, units, units.max() or 1.0)
        for term in self.terms:
            if term.step == math.inf:
                term.step = float((term.squares / self._units).max()) or 1.0
        self._anchor = _FIRST_ANCHOR * self._units

    def _trial(self, point: Point, vs: list[Array], origin: Array) -> _Trial:
        multipliers = [term.split(v) for term, v in zip(self.terms, vs, strict=True)]
        gradient = point.grad.ravel() + self._anchor * (point.x.ravel() - origin)
        return _Trial(point, vs, multipliers, gradient + sum(m.pulled(m.y) for m in multipliers))

    def round(self, point: Point) -> tuple[Point, list[Subgradient], list[float]]:
        """Minimise from `point`, and update the multipliers and the steps."""
        origin, terms = point.x.ravel(), self.terms
        here = self._trial(
            point, [term.image(origin) + term.step * term.y for term in terms], origin
        )
        for count in range(_MAX_NEWTON_STEPS + 1):
            require_gradient(here.point)
            if not is_quadratic(self.problem.f):
                self.hessian = self._models.at(here.point).dense()
            matrix, change, noise = self.hessian + np.diag(self._anchor), 0.0, 0.0
            for position, (term, v, m) in enumerate(
                zip(terms, here.vs, here.multipliers, strict=True)
            ):
                response = term.response(v, m.z)
                here.multipliers[position] = m._replace(response=response)
                matrix += response if term.K is None else term.K.T @ response
                change += term.step * inner(m.y - term.y, m.y - term.y)
                noise += PROX_ROUNDING**2 * inner(v, v) / term.step
            if not math.isfinite(float(matrix.trace()) + change + noise):
                raise overflow()
            direction = -cholesky_solve(cholesky(matrix), here.gradient)
            decrement = -float(direction @ here.gradient)
            change += float(self._anchor @ (here.point.x.ravel() - origin) ** 2)
            enough = _INEXACTNESS * change + noise + (EPS * EPS) * abs(point.value)
            is_solved = not decrement > enough
            if (is_solved and count) or count == _MAX_NEWTON_STEPS or not decrement > 0:
                break
            here = self._searched(here, direction, decrement, origin)
        steps = [term.step for term in terms]
        if is_solved:
            self._advance(here, float(np.clip(_GROWTH / max(count, 1) ** 2, *_GROWTH_RANGE)))
        return here.point, here.multipliers, steps

    def _searched(self, here: _Trial, direction: Array, decrement: float, origin: Array) -> _Trial:
        full = here.point.at(here.point.x + direction.reshape(here.point.x.shape))
        changes = [term.image(direction) for term in self.terms]

        def slope_at(length: float) -> tuple[float, _Trial]:
            point = full if length == 1 else here.point.toward(full, length)
            if not math.isfinite(point.value):
                return math.inf, here
            vs = [v + length * change for v, change in zip(here.vs, changes, strict=True)]
            trial = self._trial(point, vs, origin)
            return float(trial.gradient @ direction), trial

        return line_minimum(slope_at, -decrement)[1]

    def _advance(self, here: _Trial, growth: float) -> None:
        self._anchor = np.maximum(self._anchor / growth, _LAST_ANCHOR * self._units)
        changes = [
            term.step * norm(m.y - term.y) ** 2
            for term, m in zip(self.terms, here.multipliers, strict=True)
        ]
        for term, m, v, change in zip(self.terms, here.multipliers, here.vs, changes, strict=True):
            residual = term.step * norm(m.y - term.y)
            is_slow = residual > _EXPECTED_FALL * term.residual or term.residual == math.inf
            term.y, term.residual = m.y, residual
            if is_slow and residual > _SETTLED * norm(v) and change >= _LEADING * max(changes):
                term.step /= growth


def sum_iterates(problem: Problem, x0: Array) -> Iterates:
    """Yield the start, and then one iterate for each round."""
    point = problem.at(x0)
    lagrangian = AugmentedLagrangian(problem, point)
    yield _RoundIterate(lagrangian, point, [], [])
    while True:
        point, multipliers, steps = lagrangian.round(point)
        yield _RoundIterate(lagrangian, point, multipliers, steps)


class _RoundIterate(Iterate):
    """The end of a round, with the zeros of every term on x itself, and inside the constraints."""

    worth_checking = True

    def __init__(
        self,
        lagrangian: AugmentedLagrangian,
        point: Point,
        multipliers: list[Subgradient],
        steps: list[float],
    ) -> None:
        self._problem, self._point, self._hessian = lagrangian.problem, point, lagrangian.hessian
        self._multipliers, self._steps, self._terms = multipliers, steps, lagrangian.terms
        x = point.x.ravel()
        for m in multipliers:
            if m.K is None:
                x = np.where(m.z == 0, 0.0, x)
        self.x = made_feasible(self._problem, x.reshape(point.x.shape)) if multipliers else point.x

    def certify(self) -> Certificate:
        problem, point = self._problem, self._point
        bound = lower_bound_of(problem.f) + sum(term.h.infimum for term in self._terms)
        multipliers = list(map(Subgradient.sharpened, self._multipliers, self._steps))
        x, imbalance, magnitude = point.x.ravel(), point.grad.ravel(), 0.0
        for m in multipliers:
            imbalance = imbalance + m.pulled(m.y)
            magnitude += _cancelled(m, x)
        if multipliers:
            held = [m._replace(response=None) for m in multipliers]
            for ms in (multipliers, held):
                bound = max(bound, balanced_bound(point, self._hessian, ms))
        penalty = problem.g(problem.zeros())
        if at_zero := problem.magnitude_at_zero + (abs(penalty) if penalty < math.inf else 0.0):
            magnitude = min(magnitude, MOST_CANCELLED * at_zero)
        return gap_certificate_of_sum(
            problem, problem.at(self.x), bound, norm(imbalance), magnitude
        )


def _cancelled(m: Subgradient, x: Array) -> float:
    """Return the size of what cancels in h(Kx): its change under Kx's rounding, over ε."""
    if m.K is None:
        return float(np.abs(m.y) @ np.abs(x))
    sizes = np.abs(m.K) @ np.abs(x)
    # At an exact fit y vanishes, but the slopes on either side of the kinks do not.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(sizes))
    rise = m.h(m.z + EPS * signs * sizes) - m.h(m.z)
    is_exact_fit = m.h(m.z) <= rise < math.inf
    return max(float(np.abs(m.y) @ sizes), rise / EPS if is_exact_fit else 0.0)
