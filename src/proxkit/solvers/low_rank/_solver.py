"""The solver for matrix completion."""

from typing import Any

import numpy as np

from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.checks import check_array, check_flag
from proxkit._core.loss import weighted_summands
from proxkit.certificates._certificate import Certificate, pass_mark
from proxkit.certificates._problem import Problem
from proxkit.losses._observed import ObservedEntries
from proxkit.operators._low_rank import LowRankMatrix, truncated, zero_matrix
from proxkit.penalties._spectral import Nuclear
from proxkit.sets._matrix import LowRank
from proxkit.solvers._base import Iterates, Solver
from proxkit.solvers.low_rank._descent import Descent
from proxkit.solvers.low_rank._entries import Entries
from proxkit.solvers.low_rank._factors import Factors, factored
from proxkit.solvers.low_rank._iterate import Completion, LowRankIterate
from proxkit.solvers.low_rank._reweighting import LEAST_REDUCTION, reweighted, suits_reweighting
from proxkit.solvers.low_rank._shrink import RankPenalty
from proxkit.solvers.low_rank._spectrum import spectral_bound

# A start comes without the singular vectors that follow its own, so they have to be found.
_COLD_POWER_STEPS = 20


class LowRankFISTA(Solver):
    """FISTA for `ObservedEntries` with `Nuclear` or `sets.LowRank`, in O(observed + (m + n)·rank).

    Each step is X ← prox(Y − t·P(Y − M), t), where P keeps the observed entries. The argument is
    sparse plus low rank, so one warm block power step gives its partial SVD. The rank adapts, t
    grows toward m·n/observed by backtracking, and the momentum restarts when it points uphill.
    The answer is a `LowRankMatrix`.

    Parameters
    ----------
    second_phase : bool, default True
        Whether to take Newton steps on the factors of X once the rank has settled. Each counts
        as one iteration. A tall matrix with few gaps first takes steps of iteratively reweighted
        least squares on the gaps, unless this is off.
    """

    name = "low-rank"
    _max_iter = 5000
    _patience = 20
    _continues_itself = True

    def __init__(self, *, second_phase: bool = True) -> None:
        self.second_phase = check_flag(second_phase, "second_phase")

    def _refusal(self, problem: Problem) -> str | None:
        (_, loss), *others = weighted_summands(problem.f)
        # A subclass may have changed the formula, which this solver would not notice.
        if others or type(loss) is not ObservedEntries:
            return f"it needs one ObservedEntries loss, but f is {problem.f!r}"
        if type(problem.g) not in (Nuclear, LowRank):
            return f"it needs Nuclear or sets.LowRank, but g is {problem.g!r}"
        return "it does not take complex values" if problem.dtype.kind == "c" else None

    def _start(self, problem: Problem, x0: Any, name: str = "x0") -> LowRankMatrix:
        if x0 is None:
            return zero_matrix(problem.shape)
        x = x0 if isinstance(x0, LowRankMatrix) else factored(check_array(x0, name))
        if isinstance(problem.g, LowRank) and problem.g.contains(x):
            # What lies beyond the rank is only rounding.
            return truncated(x, problem.g.rank)
        return x

    def _iterates(self, problem: Problem, x0: LowRankMatrix) -> Iterates:
        task = _completion(problem)
        with single_threaded_blas():
            x = Factors.of(task.entries, x0)
        spare = np.zeros((task.entries.n, 0))
        # Without a gap the residual decides, so it must not miss a direction of descent.
        power_steps = 1 if task.convex else _COLD_POWER_STEPS
        yield LowRankIterate(task, x, spare, True, power_steps)
        continuation, weight = problem.continuation, task.target.weight
        shape, observed = (task.entries.m, task.entries.n), len(task.entries.values)
        is_suited = suits_reweighting(shape, observed, weight, task.entries.squared_norm**0.5)
        if self.second_phase and task.convex and is_suited:
            continuation, reduction, needed = False, 0.0, 0.0
            while reduction <= LEAST_REDUCTION:
                with single_threaded_blas():
                    x, reduction = reweighted(x, weight, needed)
                iterate = LowRankIterate(task, x, spare, True)
                yield iterate
                if gap := iterate.certificate.gap:
                    needed = pass_mark(iterate.certificate, problem.tol) / gap
                del iterate  # Its factors may be as large as the table.
        with single_threaded_blas():
            descent = Descent(x, task.target, continuation, self.second_phase)
        del x
        steps = descent.steps()
        while True:
            with single_threaded_blas():
                worth_checking = next(steps)
            yield LowRankIterate(task, descent.x, descent.spare, worth_checking)

    def _assess(self, problem: Problem, x: LowRankMatrix) -> Certificate:
        task = _completion(problem)
        spare = np.zeros((task.entries.n, 0))
        with single_threaded_blas():
            return task.certify(Factors.of(task.entries, x), spare, _COLD_POWER_STEPS)

    def _lambda_max(self, problem: Problem) -> float | None:
        task = _completion(problem)
        if not task.target.weight:
            return np.inf
        entries, nothing = task.entries, np.zeros((task.entries.n, 0))
        with single_threaded_blas():
            top = spectral_bound(
                entries, entries.values, nothing, lambda best, bound: bound <= (1 + 1e-13) * best
            )
        return top / task.target.weight


def _completion(problem: Problem) -> Completion:
    ((factor, loss),) = weighted_summands(problem.f)
    assert isinstance(loss, ObservedEntries)
    entries, g = Entries.of(loss), problem.g
    if isinstance(g, LowRank):
        target = RankPenalty(0.0, min(g.rank, entries.n))
    else:
        assert isinstance(g, Nuclear)
        target = RankPenalty(g.weight / factor / entries.unit, entries.n)
    task = Completion(entries, target, factor, g.convex, problem.tol)
    if not 1e-280 < task.scale < 1e280:
        raise ValueError(
            f"the squares of values near {entries.unit:.0e} do not fit in float64; rescale them"
        )
    return task
