"""A term that is total variation, or a ball of it. Each of its steps is one fused kernel."""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array, Weight, norm
from proxkit._core.lazy import lazy
from proxkit._core.operator import Operator
from proxkit._core.penalty import Penalty
from proxkit.certificates._problem import Problem
from proxkit.penalties.variation._kernels import Combination
from proxkit.penalties.variation._recognition import Variation
from proxkit.solvers.splitting._terms import Decomposition, Multiplier, SplitTerm

# Newton's method for a ball's threshold has ended when it changes by this share.
_SETTLED = 4 * EPS


class VariationTerm(SplitTerm):
    """Σ wᵢ‖(Dx)ᵢ‖, whose prox shrinks each pixel by a threshold times wᵢ.

    For the penalty that threshold is the step. For the ball it is the one that reaches the radius.
    """

    def __init__(self, h: Penalty, K: Operator | None, problem: Problem, form: Variation) -> None:
        super().__init__(h, K, problem)
        self.grid, self.weight, self.radius = form
        self.is_constrained, self.infimum = self.radius is not None, 0.0
        self.takes_any_multiplier = bool(np.all(self.weight))
        self._last_threshold = 0.0

    @lazy
    def _radii(self) -> Array:
        return self.grid.radii(self.weight)

    def combined(self, factors: Combination, threshold: float, y: Array, x: Array) -> Array:
        """Return a `Combination` of y and Dx, whose P projects on balls of radius threshold·wᵢ."""
        return self.grid.combined(factors, self._radii_at(factors, threshold), y, x)

    def add_adjoint(
        self, factor: float, factors: Combination, threshold: float, y: Array, x: Array, out: Array
    ) -> None:
        """Add factor·Dᴴ(the same) to `out`."""
        self.grid.add_adjoint(factor, factors, self._radii_at(factors, threshold), y, x, out)

    def _radii_at(self, factors: Combination, threshold: float) -> Array:
        return threshold * self._radii if factors.projected and threshold != 1 else self._radii

    def add_backward(self, y: Array, out: Array) -> None:
        self.add_adjoint(1.0, Combination(field=1), 1.0, y, out, out)

    def shifted(self, x: Array, y: Array, factor: float) -> Array:
        return self.combined(Combination(field=factor, difference=1), 1.0, y, x)

    def dual_step(self, y: Array, x: Array, sigma: float, relaxation: float = 1.0) -> Array:
        threshold = 1.0
        if self.radius is not None:
            threshold = sigma * self._ball_threshold(self.shifted(x, y, 1 / sigma), self.radius)
        factors = Combination(field=1 - relaxation, projected=relaxation, inner_difference=sigma)
        return self.combined(factors, threshold, y, x)

    def decomposed(self, v: Array, rho: float) -> Decomposition:
        threshold = 1 / rho if self.radius is None else self._ball_threshold(v, self.radius)
        return _FusedDecomposition(self, v, rho, threshold)

    def _ball_threshold(self, v: Array, radius: float) -> float:
        """Solve Σ wᵢ·max(‖vᵢ‖ − t·wᵢ, 0) = radius for t ≥ 0, by Newton's method from the last t.

        The sum is convex and piecewise linear in t, so the method ends after a few steps.
        """
        norms, threshold, count = self.grid.norms(v), self._last_threshold, -1
        while True:
            excess = norms - threshold * self.weight
            active = excess > 0
            count, previous = int(np.count_nonzero(active)), count
            if count == previous or (not count and not threshold):
                break
            if not count and previous < 0:
                threshold = 0.0
                continue
            total = _weighted_sum(self.weight, np.maximum(excess, 0, out=excess))
            slope = _weighted_sum(self.weight * self.weight, active)
            change = (total - radius) / slope if slope else 0.0
            threshold = max(threshold + change, 0.0)
            if not abs(change) > _SETTLED * threshold:
                break
        self._last_threshold = threshold if math.isfinite(threshold) else 0.0
        return threshold

    def variation(self, x: Array) -> float:
        """Return Σ wᵢ‖(Dx)ᵢ‖."""
        return _weighted_sum(self.weight, self.grid.norms(self.forward(x)))

    def pulled_inside(self, x: Array) -> Array:
        """Return x with its contrast lowered until it is in the ball."""
        variation = self.variation(x)
        if self.radius is None or not variation > self.radius:
            return x
        mean = x.mean(axis=self.grid.axes, keepdims=True)
        return np.asarray(mean + (x - mean) * (self.radius / variation))


def _weighted_sum(weight: Weight, values: Array) -> float:
    if isinstance(weight, np.ndarray):
        return float((weight * values).sum())
    return weight * float(np.count_nonzero(values) if values.dtype == bool else values.sum())


class _FusedDecomposition(Decomposition):
    """Neither part is stored: y/ρ = P(v) and z = v − P(v) are found inside each kernel."""

    term: VariationTerm

    def __init__(self, term: VariationTerm, v: Array, rho: float, threshold: float) -> None:
        super().__init__(term, v, rho)
        self._threshold = threshold

    def _combined(self, factors: Combination, x: Array | None = None) -> Array:
        """Return field·v + projected·(y/ρ) + difference·Dx."""
        return self.term.combined(factors, self._threshold, self.v, self.v[0] if x is None else x)

    @property
    def z(self) -> Array:
        return self._combined(Combination(field=1, projected=-1))

    def y(self) -> Array:
        return self._combined(Combination(projected=self.rho))

    def rescaled(self, factor: float) -> Decomposition:
        v = self._combined(Combination(field=1, projected=1 / factor - 1))
        return _FusedDecomposition(self.term, v, factor * self.rho, self._threshold / factor)

    def multiplier(self, x: Array) -> Multiplier:
        mismatch = Combination(field=-1, projected=1, difference=1)  # Dx − z
        residual = norm(self._combined(mismatch, x)) / self.term.operator_norm
        conjugate = (self.term.radius or 0.0) * self.rho * self._threshold
        return Multiplier(self.y(), conjugate, residual)

    def add_gradient(self, x: Array | None, image: Array | None, out: Array) -> None:
        # Dx − z + y/ρ
        factors = Combination(field=-1, projected=2, difference=0 if x is None else 1)
        x = out if x is None else x
        self.term.add_adjoint(self.rho, factors, self._threshold, self.v, x, out)

    def relaxed(self, x: Array, image: Array | None, relaxation: float) -> Array:
        # v + α(Dx − z)
        factors = Combination(field=1 - relaxation, projected=relaxation, difference=relaxation)
        return self._combined(factors, x)
