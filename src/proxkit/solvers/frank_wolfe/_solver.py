"""The conditional gradient method."""

import math
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, Literal

import numpy as np

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.checks import check_choice, check_flag, check_integer, check_number
from proxkit._core.loss import Point
from proxkit._core.penalty import Set
from proxkit._core.term import offers
from proxkit.certificates._certificate import Certificate, passes
from proxkit.certificates._problem import Problem
from proxkit.certificates._residual import natural_step
from proxkit.sets import NuclearBall
from proxkit.solvers._base import Iterates, Solver
from proxkit.solvers._steps import require_gradient
from proxkit.solvers.frank_wolfe import _factored as factored
from proxkit.solvers.frank_wolfe._hull import Hull
from proxkit.solvers.frank_wolfe._iterate import AtomIterate, oracle_certificate


class FrankWolfe(Solver):
    """The Frank-Wolfe method: x ← x + t·(s − x) with s = lmo(∇f(x)), which needs no projection.

    g is a bounded convex set with `lmo`, and ⟨∇f(x), x − s⟩ is the gap. The result also holds
    `atoms` and their `coefficients`, which are positive and sum to one. If the set has a projection
    and holds x0, then x0 is the first atom; otherwise x0 only decides which atom comes first,
    unless f overflows at that atom and the set holds x0.

    Over `sets.NuclearBall`, x is a `LowRankMatrix` and the atoms are its singular pairs times the
    radius, whose coefficients sum to at most one. Re-optimisation then rotates them within their
    span, and each step needs only the top singular pair of the gradient.

    Parameters
    ----------
    step : "exact" or "diminishing", default "exact"
        A line search, or the length 2/(k + 2), which uses none of the options below.
    pairwise : bool, default True
        Whether to also try moving weight from the worst held atom straight to s.
    reoptimize : int, default 1
        Minimise f over the held atoms after every so many steps; 0 never does.
    drop : float, default 0.1
        Drop the lightest atom if that gives up at most this share, below one, of the step's gain.
    """

    name = "frank-wolfe"
    _max_iter = 20_000
    _patience = 200
    _continues_itself = True  # A set is the same at every λ.

    def __init__(
        self,
        *,
        step: Literal["exact", "diminishing"] = "exact",
        pairwise: bool = True,
        reoptimize: int = 1,
        drop: float = 0.1,
    ) -> None:
        check_choice(step, "step", "exact", "diminishing")
        self.step = step
        self.pairwise = check_flag(pairwise, "pairwise")
        self.reoptimize = check_integer(reoptimize, "reoptimize")
        self.drop = check_number(drop, "drop", at_least=0, below=1)

    def _refusal(self, problem: Problem) -> str | None:
        if isinstance(problem.g, Set) and offers(problem.g, "lmo"):
            return None
        return f"it needs a bounded set, and {problem.g!r} has no lmo()"

    def _start(self, problem: Problem, x0: Any, name: str = "x0") -> Any:
        if isinstance(problem.g, NuclearBall):
            return factored.start(problem, x0, name)
        return super()._start(problem, x0, name)

    def _iterates(self, problem: Problem, x0: Any) -> Iterates:
        if isinstance(problem.g, NuclearBall):
            is_exact = self.step == "exact"
            return factored.iterates(problem, x0, is_exact, self.reoptimize, self.drop)
        return self._over_atoms(problem, x0)

    def _assess(self, problem: Problem, x: Any) -> Certificate:
        if isinstance(problem.g, NuclearBall):
            inside = next(self._iterates(problem, x)).certificate
            return inside if problem.g.contains(x) else replace(inside, fun=math.inf, gap=math.inf)
        point = problem.at(x)
        return _certificate(problem, point, _best_atom(problem, point), float(problem.g(x)))

    def _over_atoms(self, problem: Problem, x0: Array) -> Iterates:
        first = problem.at(x0)
        if not (x0.any() and offers(problem.g, "prox") and problem.g(x0) == 0):
            vertex = _best_atom(problem, first)
            if math.isfinite(norm(vertex.grad)) or problem.g(x0) != 0:
                first = vertex
        hull = Hull.of((first,), np.ones(1))
        if not math.isfinite(norm(first.grad)):
            # The next atom cannot be found, and the solve needs a point to report.
            overflowed = Certificate(first.value, None, math.inf)
            yield AtomIterate(first.x, overflowed, partial(_stacked, hull), hull.weights)
        for k in count():
            atom = _best_atom(problem, hull.point)
            certificate = _certificate(problem, hull.point, atom)
            yield AtomIterate(hull.point.x, certificate, partial(_stacked, hull), hull.weights)
            hull = self._advanced(hull, atom, k)

    def _advanced(self, hull: Hull, atom: Point, k: int) -> Hull:
        before = hull.point.value
        hull, index = hull.including(atom)
        vertex = np.eye(1, len(hull.atoms), index)[0]
        if self.step == "diminishing":
            return Hull.of(hull.atoms, hull.weights + 2 / (k + 2) * (vertex - hull.weights))
        best = hull.searched(vertex)
        if self.pairwise:
            worst = int(np.argmax(np.where(hull.weights > 0, hull.slopes(), -np.inf)))
            target = hull.weights + hull.weights[worst] * vertex
            target[worst] -= hull.weights[worst]
            paired = hull.searched(target)
            # Clearing an atom counts as progress, even where the plain step gains more.
            if len(paired.atoms) < len(best.atoms) or paired.point.value <= best.point.value:
                best = paired
        if self.reoptimize and (k + 1) % self.reoptimize == 0:
            best = best.reoptimised()
        gain = before - best.point.value
        # A gain that is only rounding must not pay for an atom.
        if self.drop and len(best.atoms) > 1 and gain > 1e-12 * abs(before):
            weights = best.weights.copy()
            weights[np.argmin(weights)] = 0
            lighter = Hull.of(best.atoms, weights)
            if lighter.point.value <= best.point.value + self.drop * gain:
                return lighter
        return best


def _stacked(hull: Hull) -> Array:
    return np.array([atom.x for atom in hull.atoms])


def _best_atom(problem: Problem, point: Point) -> Point:
    assert isinstance(problem.g, Set)
    require_gradient(point)
    atom = np.array(problem.g.lmo(point.grad), point.x.dtype)
    if atom.shape != point.x.shape:
        raise ValueError(
            f"the oracle of {problem.g!r} gave shape {atom.shape}, not {point.x.shape}"
        )
    return problem.at(atom)


def _certificate(problem: Problem, point: Point, atom: Point, penalty: float = 0.0) -> Certificate:
    descent, lengths = inner(point.grad, point.x - atom.x), (norm(point.x), norm(atom.x))
    slopes = norm(point.grad), problem.gradient_norm_at_zero
    certificate = oracle_certificate(problem, point.value + penalty, descent, lengths, slopes)
    if certificate.gap is None and passes(certificate, problem.tol) and offers(problem.g, "prox"):
        return problem.checked_by_descent(certificate, point, natural_step(point))
    return problem.with_loss_height(certificate, point)
