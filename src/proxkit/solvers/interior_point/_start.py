"""A primal-dual start whose sizes follow the units of the rows, of the columns and of F."""

import math
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array
from proxkit.solvers.interior_point._program import Program

SIGNS = np.array([[-1.0], [1.0]])
"""How the slacks (upper − y, y − lower) change with y."""

# A cone's multiplier starts at this share of the force that moves its stiffest entry.
_CONE_FORCE = 0.03


class Variables(NamedTuple):
    """A primal-dual point, or a direction. y covers the kinked rows only."""

    x: Array
    y: Array
    slacks: Array
    parts: Array

    def moved(self, direction: "Variables", step: float) -> "Variables":
        pairs = zip(self, direction, strict=True)
        return Variables(*(old + step * change for old, change in pairs))


class Scales(NamedTuple):
    """The sizes of a program, as they look from the start."""

    energy: float
    """How far F has to fall."""

    units: Array
    """Each variable's curvature over that distance, with the kinks smoothed."""

    softest: Array
    """The same without the kinks, where any is left: a heavy kink has a null space."""


def resistance(program: Program, diagonal: Array) -> Array:
    """Return the curvature that resists a change in each row k: 1/(kᵀM⁻¹k) for a diagonal M."""
    compliance = _compliance(program, diagonal)
    return np.asarray(1 / np.where(compliance > 0, compliance, 1.0))


def _compliance(program: Program, diagonal: Array) -> Array:
    """Return kᵀM⁻¹k for each row k. A cone's head gives way as much as all its rows."""
    compliance = program.K.squared.forward(_inverse(diagonal))
    if (cones := program.cones) is not None:
        rows = program.smooth.stop + cones.rows
        compliance[rows[cones.heads]] = cones.sums(compliance[rows])
    return compliance


def _inverse(values: Array) -> Array:
    return np.asarray(1 / np.where(values > 0, values, np.inf))


class _Rows:
    """The kinked rows at x. A row with one finite slope is a constraint."""

    def __init__(self, program: Program, image: Array) -> None:
        is_finite = program.is_finite
        self.residuals = image[program.kinked] - program.center
        if (cones := program.cones) is not None:
            # A cone starts as the single inequality ‖r₁‖ + r₀ ≤ 0.
            self.residuals[cones.rows[cones.heads]] += cones.tail_norms(self.residuals[cones.rows])
        self.two_sided, self.one_sided = is_finite.all(axis=0), is_finite.sum(axis=0) == 1
        upper, lower = np.where(is_finite, [program.upper, program.lower], 0.0)
        self.middle = np.where(self.two_sided, (lower + upper) / 2, lower + upper)
        self.half_width = np.where(self.two_sided, (upper - lower) / 2, 0.0)
        beyond = np.where(
            is_finite[0], np.minimum(self.residuals, 0), np.maximum(self.residuals, 0)
        )
        self.violations = np.where(program.is_equation, self.residuals, beyond * self.one_sided)


def centred_start(program: Program, x: Array) -> tuple[Variables, Scales]:
    """Return a point at x whose products π∘s are all about equal."""
    image = program.K.forward(x)
    rows = _Rows(program, image)
    scales = _scales(program, x, image, rows)
    mu, resisted = scales.energy / program.sides, resistance(program, scales.units)[program.kinked]
    reach = np.abs(rows.residuals) + np.sqrt(scales.energy / resisted)
    is_coupling = np.ones(len(image), bool)
    is_coupling[program.K.singletons[0]] = False
    if (is_coupling[program.kinked] & (rows.one_sided | program.is_equation)).any():
        # Such a constraint can pass the strongest column's force to the weakest column, and the
        # method is quick only from a start beyond the solution.
        spread = math.sqrt(scales.units.max() / scales.units.min())
        mu, reach = mu * spread, reach * math.sqrt(spread)
    if (cones := program.cones) is not None:
        # Likewise, a cone's multiplier is slow to grow, since it must turn as it does.
        stiffest = np.maximum.reduceat(cones.is_tail * resisted[cones.rows], cones.heads)
        forces = np.sqrt(scales.energy * stiffest)
        mu = max(mu, _CONE_FORCE * float((forces * reach[cones.rows[cones.heads]]).max()))
    distance = np.where(
        rows.two_sided, rows.half_width, np.maximum(mu / reach, np.abs(rows.middle))
    )
    slacks = np.where(program.is_finite, distance, 1.0 * ~program.is_tail)
    parts = np.where(program.is_finite, mu / distance, 0.0)
    parts += rows.two_sided * np.maximum(-SIGNS * rows.residuals, 0)
    y = rows.middle + rows.one_sided * distance * (SIGNS * program.is_finite).sum(axis=0)
    return Variables(x, y, slacks, parts), scales


def _scales(program: Program, x: Array, image: Array, rows: _Rows) -> Scales:
    soft = _inverse(program.softness)
    weights = np.concatenate([program.curvatures(image), soft])
    slopes = np.concatenate([program.slopes(image), rows.residuals * soft * ~rows.two_sided])
    gradient, diagonal = program.imbalance(x, slopes), program.diagonal(weights)
    # What a step along each variable alone would gain. Correlated ones share their gains.
    falls, height = gradient**2 * _inverse(diagonal), program.loss(image) - program.least_loss
    energy = float(rows.half_width @ np.abs(rows.residuals))
    energy += max(float(falls.max()), min(float(falls.sum()), height))
    if not diagonal.any() or not energy:
        energy += float(np.abs(gradient) @ np.abs(x))
    energy = energy or 1.0
    smoothed = rows.half_width**2 / (
        rows.half_width * np.abs(rows.residuals) + energy / program.sides
    )
    weights[program.kinked] = np.where(rows.two_sided, smoothed, soft)
    units = _completed(program, program.diagonal(weights), gradient**2 / energy)
    energy += float(
        (resistance(program, units)[program.kinked] * rows.violations**2).max(initial=0.0)
    )
    return Scales(energy, units, np.where(diagonal > 0, diagonal, units))


def _completed(program: Program, diagonal: Array, fallback: Array) -> Array:
    """Give variables that are in constraints only a curvature, from their neighbours'."""
    if diagonal.all():
        return diagonal
    lent = program.K.squared.backward(_inverse(_compliance(program, diagonal)))
    return np.select([diagonal > 0, lent > 0, fallback > 0], [diagonal, lent, fallback], 1.0)
