"""A low-rank iterate and its certificate."""

import math
from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import EPS, Array, inner, norm
from proxkit._core.blas_threads import single_threaded_blas
from proxkit.certificates._certificate import Certificate, by_residual
from proxkit.certificates._gap import gap_above
from proxkit.certificates._problem import Problem
from proxkit.operators._low_rank import LowRankMatrix, as_dtype
from proxkit.solvers._base import Iterate
from proxkit.solvers.low_rank._entries import Entries
from proxkit.solvers.low_rank._factors import Factors
from proxkit.solvers.low_rank._shrink import RankPenalty, search_basis, shrink
from proxkit.solvers.low_rank._spectrum import spectral_bound


@dataclass(frozen=True)
class Completion:
    """A problem in the unit of its entries: F = scale·(½‖P(X − M)‖² + target)."""

    entries: Entries
    target: RankPenalty
    factor: float
    convex: bool
    tol: float

    @property
    def scale(self) -> float:
        return self.factor * self.entries.unit * self.entries.unit

    def value(self, x: Factors) -> float:
        """Return F(x)."""
        feasible = x.rank <= self.target.max_rank
        return self.scale * x.objective(self.target.weight) if feasible else math.inf

    def lower_bound(self, x: Factors) -> float:
        """Return the dual objective at the best multiple of the gradient that is feasible."""
        weight, misfit = self.target.weight, x.misfit
        square, cross = inner(misfit, misfit), -inner(misfit, self.entries.values)
        if not weight or not square or cross <= 0:
            return 0.0

        def dual(spectral_norm: float) -> float:
            multiple = min(cross / square, weight / spectral_norm if spectral_norm else math.inf)
            return multiple * (cross - 0.5 * multiple * square)

        fun = x.objective(weight)

        def is_tight(best: float, bound: float) -> bool:
            # Only a gap that fails anyway may be loose by more than a sliver of the tolerance.
            allowed = max(0.02 * self.tol * fun, 0.05 * (fun - dual(best)), 4 * EPS * fun)
            return dual(best) - dual(bound) <= allowed

        return dual(spectral_bound(self.entries, misfit, x.v, is_tight))

    def residual(self, x: Factors, spare: Array, power_steps: int) -> float:
        """Return ‖X − T(X)‖ at step 1/L, with T's SVD cut off a few vectors beyond X's rank."""
        basis = search_basis(x, spare, self.target, np.random.default_rng(2))
        for _ in range(power_steps):
            moved, spare = shrink([(1.0, x)], x.misfit, 1.0, self.target, basis)
            basis = np.hstack([moved.v, spare])
        return max(math.sqrt(x.squared_distance(moved)), EPS * norm(x.s))

    def certify(self, x: Factors, spare: Array, power_steps: int) -> Certificate:
        fun, slope_unit = self.value(x), self.factor * self.entries.unit
        residual = slope_unit * self.residual(x, spare, power_steps)
        at_zero = self.entries.squared_norm
        if not self.convex:
            return by_residual(fun, residual, slope_unit * math.sqrt(at_zero))
        gap = gap_above(self.scale * self.lower_bound(x), fun)
        return Certificate(fun, gap, residual, self.scale * min(at_zero / 2, inner(x.s, x.s)))


class LowRankIterate(Iterate):
    """A point, with the vectors that come after its own in the last partial SVD."""

    def __init__(
        self,
        task: Completion,
        fit: Factors,
        spare: Array,
        worth_checking: bool,
        power_steps: int = 1,
    ) -> None:
        self._task, self._fit, self._spare = task, fit, spare
        self._power_steps = power_steps
        self.x = fit.matrix()
        self.worth_checking = worth_checking

    @property
    def fun(self) -> float:
        return self._task.value(self._fit)

    def certify(self) -> Certificate:
        with single_threaded_blas():
            return self._task.certify(self._fit, self._spare, self._power_steps)

    def view(self) -> LowRankMatrix:
        return self._fit.matrix()

    def rounded(self, problem: Problem) -> tuple[LowRankMatrix, float]:
        x = as_dtype(self._fit.matrix(), problem.dtype)
        return x, self._task.value(Factors.of(self._task.entries, x))
