"""The accelerated proximal gradient method."""

import math
from typing import Literal

from proxkit._core.arrays import Array, inner
from proxkit._core.checks import check_choice, check_flag
from proxkit._core.loss import is_quadratic
from proxkit.certificates._problem import Problem
from proxkit.solvers._base import Iterates, PointIterate, Solver, lacks_prox
from proxkit.solvers._steps import Stepper, check_step, rises, step_refusal


class FISTA(Solver):
    """Beck and Teboulle's accelerated proximal gradient: x ← T(y), y ← x + θ(x − x_old).

    Here T(y) = prox(y − t∇f(y), t).

    Parameters
    ----------
    step : float, "backtracking" or "lipschitz", default "backtracking"
        A fixed step t, one that follows the curvature, or 1/L.
    momentum : "nesterov" or "simple", default "nesterov"
        θ = (t_k − 1)/t_{k+1} with t_{k+1} = (1 + √(1 + 4t_k²))/2, or θ = k/(k + 3).
    restart : bool, default True
        Whether to drop the momentum when it points uphill.
    monotone : bool, default False
        Whether to keep the old x when F would rise. A nonconvex problem always runs monotone
        and with restarts, since momentum alone need not converge there.
    """

    name = "fista"

    def __init__(
        self,
        *,
        step: float | Literal["backtracking", "lipschitz"] = "backtracking",
        momentum: Literal["nesterov", "simple"] = "nesterov",
        restart: bool = True,
        monotone: bool = False,
    ) -> None:
        check_choice(momentum, "momentum", "nesterov", "simple")
        self.step = check_step(step, "backtracking", "lipschitz")
        self.momentum = momentum
        self.restart = check_flag(restart, "restart")
        self.monotone = check_flag(monotone, "monotone")

    def _refusal(self, problem: Problem) -> str | None:
        return lacks_prox(problem) or step_refusal(self.step, problem)

    def _following(self, t: float) -> float:
        # t_k = (k + 2)/2 gives θ = k/(k + 3).
        return t + 0.5 if self.momentum == "simple" else (1 + math.sqrt(1 + 4 * t * t)) / 2

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        restart, monotone = (self.restart, self.monotone) if problem.convex else (True, True)
        point = ahead = problem.at(x0)
        del x0
        # The 1/k² bound holds only for steps that never grow; restarts make growth safe.
        stepper = Stepper(problem, self.step, point, regrow=restart)
        t, fun = 1.0, problem.objective(point) if monotone else math.inf
        has_domain = not is_quadratic(problem.f)
        while True:
            yield PointIterate(problem, point, stepper.certifying_step)
            # A step without momentum is always taken, so that one too long shows as divergence.
            is_plain = ahead is point
            t, t_old = self._following(t), t
            trial, move = stepper.advance(ahead, (point, (1 - t_old) / t) if t_old > 1 else None)
            if restart and inner(move, trial.x - point.x) < 0:
                t, t_old = self._following(1.0), 1.0
            del ahead, move  # Each point holds three arrays, and images are large.
            trial_fun = problem.objective(trial) if monotone else fun
            if is_plain or not monotone or not rises(trial_fun, fun):
                ahead = trial.toward(point, (1 - t_old) / t) if t_old > 1 else trial
                point, fun = trial, trial_fun
            elif restart:
                ahead, t = point, 1.0
            else:
                ahead = point.toward(trial, t_old / t)
            if has_domain and not math.isfinite(ahead.value):
                ahead, t = point, 1.0  # The momentum left f's domain.
