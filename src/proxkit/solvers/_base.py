"""What a solver is: a configuration and an endless stream of iterates."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from proxkit._core.arrays import Array, double_dtype, read_only
from proxkit._core.checks import check_array
from proxkit._core.description import Description
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point, default_start
from proxkit._core.result import Status
from proxkit._core.term import offers
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.operators._low_rank import LowRankMatrix

ASSESSING_TOL = 1e-10
"""The tolerance of a solve that `_assess` runs to find a bound for anyone's x."""


class Breakdown(Exception):
    """A method cannot take another step. The loop ends the solve with this status and cause."""

    def __init__(self, status: Status, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class Iterate(ABC):
    """One point of a solver's stream. Nothing in it may change after it is yielded."""

    x: Any

    worth_checking: bool | None = None
    """True asks for a check now and False for none; None leaves it to the loop's schedule."""

    @property
    def fun(self) -> float:
        """F(x). Only callbacks read it between checks."""
        return self.certificate.fun

    @lazy
    def certificate(self) -> Certificate:
        return self.certify()

    @abstractmethod
    def certify(self) -> Certificate:
        """Compute the certificate; `certificate` keeps it."""

    def size(self) -> int:
        """Return the number of nonzeros, or the rank."""
        return self.x.rank if isinstance(self.x, LowRankMatrix) else int(np.count_nonzero(self.x))

    def view(self) -> Any:
        """Return x in a form that a callback cannot change."""
        return self.x if isinstance(self.x, LowRankMatrix) else read_only(self.x)

    def extras(self) -> dict[str, Any]:
        """Return further fields of `Result`."""
        return {}

    def rounded(self, problem: Problem) -> tuple[Any, float]:
        """Return x in the single precision of `problem.dtype`, and F there."""
        x = self.x.astype(problem.dtype)
        return x, problem.at(x.astype(self.x.dtype)).value + float(problem.g(x))


class CertifiedIterate(Iterate):
    """An iterate whose certificate came with it, so that every one is checked."""

    worth_checking = True

    def __init__(self, x: Any, certificate: Certificate) -> None:
        self.x, self._certificate = x, certificate

    def certify(self) -> Certificate:
        return self._certificate


class PointIterate(Iterate):
    """An iterate of a method that evaluates f at x and knows a step near 1/L."""

    def __init__(
        self, problem: Problem, point: Point, step: float, worth_checking: bool | None = None
    ) -> None:
        self.problem, self.point, self.step = problem, point, step
        self.x, self.worth_checking = point.x, worth_checking

    @property
    def fun(self) -> float:
        return self.problem.objective(self.point)

    def certify(self) -> Certificate:
        return self.problem.certify(self.point, self.step)


class PathSegment(NamedTuple):
    """Consecutive converged points of a path. A missing gap is NaN.

    The flattened x of point points[k] has values[k] at entries[k], and is otherwise zero.
    `intercepts` has a row for each point, which is empty if the loss has none.
    """

    points: Array
    entries: Array
    values: Array
    fun: Array
    gap: Array
    residual: Array
    nit: Array
    intercepts: Array

    def first(self, count: int) -> "PathSegment":
        """Return the segment of the first `count` points."""
        kept = self.points < count
        return PathSegment(*(a[kept] for a in self[:3]), *(a[:count] for a in self[3:]))


Iterates: TypeAlias = Generator[Iterate, None, None]


class Solver(Description, ABC):
    """A method and its settings. It never prints, times or ends a solve."""

    name: ClassVar[str]

    _max_iter: ClassVar[int] = 100_000
    """The limit when the user gives none."""

    _patience: ClassVar[int] = 100
    """How many checks in a row without progress make a stall."""

    _continues_itself: ClassVar[bool] = False
    """Whether `_iterates` honours `problem.continuation`, so that no wrapper is needed."""

    @abstractmethod
    def _refusal(self, problem: Problem) -> str | None:
        """Say what the problem lacks for this method, or return None if it can take it."""

    @abstractmethod
    def _iterates(self, problem: Problem, x0: Any) -> Iterates:
        """Yield the start as iteration zero, and then one iterate for each step, without end."""

    def _start(self, problem: Problem, x0: Any, name: str = "x0") -> Any:
        """Check the user's point, or make the default one, in the form `_iterates` takes."""
        if x0 is None:
            return default_start(problem.f, problem.zeros())
        start: Array = check_array(x0, name)
        return np.array(start, double_dtype(problem.dtype), order="C")

    def _assess(self, problem: Problem, x: Any) -> Certificate:
        """Certify anyone's x, given as `_start` returns it."""
        point = problem.at(x)
        return problem.certify(point, natural_step(point))

    def _for_path(self) -> "Solver":
        """Return the solver for successive points of one path, which may remember between them."""
        return self

    def _segments(
        self, problem: Problem, lambdas: Array, x0: Any, max_iter: int | None
    ) -> Generator[PathSegment, None, None]:
        """Solve a leading run of the falling `lambdas` from the user's x0, if there is a way to."""
        yield from ()

    def _lambda_max(self, problem: Problem) -> float | None:
        """Return λ_max by a way of the method's own, where a dense gradient is too large."""
        return None


class Limits(NamedTuple):
    """What the loop must know of the method whose iterates it draws; see `Solver`."""

    name: str
    max_iter: int = 100_000
    patience: int = 100


class Method:
    """A solver's hooks under plain names, for the code that runs it. `Solver` describes them."""

    def __init__(self, solver: Solver, is_auto: bool = False) -> None:
        self.solver, self.name = solver, solver.name
        self.is_auto = is_auto
        """Whether "auto" chose it, so that another may take over."""
        self.limits = Limits(solver.name, solver._max_iter, solver._patience)
        self.continues_itself = solver._continues_itself
        self.refusal, self.start, self.iterates = solver._refusal, solver._start, solver._iterates
        self.certify, self.lambda_max = solver._assess, solver._lambda_max
        self.segments = solver._segments

    def for_path(self) -> "Method":
        return Method(self.solver._for_path(), self.is_auto)


def lacks_prox(problem: Problem) -> str | None:
    """The refusal of every method that needs g's prox."""
    return None if offers(problem.g, "prox") else f"{problem.g!r} has no prox()"
