"""ADMM for images under total variation whose other maps no transform diagonalises."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array, blend, inner, norm
from proxkit._core.loss import Point, is_quadratic
from proxkit.solvers._steps import MAX_SHRINKS, nesterov_momentum, no_descent, require_gradient
from proxkit.solvers.splitting._curvature import CosineSpectrum, from_cosines, to_cosines
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._system import System, reciprocal
from proxkit.solvers.splitting._terms import Decomposition, SplitTerm, accumulator
from proxkit.solvers.splitting._x_update import ALLOWED_EXCESS, NEGLIGIBLE_MOVE, Update, XUpdate

# The model is minimised only roughly, and more momentum than this can amplify that error.
_MAX_MOMENTUM = 0.5
# Terms that are majorised take one step in an iteration, and momentum leaves them less to relax.
_OUTER_RELAXATION = 1.3
# A majoriser that fails is raised this far beyond what the failed step needed, up to the limit.
_SCALE_MARGIN, _MAX_SCALE_GROWTH = 1.2, 4.0
# f may have flattened since the last restart, so each restart tries a model this much lower.
_SCALE_DECAY = 2.0
# A quadratic f may exceed its tangent by this share of ⟨d, cSd⟩, so that cS is above it along d.
_DESCENT_LEMMA = 0.5


class _Mapped(NamedTuple):
    """f at some x, and Kᵢx for the terms that are majorised with it."""

    point: Point
    images: dict[SplitTerm, Array]

    def toward(self, other: "_Mapped", t: float) -> "_Mapped":
        images = {term: blend(self.images[term], other.images[term], t) for term in self.images}
        return _Mapped(self.point.toward(other.point, t), images)


class _ModelSolution(NamedTuple):
    x: Array
    used: list[Decomposition]
    following: list[Array]
    curvature: float
    """⟨d, cSd⟩ for the move d from the model's centre."""


class Majorised(XUpdate):
    """An accelerated proximal gradient method in the metric cS, whose prox is a few steps of ADMM.

    That is FISTA with backtracking (Beck and Teboulle, 2009), in a metric and with an inexact prox.
    S is the sum of the `CosineSpectrum`s of the maps that cosines do not diagonalise, and
    backtracking finds the c that puts it above them. For a blur or a tomograph cS is far below ‖A‖²
    at most frequencies, so the steps there are long. An iteration costs one product with each such
    map and with its adjoint, and the steps in it only two transforms each.
    """

    # Up to so many steps on one model, each gains about as much as a step on f itself would.
    steps = 4

    def __init__(self, split: Split, system: System, x0: Array, curvature: float) -> None:
        super().__init__(split, system.groups)
        self._spectra, self._scale, self._curvature = system.cosine_spectra, 1.0, curvature
        self._is_quadratic = is_quadratic(self._problem.f)
        self._majorises_f = not (self._is_quadratic and self._spectra[0].is_exact)
        spectra = zip(self.groups, self._spectra[1:], strict=True)
        self._majorised_terms = [term for (term,), spectrum in spectra if not spectrum.is_exact]
        self._rhos: Sequence[float] = ()
        self._centre = self._last = self._mapped(x0)
        self._age, self._momentum_is_off = 0, False
        self._move_length = self._move_length_at_restart = math.inf

    def _mapped(self, x: Array) -> _Mapped:
        return _Mapped(
            self._problem.at(x), {term: term.forward(x) for term in self._majorised_terms}
        )

    def adopt(self, rhos: Sequence[float]) -> None:
        if self._rhos and not self._is_quadratic:
            self._spectra[0] = System(self._split, [], self._last.point).cosine_spectra[0]
            self._scale = max(self._scale / _SCALE_DECAY, 1.0)
        if self._majorises_f and not self._spectra[0].values.any():
            # No multiple of a zero Hessian is above f, as where Huber's loss is linear.
            self._spectra[0] = CosineSpectrum(np.asarray(self._curvature), False)
        # Momentum can sustain an oscillation, so it rests for a run if the moves have grown.
        has_stalled = self._move_length > self._move_length_at_restart
        self._momentum_is_off = has_stalled and not self._momentum_is_off
        self._rhos, self._move_length_at_restart = rhos, self._move_length
        self._rescale(1.0)

    def _rescale(self, growth: float) -> None:
        """Multiply c, and lay out the spectra relative to the largest, in single precision.

        The majoriser is cS, and the model H + cS, where H is f's Hessian if cosines diagonalise it.
        The system adds Σ ρᵢGᵢ over the terms that they do diagonalise.
        """
        self._scale *= growth
        f, *terms = self._spectra
        weighted = [(rho * s.values, s.is_exact) for rho, s in zip(self._rhos, terms, strict=True)]
        exact_f = np.zeros(()) if self._majorises_f else f.values
        majorised_f = f.values if self._majorises_f else np.zeros(())
        majoriser = self._scale * sum((v for v, is_exact in weighted if not is_exact), majorised_f)
        model = exact_f + majoriser
        system = sum((v for v, is_exact in weighted if is_exact), model)
        self._largest = float(system.max())
        self._negative_inverse = (-self._largest * reciprocal(system)).astype(np.float32)
        self._majoriser = (majoriser / self._largest).astype(np.float32)
        self._model = (model / self._largest).astype(np.float32)

    def __call__(self, parts: Sequence[Decomposition]) -> Update:
        point, images = self._centre
        require_gradient(point)
        slope = accumulator(point.grad, self._problem)
        outer = [part for part in parts if part.term in images]
        for part in outer:
            part.add_gradient(point.x, images[part.term], slope)
        for _ in range(MAX_SHRINKS):
            found = self._on_model(slope, [part for part in parts if part.term not in images])
            trial, move = self._mapped(found.x), found.x - point.x
            excess = trial.point.excess(point, move) if self._majorises_f else 0.0
            for part in outer:
                excess += part.rho / 2 * norm(trial.images[part.term] - images[part.term]) ** 2
            allowed = found.curvature * (_DESCENT_LEMMA if self._is_quadratic else ALLOWED_EXCESS)
            if excess <= allowed or norm(move) <= NEGLIGIBLE_MOVE * norm(point.x):
                break
            growth = _SCALE_MARGIN * excess / allowed if allowed else math.inf
            self._rescale(growth if growth < _MAX_SCALE_GROWTH else _MAX_SCALE_GROWTH)
        else:
            raise no_descent()
        self._extrapolate(trial, move)
        following = {part.term: v for part, v in zip(found.used, found.following, strict=True)}
        for part in outer:
            following[part.term] = part.relaxed(found.x, trial.images[part.term], _OUTER_RELAXATION)
        return Update(trial.point, found.used + outer, [following[part.term] for part in parts])

    def _on_model(self, slope: Array, parts: list[Decomposition]) -> _ModelSolution:
        """Take steps of ADMM on these terms plus the quadratic that has this slope at the centre.

        A step need not be exact, so it is found in single precision, from a gradient of unit size.
        """
        x, size = self._centre.point.x, 0.0
        single = np.complex64 if slope.dtype.kind == "c" else np.float32
        moved, following = np.zeros(x.shape, single), [part.v for part in parts]
        for step in range(self.steps):
            if step:
                parts = [p.term.decomposed(v, p.rho) for p, v in zip(parts, following, strict=True)]
            gradient = slope.copy()
            for part in parts:
                part.add_gradient(x, None, gradient)
            size = size or max(norm(gradient), norm(slope)) or 1.0
            change = to_cosines(np.multiply(gradient, 1 / size, out=np.empty_like(moved)))
            change += self._model * moved
            change *= self._negative_inverse
            moved += change
            move = np.multiply(from_cosines(change), size / self._largest, dtype=x.dtype)
            x = np.add(x, move, out=move)
            following = [part.relaxed(x, None, self.relaxation) for part in parts]
        curvature = size / self._largest * size * inner(moved, self._majoriser * moved)
        return _ModelSolution(x, parts, following, curvature)

    def _extrapolate(self, trial: _Mapped, move: Array) -> None:
        """Put the next centre beyond the new x, unless the step has turned against the momentum."""
        has_turned = inner(move, trial.point.x - self._last.point.x) < 0
        self._move_length = norm(move)
        self._age = 0 if has_turned or self._momentum_is_off else self._age + 1
        momentum = min(nesterov_momentum(self._age), _MAX_MOMENTUM)
        ahead = self._last.toward(trial, 1 + momentum) if momentum else trial
        is_inside = self._is_quadratic or math.isfinite(ahead.point.value)
        self._centre, self._last = ahead if is_inside else trial, trial
