"""ADMM's minimisation over x of f(x) + Σ (ρᵢ/2)‖Kᵢx − zᵢ + yᵢ/ρᵢ‖², exact or by one step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array, blend, inner, norm
from proxkit._core.loss import Point, is_quadratic
from proxkit.solvers._steps import MAX_SHRINKS, no_descent, require_gradient
from proxkit.solvers.splitting._curvature import from_cosines, has_hessian, to_cosines
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._system import Groups, Spectra, System, reciprocal, rho_groups
from proxkit.solvers.splitting._terms import Decomposition, SplitTerm, accumulator

# Over-relaxation is safe only for a quadratic f.
_RELAXATION = 1.8
# Without it the iteration converges while the model has over half of f's curvature. This is the
# most that f may exceed its tangent by, over the model's ⟨d, Hd⟩.
_ALLOWED_EXCESS = 0.75
# A move below this share of x shows only rounding.
_NEGLIGIBLE_MOVE = 1e-13
# f may have flattened since the last restart, so each restart tries a model this much lower.
_DAMPING_DECAY, _SCALE_DECAY = 4.0, 2.0
# A majoriser that fails is raised this far beyond what the failed step needed, up to the limit.
_SCALE_MARGIN, _MAX_SCALE_GROWTH = 1.2, 4.0


class Update(NamedTuple):
    x: Array
    point: Point
    """f where the next step starts: at x, or beyond it."""

    images: dict[SplitTerm, Array]
    """Those Kᵢx that were computed on the way."""

    carried: list[Array]
    """What the next update needs of the state, besides each vᵢ."""

    kept: Decomposition | None = None
    """That of the `kept_term`, whose z is x."""


class XUpdate(ABC):
    """One way to find x. `groups` holds the terms that are split off, by their ρ."""

    relaxation = _RELAXATION
    kept_term: SplitTerm | None = None
    """A term that is minimised with f, and not split off."""

    def __init__(self, split: Split, groups: Groups) -> None:
        self._split, self._problem, self.groups = split, split.problem, groups

    def start(self, x0: Array) -> list[Array]:
        """Return the first `Update.carried`."""
        return []

    @abstractmethod
    def adopt(self, rhos: Sequence[float]) -> None:
        """Prepare for these ρᵢ, at the start and at restarts."""

    @abstractmethod
    def __call__(self, parts: Sequence[Decomposition], carried: list[Array]) -> Update:
        """Return the new x."""


def x_update(split: Split, x0: Array, curvature: float) -> XUpdate:
    """Choose the cheapest update that the problem's structure allows."""
    problem, groups = split.problem, rho_groups(split)
    is_exact = is_quadratic(problem.f) and has_hessian(problem)
    system = System(split, groups, problem.at_zero() if is_exact else problem.at(x0))
    if system.suits_majoriser:
        return _Majorised(split, groups, system, x0)
    if not is_exact or system.spectra is None:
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

    def __call__(self, parts: Sequence[Decomposition], carried: list[Array]) -> Update:
        gradient = accumulator(self._gradient, self._problem)
        for part in parts:
            part.add_gradient(None, None, gradient)
        x = self._inverse(np.negative(gradient, out=gradient))
        return Update(x, self._problem.at(x), {}, [])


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

    def __call__(self, parts: Sequence[Decomposition], carried: list[Array]) -> Update:
        v = accumulator(self._gradient, self._problem)
        for part in parts:
            part.add_gradient(None, None, v)
        v /= -self._curvature
        own = self.kept_term.decomposed(v, self._curvature)
        return Update(own.z, self._problem.at(own.z), {}, [], own)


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

    def __call__(self, parts: Sequence[Decomposition], carried: list[Array]) -> Update:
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
                return Update(trial.x, trial, {}, [])
        raise no_descent()

    def _accepts(self, point: Point, trial: Point, move: Array) -> bool:
        """Say whether the model was high enough along the move, and raise it if not."""
        squared, excess = inner(move, move), trial.excess(point, move)
        model = inner(move, self._system.hessian(move)) + self._damping * squared
        lacking = self._curvature
        if math.isfinite(excess):
            if excess <= _ALLOWED_EXCESS * model or norm(move) <= _NEGLIGIBLE_MOVE * norm(point.x):
                return True
            lacking = min((excess - _ALLOWED_EXCESS * model) / squared, lacking)
        self._damping = max(2 * self._damping, lacking)
        self._inverse = self._system.inverse(self._rhos, self._damping)
        return False


class _Majorised(XUpdate):
    """Proximal ADMM: each map that cosines do not diagonalise gives way to a diagonal above it.

    That diagonal is c times the map's `CosineSpectrum`, and c is found by backtracking. For a blur
    or a tomograph it is far below ‖A‖² at most frequencies, so the steps there are long. A step
    costs one product with each such map and with its adjoint. x is part of the state.
    """

    def __init__(self, split: Split, groups: Groups, system: System, x0: Array) -> None:
        super().__init__(split, groups)
        self._spectra, self._scale = system.cosine_spectra, 1.0
        self._is_quadratic = is_quadratic(self._problem.f)
        self._bounds_f = not (self._is_quadratic and self._spectra[0].is_exact)
        if not self._is_quadratic:
            self.relaxation = 1.0
        spectra = zip(groups, self._spectra[1:], strict=True)
        self._bounded_terms = [term for (term,), spectrum in spectra if not spectrum.is_exact]
        self._rhos: Sequence[float] = ()
        self._move_to(x0)

    def start(self, x0: Array) -> list[Array]:
        return [x0]

    def _move_to(self, x: Array) -> None:
        self._point = self._problem.at(x)
        self._images = {term: term.forward(x) for term in self._bounded_terms}

    def adopt(self, rhos: Sequence[float]) -> None:
        if self._rhos and not self._is_quadratic:
            self._spectra[0] = System(self._split, [], self._point).cosine_spectra[0]
            self._scale = max(self._scale / _SCALE_DECAY, 1.0)
        self._rhos = rhos
        self._exact, self._bounded = np.zeros(()), np.zeros(())
        is_exact = [not self._bounds_f, *(spectrum.is_exact for spectrum in self._spectra[1:])]
        for factor, spectrum, exact in zip([1.0, *rhos], self._spectra, is_exact, strict=True):
            if exact:
                self._exact = self._exact + factor * spectrum.values
            else:
                self._bounded = self._bounded + factor * spectrum.values
        self._rescale(1.0)

    def _rescale(self, factor: float) -> None:
        self._scale *= factor
        total = self._exact + self._scale * self._bounded
        self._largest = float(total.max())
        self._response = (-self._largest * reciprocal(total)).astype(np.float32)
        self._model = (self._bounded * (self._scale / self._largest)).astype(np.float32)

    def __call__(self, parts: Sequence[Decomposition], carried: list[Array]) -> Update:
        if carried[0] is not self._point.x:
            self._move_to(carried[0])
        point = self._point
        require_gradient(point)
        gradient = accumulator(point.grad, self._problem)
        for part in parts:
            part.add_gradient(point.x, self._images.get(part.term), gradient)
        # The step need not be exact, so it is found in single precision, from a unit gradient.
        size, single = norm(gradient) or 1.0, "F" if gradient.dtype.kind == "c" else "f"
        gradient = to_cosines(np.multiply(gradient, 1 / size, out=gradient).astype(single))
        for _ in range(MAX_SHRINKS):
            coefficients, unit = gradient * self._response, size / self._largest
            model = size * unit * float(np.vdot(coefficients, self._model * coefficients).real)
            move = np.multiply(from_cosines(coefficients), unit, dtype=point.x.dtype)
            trial = self._problem.at(point.x + move)
            images = {term: term.forward(trial.x) for term in self._bounded_terms}
            excess = trial.excess(point, move) if self._bounds_f else 0.0
            for part in (part for part in parts if part.term in images):
                excess += part.rho / 2 * norm(images[part.term] - self._images[part.term]) ** 2
            allowed = model / 2 if self._is_quadratic else _ALLOWED_EXCESS * model
            if excess <= allowed or norm(move) <= _NEGLIGIBLE_MOVE * norm(point.x):
                return self._relaxed(trial, images)
            growth = _SCALE_MARGIN * excess / allowed if allowed else math.inf
            self._rescale(growth if growth < _MAX_SCALE_GROWTH else _MAX_SCALE_GROWTH)
        raise no_descent()

    def _relaxed(self, trial: Point, images: dict[SplitTerm, Array]) -> Update:
        alpha = self.relaxation
        self._point = trial if alpha == 1 else self._point.toward(trial, alpha)
        self._images = {term: blend(self._images[term], images[term], alpha) for term in images}
        return Update(trial.x, self._point, images, [self._point.x])
