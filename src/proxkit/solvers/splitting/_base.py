"""What the splitting methods share: their iterates, and when those are checked."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import NamedTuple, TypeAlias

from proxkit._core.arrays import Array
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point
from proxkit._core.threads import single_threaded_blas
from proxkit.certificates._certificate import (
    Certificate,
    deciding_figure,
    pass_mark,
    passes,
    rounding_scale_of,
    with_rounding_scale,
)
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.solvers._base import ASSESSING_TOL, Iterate, Iterates, Solver
from proxkit.solvers.splitting._bounds import DualBounds
from proxkit.solvers.splitting._certifier import GapParts, SplittingCertifier
from proxkit.solvers.splitting._curvature import is_matrix_free_image, suits_dense_solve
from proxkit.solvers.splitting._restore import Restorer
from proxkit.solvers.splitting._scales import typical_curvature
from proxkit.solvers.splitting._schedule import CheckSchedule
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._terms import Multiplier, SplitTerm

# The solve that finds multipliers for anyone's x: its steps, and its tolerance without a gap.
MAX_ASSESSING_STEPS, _ASSESSING_RESIDUAL_TOL = 5000, 1e-7
# It may stop once its own gap is this share of how far it has come below x.
_SHARP = 0.2

MultiplierPairs: TypeAlias = Iterator[tuple[SplitTerm, Multiplier]]
LastGap: TypeAlias = Callable[[], GapParts]
"""Gives the parts of the latest check's gap. It is the one way in which checks steer a method."""


class Snapshot(NamedTuple):
    """A method's x and its multipliers. They are made only when needed, since they are large."""

    x: Callable[[], Array]
    multipliers: Callable[[Array], MultiplierPairs]
    """Given the x that is being certified."""

    unprojected: Point | None = None
    """f at the method's own x, which may be outside the constraints."""

    @classmethod
    def of(
        cls,
        x: Array,
        multipliers: Callable[[Array], MultiplierPairs],
        unprojected: Point | None = None,
    ) -> "Snapshot":
        return cls(lambda: x, multipliers, unprojected)


class SplitIterate(Iterate):
    """A snapshot's x or, if that is infeasible, the point that `restore` finds near it."""

    def __init__(
        self,
        certifier: SplittingCertifier,
        snapshot: Snapshot,
        is_due: bool,
        restore: Callable[[Array], tuple[Array, float] | None] | None = None,
    ) -> None:
        self.certifier, self.worth_checking = certifier, is_due
        self.snapshot: Snapshot | None = snapshot
        if restore is not None and self.penalty == math.inf:
            self.x, self.penalty = restore(self.x) or (self.x, math.inf)

    @lazy
    def x(self) -> Array:
        assert self.snapshot is not None
        return self.snapshot.x()

    @lazy
    def penalty(self) -> float:
        return float(self.certifier.split.problem.g(self.x))

    @property
    def fun(self) -> float:
        return self.certifier.split.problem.at(self.x).value + self.penalty

    def certify(self) -> Certificate:
        assert self.snapshot is not None
        # The loop may keep this iterate as its best, and must not keep the method's state with it.
        multipliers, unprojected = self.snapshot.multipliers(self.x), self.snapshot.unprojected
        self.snapshot = None
        return self.certifier.certify(self.x, self.penalty, multipliers, unprojected)

    def ratio_to_pass_mark(self, tol: float) -> float:
        """Return the deciding figure over the most that it may be, or ∞ if nobody has checked."""
        if self.snapshot is not None:
            return math.inf
        mark = pass_mark(self.certificate, tol)
        return deciding_figure(self.certificate) / mark if 0 < mark < math.inf else math.inf


class SplittingSolver(Solver):
    """A method that yields snapshots, which this class makes feasible and certifies."""

    def _refusal(self, problem: Problem) -> str | None:
        return Split(problem).refusal()

    @abstractmethod
    def _snapshots(
        self, split: Split, x0: Array, curvature: float, last_gap: LastGap
    ) -> Iterator[Snapshot]:
        """Yield one snapshot for each step, without end."""

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        split = Split(problem)
        # After each inner product BLAS's idle threads would spin on the cores that kernels need.
        with single_threaded_blas() if is_matrix_free_image(split) else nullcontext():
            iterates = self._certified(split, x0)
            del x0  # Or this frame would hold an image for the whole solve.
            yield from iterates

    def _certified(self, split: Split, x0: Array) -> Iterates:
        curvature = typical_curvature(split, x0)
        certifier = SplittingCertifier(split, curvature, x0)
        if not x0.any():
            x0 = certifier.bounds.with_best_constant(x0)
        snapshots = self._snapshots(split, x0, curvature, certifier.last_gap)
        yield SplitIterate(certifier, Snapshot.of(x0, partial(_at_start, split, curvature)), True)
        del x0  # The method has its own state now.
        schedule, restorer = CheckSchedule(is_cheap=suits_dense_solve(split)), Restorer(split)
        for nit in count(1):
            is_due, restore = nit >= schedule.due, None
            if is_due and certifier.is_constrained:
                restore = partial(restorer.near, nit=nit)
            iterate = SplitIterate(certifier, next(snapshots), is_due, restore)
            yield iterate
            if is_due:
                schedule.record(nit, iterate.ratio_to_pass_mark(split.problem.tol))
            del iterate  # Free its arrays before the next step makes its own.

    def _assess(self, problem: Problem, x: Array) -> Certificate:
        """Solve from x for the multipliers, until their bound is sharp beside x's own error."""
        problem = replace(problem, tol=ASSESSING_TOL)
        penalty = float(problem.g(x))
        fun = problem.at(x).value + penalty
        for iterate in islice(self._iterates(problem, x), MAX_ASSESSING_STEPS):
            if iterate.worth_checking:
                assert isinstance(iterate, SplitIterate)
                # Certifying drops the snapshot, so take that first.
                certifier, snapshot = iterate.certifier, iterate.snapshot
                found = iterate.certificate
                tol = _ASSESSING_RESIDUAL_TOL if found.gap is None else ASSESSING_TOL
                if is_sharp(found, fun) or passes(found, tol) or problem.out_of_time():
                    break
        assert snapshot is not None
        at_x = certifier.certify(x, penalty, snapshot.multipliers(x), snapshot.unprojected)
        if at_x.gap is None and found.gap is not None:
            gap = gap_above(found.fun - found.gap, fun)
            return with_rounding_scale(replace(at_x, gap=gap), rounding_scale_of(found))
        return at_x


def is_sharp(found: Certificate, fun: float) -> bool:
    """Say whether a certificate's bound is close enough to judge a point where F is `fun`."""
    return found.gap is not None and found.gap <= _SHARP * (fun - found.fun)


def _at_start(split: Split, curvature: float, x: Array) -> MultiplierPairs:
    for term in split.terms:
        yield (
            term,
            term.decomposed(term.forward(x), curvature / term.operator_norm**2).multiplier(x),
        )


def best_constant(split: Split) -> Array:
    """Return the x of least f among those that the total-variation terms do not feel."""
    zero = split.problem.zeros()
    return DualBounds(split, typical_curvature(split, zero)).with_best_constant(zero)
