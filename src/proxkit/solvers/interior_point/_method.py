"""Mehrotra's predictor-corrector method on a `Program`.

A kinked row has a residual r, a multiplier y between its two slopes, slacks s = (upper − y,
y − lower), and parts π ≥ 0 of r on the two sides of the kink. The central path is

    Qx + c + Kᵀy = 0,    r − softness·y = π₀ − π₁,    π∘s = μ,

where y = ℓ′(Kx) on the smooth rows. On a side whose slope is infinite, π is 0 and s is 1. On a
cone, s₁ = y and π₁ = −r are vectors in it, and ∘ is its Jordan product.
"""

import math
from collections.abc import Iterator

import numpy as np

from proxkit._core.arrays import EPS, Array
from proxkit._core.lazy import lazy
from proxkit.solvers.interior_point._cones import Scaling, Weights
from proxkit.solvers.interior_point._program import Program
from proxkit.solvers.interior_point._start import SIGNS, Variables, centred_start, resistance
from proxkit.solvers.interior_point._systems import NewtonSystem

_TO_BOUNDARY = 0.995
# An equation is a quadratic penalty about its last multiplier, this much stiffer than the rest.
_EQUATION_STIFFNESS = 1e8
# The least row weight, which keeps 1/D finite.
_LIGHTEST = 1e-150
_MAX_HALVINGS = 60
# Under a smooth loss that is not quadratic, μ stays above this share of the step's energy in it,
# and the loss may bend this many times as much as the Newton equations expect.
_LAG, _MOST_BEND = 0.1, 1.5
# Mehrotra's second-order term is damped after a predictor step shorter than this.
_BLOCKED = 0.1
# δ is lowered when it leaves this share of the imbalance.
_HELD_BACK = 1e-3
# It is then divided by this, unless what it leaves is within this share of the terms.
_LOOSENING, _ROUNDING = 100, 16 * EPS
# No curvature or size of F counts as less than this share of what it was at the start.
_FADED = 1e-6


class Linearisation:
    """The Newton equations at one point, factorised on first use."""

    def __init__(self, path: "CentralPath", at: Variables) -> None:
        self.path, self.program, self.at = path, path.program, at
        self.image = self.program.K.forward(at.x)
        self.residuals = self.image[self.program.kinked] - self.program.center
        self.y = np.concatenate([self.program.slopes(self.image), at.y])
        self.imbalance = self.program.imbalance(at.x, self.y)
        self.complementarity = float(np.vdot(at.parts, at.slacks))

    @lazy
    def terms(self) -> Array:
        """The size of the terms that cancel in each entry of `imbalance`."""
        program = self.program
        terms = program.K.absolute.backward(np.abs(self.y)) + np.abs(program.c)
        if program.Q is not None:
            roots = np.sqrt(program.Q.diagonal())
            terms[: program.size] += roots * (roots @ np.abs(self.at.x[: program.size]))
        return terms

    @property
    def magnitude(self) -> float:
        """The size of the terms that cancel in the objective."""
        program = self.program
        slopes = np.where(self.program.is_finite, np.abs([program.upper, program.lower]), 0.0)
        slopes = np.append(np.zeros(program.smooth.stop), slopes.max(axis=0)) + np.abs(self.y)
        x = np.abs(self.at.x)
        rounded = EPS * program.K.absolute.forward(x)
        curved = program.curvatures(self.image) @ rounded[program.smooth] ** 2
        return float(slopes @ rounded + curved) / EPS + float(self.terms @ x)

    @lazy
    def scaling(self) -> Scaling | None:
        if (cones := self.program.cones) is None:
            return None
        return Scaling(cones, self.at.parts[1, cones.rows], self.at.slacks[1, cones.rows])

    @lazy
    def weights(self) -> Weights:
        """D: the second derivative of each row's smooth loss, or of its smoothed kink."""
        program = self.program
        compliance = program.softness + (self.at.parts / self.at.slacks).sum(axis=0)
        compliance[program.is_equation] = math.inf
        in_cones = np.empty(0, np.intp)
        if self.scaling is not None:
            in_cones = self.scaling.cones.rows
            compliance[in_cones] = self.scaling.eta**2
        weights = np.concatenate([program.curvatures(self.image), 1 / compliance])
        if not program.is_quadratic:
            # While the barrier outweighs the loss, it must not drive x to where the loss is flat.
            excess = max(self.complementarity / self.path.energy - 1, 0.0)
            weights[program.smooth] += excess * self.path.first_curvatures
        if program.is_equation.any():
            stiff = self.path.stiffness(weights)[program.kinked][program.is_equation]
            weights[program.kinked][program.is_equation] = _EQUATION_STIFFNESS * stiff
        return Weights(np.maximum(weights, _LIGHTEST), program.smooth.stop + in_cones, self.scaling)

    @lazy
    def factor(self) -> "Factor":
        return Factor(self.path, self.weights)

    def solved(self, mismatch: Array, refinements: int) -> tuple[Array, Array]:
        """Return the dx and dy that remove the imbalance, with K·dx − dy/D = mismatch."""
        return self.factor.solve(-self.imbalance, mismatch, refinements)

    def direction(
        self, mu: float, curving: Variables | None = None, refinements: int = 0
    ) -> tuple[Variables, Array]:
        """Return Newton's direction towards π∘s = μ, and the change in y on all rows.

        The second-order term of π∘s along `curving` is taken off the target.
        """
        program, (_, y, slacks, parts) = self.program, self.at
        targets = program.is_finite * mu
        wanted = (targets if curving is None else targets - curving.parts * curving.slacks) / slacks
        if (W := self.scaling) is not None:
            cones, rows = W.cones, W.cones.rows
            target = targets[1, rows]
            if curving is not None:
                scaled = W.times(curving.parts[1, rows], -1), W.times(curving.slacks[1, rows], 1)
                target = target - cones.product(*scaled)
            wanted[0, rows], wanted[1, rows] = 0.0, W.times(cones.quotient(target, W.lam), 1)
        mismatch = np.zeros(len(self.y))
        mismatch[program.kinked] = program.softness * y - self.residuals + wanted[0] - wanted[1]
        dx, dy = self.solved(mismatch, refinements)
        slack_changes = self.path.signs * dy[program.kinked]
        part_changes = wanted - parts * (1 + slack_changes / slacks)
        if W is not None:
            part_changes[0, rows] = 0.0
            part_changes[1, rows] = wanted[1, rows] - parts[1, rows]
            part_changes[1, rows] -= W.times(slack_changes[1, rows], 2)
        return Variables(dx, dy[program.kinked], slack_changes, part_changes), dy

    @lazy
    def predictor(self) -> Variables:
        """The affine-scaling direction, which aims at μ = 0."""
        return self.direction(0.0)[0]


class Factor:
    """The Newton equations for some row weights, solved with iterative refinement."""

    def __init__(self, path: "CentralPath", weights: Weights) -> None:
        self._program, self._weights = path.program, weights
        self._solve = path.system.factorised(weights, path.delta)

    def solve(self, a: Array, b: Array, refinements: int = 0) -> tuple[Array, Array]:
        """Solve Q·dx + Kᵀdy = a and K·dx − dy/D = b."""
        program = self._program
        dx, dy = self._solve(a, b)
        for _ in range(refinements):
            rest_of_a = a - program.curved(dx) - program.K.backward(dy)
            more_dx, more_dy = self._solve(
                rest_of_a, b - program.K.forward(dx) + self._weights.solve(dy)
            )
            dx, dy = dx + more_dx, dy + more_dy
        return dx, dy


class CentralPath:
    """Follows the path of one program."""

    def __init__(self, program: Program, system: NewtonSystem, x: Array) -> None:
        self.program, self.system = program, system
        self.signs = SIGNS * program.is_finite
        self.signs[1, program.is_tail] = 1.0
        self.start, self._scales = centred_start(program, x)
        self.energy = self._scales.energy
        self.first_curvatures = program.curvatures(program.K.forward(x))
        self.delta = system.regularisation * self._scales.softest
        slopes = np.where(program.is_finite, np.abs([program.upper, program.lower]), 0.0).max(
            axis=0
        )
        self._kink_forces = program.K.absolute.backward(
            np.append(np.zeros(program.smooth.stop), slopes)
        )

    def stiffness(self, weights: Array) -> Array:
        """Estimate the curvature that resists a change in each row."""
        return resistance(
            self.program, self.program.diagonal(weights) + _FADED * self._scales.units
        )

    def linearised(self, at: Variables) -> Linearisation:
        return Linearisation(self, at)

    def points(self) -> Iterator[Linearisation]:
        """Yield the start and then one point for each step, until no step can be taken."""
        here = self.linearised(self.start)
        while True:
            yield here
            at, predictor = here.at, here.predictor
            step = min(self._longest_step(at, predictor), 1.0)
            ahead = np.vdot(at.parts + step * predictor.parts, at.slacks + step * predictor.slacks)
            centring = (ahead / here.complementarity) ** 3 if here.complementarity else 0.0
            mu = centring * here.complementarity / self.program.sides
            if not self.program.is_quadratic:
                # μ must not outrun the error that Newton's method leaves in a smooth loss.
                error = self._smooth_energy(here, predictor.x)
                mu = max(mu, min(_LAG * error, here.complementarity / 2) / self.program.sides)
            if step < _BLOCKED:
                predictor = predictor._replace(parts=step * predictor.parts)
            direction, _ = here.direction(mu, predictor, refinements=1)
            step = min(_TO_BOUNDARY * self._longest_step(at, direction), 1.0)
            if not self.program.is_quadratic:
                step = self._damped(here, direction.x, step)
            if not step > 0 or not np.isfinite(direction.x).all():
                return
            self._loosen(here, direction.x)
            here = self.linearised(at.moved(direction, step))

    def _loosen(self, here: Linearisation, dx: Array) -> None:
        """Lower δ if it held the step back, unless that step was a response to rounding."""
        size = here.complementarity + abs(self.program.dual_value(here.at.x, here.y))
        forces = np.sqrt(self._scales.softest * min(self.energy, size + _FADED * self.energy))
        # The right-hand side holds each kink's slopes, even where y itself tends to zero.
        forces += self._kink_forces
        held_back = np.abs(self.delta * dx)
        allowed = _HELD_BACK * np.abs(here.imbalance) + _ROUNDING * (here.terms + forces)
        if (held_back > allowed).any():
            self.delta = self.delta / _LOOSENING

    def _smooth_energy(self, here: Linearisation, dx: Array) -> float:
        """Return dxᵀ∇²f·dx for the smooth rows."""
        smooth = self.program.smooth
        return float(here.weights.diagonal[smooth] @ self.program.K.forward(dx)[smooth] ** 2)

    def _damped(self, here: Linearisation, dx: Array, step: float) -> float:
        """Halve the step until the smooth loss bends no more than the Newton equations allow."""
        program = self.program
        change = program.K.forward(dx)
        change_energy = change * here.weights.times(change)
        change_energy[program.kinked][program.is_equation] = 0
        allowed = float(change_energy.sum() + dx @ program.curved(dx))
        slopes, change = here.y[program.smooth], change[program.smooth]
        for _ in range(_MAX_HALVINGS):
            image = here.image[program.smooth] + step * change
            bend = float((program.slopes(image) - slopes) @ change)
            if bend <= _MOST_BEND * allowed and math.isfinite(program.loss(image)):
                return step
            step /= 2
        return 0.0

    def _longest_step(self, at: Variables, direction: Variables) -> float:
        """Return the step at which a slack or a part reaches zero, or leaves its cone."""
        cones, longest = self.program.cones, math.inf
        for values, changes in ((at.slacks, direction.slacks), (at.parts, direction.parts)):
            falls = changes / values
            if cones is not None:
                falls[:, cones.rows] = 0.0
                step = cones.longest_step(values[1, cones.rows], changes[1, cones.rows])
                longest = min(longest, step)
            # Sides that do not exist give 0/0, which fmin skips.
            if steepest := float(np.fmin.reduce(falls, axis=None, initial=0.0)):
                longest = min(longest, -1 / steepest)
        return longest
