"""What the second-order methods share: their costs, and the end of a solve under a sum."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, Entries
from proxkit._core.loss import Point, weighted_summands
from proxkit._core.operator import Operator, parallel_parts
from proxkit._core.penalty import split_terms
from proxkit._core.result import Status
from proxkit.certificates._certificate import ROUNDING, Certificate, passes, unproved
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import residual
from proxkit.certificates._scales import ZERO_SHARE, capped_at_share_of_objective
from proxkit.losses._linear import linear_form
from proxkit.losses._quadratic import Quadratic
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers._base import ASSESSING_TOL, Breakdown, Solver

# Costs are counted in the operations of a matrix product, of which a core does about 3e10 a second.
PER_CALL = 5e5
"""Python's share of one prox or gradient."""

ELEMENTWISE = 20
"""One NumPy operation on one entry."""

PASSES_PER_PROX = 10
"""How many such operations a prox, or a product with a matrix-free map, takes for each entry."""

TYPICAL_FACE = 0.25
"""Factorising on a typical face of g costs this share of doing so on all of x."""

CANCELLATION = 64 * EPS
"""A sum counts as zero when it is within this share of its terms' moduli."""

MOST_CANCELLED = 100.0
"""Rounding is excused in terms up to this many times F at the start, however far x has drifted."""

# A gradient's operations on each entry of x, beside its products.
_PASSES_PER_GRADIENT = 5
# A stored entry costs this many times as much in a sparse matrix as in a dense one.
_SPARSE_COST = 3.0
_MAX_PROJECTIONS = 20
# A solve for the sake of a bound makes progress when the gap falls to this share.
_SHARPER = 0.9
# It may stop once its own gap is this share of how far it has come below x. Its steps gain digits
# quickly, so that is stricter than in a splitting method.
_SHARP = 0.1


class SecondOrderSolver(Solver):
    """A method that factorises matrices, so that its cost is known in advance."""

    _continues_itself = True

    @abstractmethod
    def _cost(self, problem: Problem) -> float: ...

    def _assess(self, problem: Problem, x: Array) -> Certificate:
        """Certify x by the lower bound of a solve from it."""
        problem = replace(problem, tol=ASSESSING_TOL)
        fun, bound = problem.objective(problem.at(x)), -math.inf
        iterates = self._iterates(problem, x)
        own, idle = next(iterates).certificate, 0
        try:
            for _, iterate in zip(range(self._max_iter), iterates, strict=False):
                if iterate.worth_checking:
                    idle += 1
                    if (found := iterate.certificate).gap is not None and found.fun < math.inf:
                        if fun - (found.fun - found.gap) < _SHARPER * (fun - bound):
                            idle = 0
                        bound = max(bound, found.fun - found.gap)
                        if passes(found, problem.tol) or found.gap <= _SHARP * (fun - found.fun):
                            break
                if idle > self._patience or problem.out_of_time():
                    break
        except Breakdown:
            pass
        finally:
            iterates.close()
        return own if bound == -math.inf else replace(own, gap=gap_above(bound, fun))


def solve_cost(solver: SecondOrderSolver, problem: Problem) -> float:
    """Estimate the operations of a whole solve, which are infinite if the solver refuses."""
    return math.inf if solver._refusal(problem) else solver._cost(problem)


def product_cost(A: Operator) -> float:
    """Estimate the operations of a product with A and one with its adjoint."""
    if not isinstance(A, StoredMatrix):
        return float(PASSES_PER_PROX * ELEMENTWISE * sum(A.shape))
    dense = ELEMENTWISE * float(A.array.size)
    return _SPARSE_COST * dense if scipy.sparse.issparse(A.array) else dense


def prox_cost(size: int) -> float:
    """Estimate the operations of one prox on so many entries."""
    return PER_CALL + PASSES_PER_PROX * ELEMENTWISE * size


def face_factor_cost(size: int) -> float:
    """Estimate the operations of a Cholesky factor on a typical face of so many entries."""
    return TYPICAL_FACE * size**3 / 3


def column_squares(matrix: Entries, weights: Array) -> Array:
    """Return Σᵢ weightsᵢ·matrixᵢⱼ² for each column of a real matrix."""
    if scipy.sparse.issparse(matrix):
        return np.asarray(weights @ matrix.astype(float).power(2))
    if (weights == 1).all():
        return np.asarray(np.einsum("ij,ij->j", matrix, matrix, dtype=float))
    return np.asarray(np.einsum("i,ij,ij->j", weights, matrix, matrix))


def data_operators(problem: Problem) -> list[Operator]:
    """Return the operators in f, with stacks and sums taken apart."""
    losses = [f for _, f in weighted_summands(problem.f)]
    forms = [form.A for f in losses if (form := linear_form(f)) is not None]
    operators = forms + [f.Q for f in losses if isinstance(f, Quadratic)]
    return [part for A in operators for part in parallel_parts(A)]


def gradient_cost(problem: Problem) -> float:
    """Estimate the operations of one gradient of f."""
    size = math.prod(problem.shape)
    products = sum(product_cost(A) * size / A.shape[1] for A in data_operators(problem))
    return PER_CALL + _PASSES_PER_GRADIENT * ELEMENTWISE * size + products


def overflow() -> Breakdown:
    return Breakdown(Status.STALLED, "the squares of the data overflow")


def made_feasible(problem: Problem, x: Array) -> Array:
    """Project a nearly feasible x on the domains of the terms on x itself, in turn."""
    if problem.g(x) < math.inf or not np.isfinite(x).all():
        return x
    terms = [h for h, K in split_terms(problem.g, problem.shape) if K is None]
    for _ in range(_MAX_PROJECTIONS):
        if not (violated := [h for h in terms if h(x) == math.inf]):
            break
        for h in violated:
            x = h.prox(x, 0.0)
    return x


def gap_certificate(problem: Problem, point: Point, step: float, bound: float) -> Certificate:
    """Certify a point of a g with a prox by a lower bound, and seek no other. Only a gap passes."""
    fun, gradient_mapping = problem.objective(point), residual(point, problem.g, step)
    if (gap := gap_above(bound, fun)) is None:
        return unproved(fun, gradient_mapping)
    return problem.with_loss_height(
        Certificate(fun, gap, gradient_mapping, problem.gap_scale(point, step)), point
    )


def gap_certificate_of_sum(
    problem: Problem, point: Point, bound: float, imbalance: float, terms: float
) -> Certificate:
    """Do the same for a g with no prox, whose residual is the `imbalance` of its multipliers.

    `terms` is the size of what cancels in F.
    """
    fun = problem.objective(point)
    gap = gap_above(bound, fun)
    if gap is None:
        return unproved(fun, imbalance)
    terms = capped_at_share_of_objective(terms, fun, zero_share=ROUNDING)
    if abs(fun) <= ZERO_SHARE * problem.magnitude_at_zero:
        terms = max(terms, problem.magnitude_at_zero)
    return problem.with_loss_height(Certificate(fun, gap, imbalance, terms), point)
