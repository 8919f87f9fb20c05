"""The proximal Newton solver."""

import math

from proxkit._core.arrays import Array
from proxkit._core.loss import is_opaque, is_quadratic
from proxkit._core.penalty import has_iterative_prox, split_terms
from proxkit._core.term import offers
from proxkit._core.threads import single_threaded_blas
from proxkit.certificates._certificate import passes
from proxkit.certificates._problem import Problem
from proxkit.losses._linear import in_memory_form, linear_form
from proxkit.solvers._base import Iterates
from proxkit.solvers._second_order import (
    ELEMENTWISE,
    PASSES_PER_PROX,
    PER_CALL,
    SecondOrderSolver,
    gradient_cost,
)
from proxkit.solvers.proximal_newton._hessians import MAX_ENTRIES
from proxkit.solvers.proximal_newton._models import MAX_DENSE, hessian_cost
from proxkit.solvers.proximal_newton._one_term import one_term_iterates
from proxkit.solvers.proximal_newton._prox import face_cost
from proxkit.solvers.proximal_newton._sums import image_shape, sum_iterates

_TYPICAL_NEWTON_STEPS = 50
_TYPICAL_MODELS = 10
# A Newton step costs Python as much as this many proxes or gradients do.
_CALLS_PER_STEP = 10
# The size of a user's f, which `tol` is relative to, is only estimated. So the first few iterates
# that pass are let by, unless they pass by this factor: Newton's next ones have digits to spare.
_SPARE_ITERATES, _SPARE_FACTOR = 3, 1000


class ProximalNewton(SecondOrderSolver):
    """Proximal Newton, with semismooth Newton steps on the face of g, for any convex f and g.

    f is replaced by a quadratic model, and a line search follows. The model plus g is minimised by
    proximal-point steps of growing length, each solved in its dual by Newton's method (Li, Sun and
    Toh 2018). Its equations involve only the face of g: the support, runs or clusters that the
    prox leaves free. So wide data costs one pass for each step and a small factorisation, and
    neither units nor correlation slow the method much. A term that does not know its face has it
    found by finite differences of its prox.

    A g that is a sum of terms h(Kx) is solved by Newton's method on its augmented Lagrangian, with
    dense matrices. An f without a stored matrix has its Hessian formed from products, or from
    differences of its gradient. Either needs at most 4,000 unknowns.
    """

    name = "proximal-newton"
    _max_iter = 500
    _patience = 30

    def _refusal(self, problem: Problem) -> str | None:
        if not problem.convex or problem.dtype.kind == "c":
            return "it needs convex terms and real data"
        if linear_form(problem.f) is not None and in_memory_form(problem.f) is None:
            return "it needs the data in memory"
        size = math.prod(problem.shape)
        too_large = f"it would form a Hessian for {size} unknowns, and takes {MAX_DENSE} at most"
        if _is_one_term(problem):
            return too_large if hessian_cost(problem)[0] == math.inf else None
        for h, K in split_terms(problem.g, problem.shape):
            if not offers(h, "prox") or has_iterative_prox(h):
                return f"{h!r} has no exact prox"
            if K is not None and K.dtype.kind == "c":
                return "it needs convex terms and real data"
            if K is not None and K.shape[0] * size > MAX_ENTRIES:
                return f"{K!r} is too large to store"
        return too_large if size > MAX_DENSE else None

    def _cost(self, problem: Problem) -> float:
        size, (forming, factoring) = math.prod(problem.shape), hessian_cost(problem)
        step = _CALLS_PER_STEP * PER_CALL + gradient_cost(problem)
        if _is_one_term(problem):
            step += factoring + face_cost(problem.g, problem.shape)
            models = _TYPICAL_MODELS
        else:
            step += size**3 / 3
            for h, K in split_terms(problem.g, problem.shape):
                shape = image_shape(K, problem.shape)
                rows = math.prod(shape)
                per_entry = PASSES_PER_PROX * ELEMENTWISE + 2 * size
                step += face_cost(h, shape) + rows * size * per_entry
            models = _TYPICAL_NEWTON_STEPS
        return _TYPICAL_NEWTON_STEPS * step + forming * (1 if is_quadratic(problem.f) else models)

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        with single_threaded_blas():
            iterates = (one_term_iterates if _is_one_term(problem) else sum_iterates)(problem, x0)
            yield next(iterates)
            spare = _SPARE_ITERATES if is_opaque(problem.f) else 0
            strict = problem.tol / _SPARE_FACTOR
            for iterate in iterates:
                if spare and iterate.worth_checking and passes(iterate.certificate, problem.tol):
                    iterate.worth_checking = passes(iterate.certificate, strict)
                    spare -= 1
                yield iterate


def _is_one_term(problem: Problem) -> bool:
    return offers(problem.g, "prox") and not has_iterative_prox(problem.g)
