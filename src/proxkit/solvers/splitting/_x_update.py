"""ADMM's minimisation over x of f(x) + Σ (ρᵢ/2)‖Kᵢx − zᵢ + yᵢ/ρᵢ‖², exact or by one step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.loss import Point, is_quadratic
from proxkit._core.penalty import has_value
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.splitting._curvature import has_hessian
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._system import Groups, Spectra, System
from proxkit.solvers.splitting._terms import Decomposition, SplitTerm, accumulator

# Over-relaxation is safe only for a quadratic f.
_RELAXATION = 1.8
# Without it the iteration converges while the model has over half of f's curvature. This is the
# most that f may exceed its tangent by, over the model's ⟨d, Hd⟩.
ALLOWED_EXCESS = 0.75
# A move below this share of x shows only rounding.
NEGLIGIBLE_MOVE = 1e-13
# f may have flattened since the last restart, so each restart tries a model this much lower.
_DAMPING_DECAY = 4.0


class Update(NamedTuple):
    """One iteration of ADMM."""

    point: Point
    """f at the new x."""

    used: Sequence[Decomposition]
    """The zᵢ and yᵢ from which x was found."""

    following: list[Array]
    """The next vᵢ."""

    kept: Decomposition | None = None
    """That of the `kept_term`, whose z is x."""


class XUpdate(ABC):
    """One way to find x. `groups` holds the terms that are split off, by their ρ."""

    relaxation = _RELAXATION
    steps = 1
    """How many steps of ADMM an iteration takes."""

    kept_term: SplitTerm | None = None
    """A term that is minimised with f, and not split off."""

    def __init__(self, split: Split, groups: Groups) -> None:
        self._split, self._problem, self.groups = split, split.problem, groups
        if not has_value(split.problem.g):
            self.relaxation = 1.0  # A denoiser is no prox, and may not bear more.

    @abstractmethod
    def adopt(self, rhos: Sequence[float]) -> None:
        """Prepare for these ρᵢ, at the start and at restarts."""

    @abstractmethod
    def __call__(self, parts: Sequence[Decomposition]) -> Update:
        """Find the new x, and from it the next vᵢ."""

    def _ending_at(
        self, point: Point, parts: Sequence[Decomposition], kept: Decomposition | None = None
    ) -> Update:
        following = [part.relaxed(point.x, None, self.relaxation) for part in parts]
        return Update(point, parts, following, kept)


def direct_update(split: Split, system: System, x0: Array, curvature: float) -> XUpdate:
    """Choose the cheapest way to solve the system that the problem's structure allows."""
    problem, groups = split.problem, system.groups
    if not (is_quadratic(problem.f) and has_hessian(problem)) or system.spectra is None:
        return _NewtonStep(split, groups, system, x0, curvature)
    kept = split.primal_term
    others = [[term for term in split.terms if term is not kept]]
    if kept is not None and others[0] and system.spectra.total([1.0] * len(groups)).size == 1:
        spectra = System(split, others, problem.at_zero()).spectra
        if spectra is not None and spectra.total([1.0]).size == 1:
            return _Prox(split, others, spectra)
    return _Transform(split, groups, system.spectra)


class _Transform(XUpdate):
    """A transform solves so exactly that x can come from zero, with no product with A."""

    def __init__(self, split: Split, groups: Groups, spectra: Spectra) -> None:
        super().__init__(split, groups)
        self._spectra, self._gradient = spectra, split.problem.at_zero().grad

    def adopt(self, rhos: Sequence[float]) -> None:
        self._inverse = self._spectra.inverse(rhos, 0.0)

    def __call__(self, parts: Sequence[Decomposition]) -> Update:
        gradient = accumulator(self._gradient, self._problem)
        for part in parts:
            part.add_gradient(None, None, gradient)
        x = self._inverse(np.negative(gradient, out=gradient))
        del gradient
        return self._ending_at(self._problem.at(x), parts)


class _Prox(XUpdate):
    """The system is a multiple of the identity, so x is the prox of the primal term.

    With one other term this is the classical ADMM on two blocks, as for robust PCA.
    """

    kept_term: SplitTerm
    # Near the end two proxes act as projections on subspaces, where more than this slows down.
    relaxation = 1.3

    def __init__(self, split: Split, groups: Groups, spectra: Spectra) -> None:
        super().__init__(split, groups)
        assert split.primal_term is not None
        self.kept_term, self._spectra = split.primal_term, spectra
        self._gradient = split.problem.at_zero().grad

    def adopt(self, rhos: Sequence[float]) -> None:
        self._curvature = self._spectra.total(rhos).item()

    def __call__(self, parts: Sequence[Decomposition]) -> Update:
        v = accumulator(self._gradient, self._problem)
        for part in parts:
            part.add_gradient(None, None, v)
        v /= -self._curvature
        own = self.kept_term.decomposed(v, self._curvature)
        return self._ending_at(self._problem.at(own.z), parts, own)


class _NewtonStep(XUpdate):
    """A Newton step from the last x. A damping μ grows until the model is enough above f."""

    def __init__(
        self, split: Split, groups: Groups, system: System, x0: Array, curvature: float
    ) -> None:
        super().__init__(split, groups)
        problem = split.problem
        self._system, self._point, self._curvature = system, problem.at(x0), curvature
        self._is_exact = is_quadratic(problem.f) and has_hessian(problem)
        self._damping = 0.0 if has_hessian(problem) else curvature
        self._rhos: Sequence[float] = ()
        if not self._is_exact:
            self.relaxation = 1.0

    def adopt(self, rhos: Sequence[float]) -> None:
        if self._rhos and not self._is_exact:
            self._system = System(self._split, self.groups, self._point)
            self._damping /= _DAMPING_DECAY
        elif rhos == self._rhos:
            return
        self._rhos, self._inverse = rhos, self._system.inverse(rhos, self._damping)

    def __call__(self, parts: Sequence[Decomposition]) -> Update:
        point = self._point
        require_gradient(point)
        gradient = accumulator(point.grad, self._problem)
        for part in parts:
            part.add_gradient(point.x, None, gradient)
        for _ in range(MAX_SHRINKS):
            move = -self._inverse(gradient)
            trial = self._problem.at(point.x + move)
            if self._is_exact or self._accepts(point, trial, move):
                self._point = trial
                return self._ending_at(trial, parts)
        raise no_descent()

    def _accepts(self, point: Point, trial: Point, move: Array) -> bool:
        """Say whether the model was high enough along the move, and raise it if not."""
        squared, excess = inner(move, move), trial.excess(point, move)
        model = inner(move, self._system.hessian(move)) + self._damping * squared
        lacking = self._curvature
        if math.isfinite(excess):
            if excess <= ALLOWED_EXCESS * model or norm(move) <= NEGLIGIBLE_MOVE * norm(point.x):
                return True
            lacking = min((excess - ALLOWED_EXCESS * model) / squared, lacking)
        self._damping = max(2 * self._damping, lacking)
        self._inverse = self._system.inverse(self._rhos, self._damping)
        return False
