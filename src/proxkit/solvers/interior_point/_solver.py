"""The interior-point solver, and its iterates."""

import math
from typing import NamedTuple

from proxkit._core.arrays import EPS, Array, norm
from proxkit._core.lazy import lazy
from proxkit._core.penalty import Penalty, is_entrywise
from proxkit._core.result import Status
from proxkit._core.threads import single_threaded_blas
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.solvers._base import Breakdown, Iterate, Iterates
from proxkit.solvers._second_order import (
    ELEMENTWISE,
    MOST_CANCELLED,
    SecondOrderSolver,
    face_factor_cost,
    gap_certificate_of_sum,
    made_feasible,
    overflow,
)
from proxkit.solvers.interior_point._method import CentralPath, Linearisation
from proxkit.solvers.interior_point._program import Program
from proxkit.solvers.interior_point._remainder import PathWithRemainder, RemainderLinearisation
from proxkit.solvers.interior_point._rounding import dual_bound, on_face, proves_infeasible
from proxkit.solvers.interior_point._systems import DenseSystem, NewtonSystem, cheapest_system
from proxkit.solvers.interior_point._translation import as_program
from proxkit.solvers.proximal_newton._models import MAX_DENSE
from proxkit.solvers.proximal_newton._prox import FlatTerm, face_cost

_TYPICAL_STEPS = 20
# What a step costs beside its factorisation: in all, and for each row.
_PER_STEP, _PER_ROW = 2e7, 150 * ELEMENTWISE
# The Newton steps on the remainder's faces that one step takes.
_FACES_PER_STEP = 10
# Iterates are checked from this relative complementarity on, however small the tolerance.
_ALWAYS_CHECKED = 1e-8
# F may be heading for zero while it is within this many times the complementarity.
_NEAR_ZERO = 10
# Two values of F that are within this share of each other are as good.
_ROUNDING = 1e3 * EPS


class InteriorPoint(SecondOrderSolver):
    """Mehrotra's predictor-corrector method, for piecewise linear-quadratic terms and ℓ2 norms.

    g is a sum of terms h(Kx), where h is made of absolute values, maxima, squares, Euclidean norms,
    and linear equations and inequalities, and K is stored or sparse. f is absent, a `Quadratic`, or
    a sum over the rows of such a matrix. Each step factorises ∇²f + Σ KᵀDK, where D is diagonal but
    for a block on each norm: as a dense matrix or, without norms, a banded or sparse one if that is
    cheaper. It takes some tens of steps, whatever the units and the conditioning, and gains little
    from a good start.

    The answer is moved on to the face that the last steps single out, so a term on x itself gives
    exact zeros and bounds.

    With up to 4,000 unknowns, one more term on x itself may be any convex one with an exact prox.
    Each direction is then found as in `ProximalNewton`.
    """

    name = "interior-point"
    _max_iter = 200
    _patience = 5

    def _refusal(self, problem: Problem) -> str | None:
        prepared = problem.prepared(_prepare)
        return prepared if isinstance(prepared, str) else None

    def _cost(self, problem: Problem) -> float:
        prepared = problem.prepared(_prepare)
        assert not isinstance(prepared, str)
        return _TYPICAL_STEPS * (prepared.cost + _PER_STEP + _PER_ROW * prepared.program.K.shape[0])

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        prepared = problem.prepared(_prepare)
        if isinstance(prepared, str):
            raise Breakdown(Status.STALLED, prepared)
        program, remainder, system, _ = prepared
        with single_threaded_blas():
            start = program.start(x0.ravel())
            if remainder is None:
                path = CentralPath(program, system, start)
            else:
                path = PathWithRemainder(program, start, FlatTerm(remainder, problem.shape))
            for count, here in enumerate(path.points()):
                yield _PathIterate(problem, here) if count else _Start(problem, here, x0)
                if not math.isfinite(path.energy + float(path.delta.sum())):
                    raise overflow()
                if proves_infeasible(here):
                    raise Breakdown(Status.INFEASIBLE, "the constraints have no point in common")
        raise Breakdown(Status.STALLED, "no step stays inside the domain")


class _Prepared(NamedTuple):
    program: Program
    remainder: Penalty | None
    system: NewtonSystem
    cost: float
    """Of the factorisations in one step."""


def _prepare(problem: Problem) -> _Prepared | str:
    if isinstance(translated := as_program(problem), str):
        return translated
    program, remainder = translated
    if remainder is None:
        system, cost = cheapest_system(program)
    elif program.K.shape[1] <= MAX_DENSE and program.lower.size:
        system = DenseSystem(program)
        on_faces = (
            _PER_STEP / 4 + face_cost(remainder, problem.shape) + face_factor_cost(program.size)
        )
        cost = system.cost(math.inf) + _FACES_PER_STEP * on_faces
    else:
        return f"{remainder!r} is not piecewise linear-quadratic"
    if cost == math.inf:
        return "its factors would not fit in memory"
    return _Prepared(program, remainder, system, cost)


def has_coupled_remainder(problem: Problem) -> bool:
    """Say whether the method would keep a term whole that does not act entry by entry."""
    prepared = problem.prepared(_prepare)
    if isinstance(prepared, str) or prepared.remainder is None:
        return False
    return not is_entrywise(prepared.remainder)


class _PathIterate(Iterate):
    """A point of the central path. Near its end, it reports its rounding to the optimal face."""

    def __init__(self, problem: Problem, here: Linearisation) -> None:
        self._problem, self._here = problem, here
        value = here.program.dual_value(here.at.x, here.y)
        if isinstance(here, RemainderLinearisation):
            value = problem.objective(problem.at(self._own(here.path.latest)))
        size = min(abs(value), abs(value - here.program.least_loss))
        enough = max(problem.tol, _ALWAYS_CHECKED) * size if size < math.inf else 0.0
        # A minimum of zero has no size of its own.
        share = _ALWAYS_CHECKED if size <= _NEAR_ZERO * here.complementarity else _ROUNDING
        self.worth_checking = here.complementarity <= max(enough, share * here.path.energy)

    def _own(self, x: Array) -> Array:
        own = x[: self._here.program.size].reshape(self._problem.shape)
        return made_feasible(self._problem, own)

    @lazy
    def _answer(self) -> tuple[Array, float]:
        """x, and a lower bound on min F."""
        problem, here = self._problem, self._here
        if isinstance(here, RemainderLinearisation):
            x, bound = here.answer()
            return self._or_start(self._own(x)), max(
                bound, here.program.floor + here.path.h.infimum
            )
        inside, rounded = self._own(here.at.x), self._own(on_face(here))
        funs = [problem.objective(problem.at(x)) for x in (inside, rounded)]
        bound = max(dual_bound(here, here.at.x, here.y), here.program.floor)
        return self._or_start(
            rounded if funs[1] <= funs[0] + here.complementarity else inside
        ), bound

    def _or_start(self, x: Array) -> Array:
        """Prefer a start that is as good. At λ_max, zero is optimal but not alone in that."""
        problem = self._problem
        start = self._here.path.start.x[: x.size].reshape(x.shape)
        funs = [problem.objective(problem.at(point)) for point in (start, x)]
        return start if funs[0] <= funs[1] + _ROUNDING * abs(funs[1]) < math.inf else x

    @lazy
    def x(self) -> Array:
        return self._answer[0] if self.worth_checking else self._own(self._here.at.x)

    @property
    def fun(self) -> float:
        return self._problem.objective(self._problem.at(self.x))

    def certify(self) -> Certificate:
        here, point = self._here, self._problem.at(self.x)
        terms = min(here.magnitude, MOST_CANCELLED * here.path.energy)
        return gap_certificate_of_sum(
            self._problem, point, self._answer[1], norm(here.imbalance), terms
        )


class _Start(_PathIterate):
    """The user's own start, with the bound that costs nothing."""

    def __init__(self, problem: Problem, here: Linearisation, x0: Array) -> None:
        self._problem, self._here = problem, here
        self.x, floor = x0, here.program.floor
        if isinstance(here, RemainderLinearisation):
            floor += here.path.h.infimum
        self._answer = self.x, floor
