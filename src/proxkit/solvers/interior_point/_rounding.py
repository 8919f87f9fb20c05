"""From a point near the central path to a point on the optimal face, and to a lower bound."""

import math

import numpy as np

from proxkit._core.arrays import Array, Weight
from proxkit.solvers._second_order import CANCELLATION
from proxkit.solvers.interior_point._method import Factor, Linearisation

_MAX_CORRECTIONS = 6
# Rows at their kinks are held there by this many times their own weights.
_HOLDING = 1e4
# Each of these solves leaves about one over that factor of their residuals.
_HOLDING_SOLVES = 3
# Constraints count as inconsistent if no point within this many times the size of x meets them.
_FAR = 1e6


def at_kinks(here: Linearisation) -> Array:
    """Mark the rows whose residual is heading for zero.

    These are Tapia's indicators: along the predictor, both parts of such a residual shrink faster
    than their slacks. Being ratios, they have no units.
    """
    at, predictor = here.at, here.predictor
    keeps_part = predictor.parts / at.parts > predictor.slacks / at.slacks
    is_held = ~keeps_part.any(axis=0) & (here.program.softness == 0)
    if (cones := here.program.cones) is not None:
        # Only a cone's apex is held. On its surface, neither head shrinks.
        heads = cones.rows[cones.heads]
        vanishes = predictor.parts[1, heads] < -at.parts[1, heads] / 2
        is_held[cones.rows] = (is_held[heads] & vanishes)[cones.labels]
    return np.asarray(is_held)


def on_face(here: Linearisation) -> Array:
    """Return x moved until the rows `at_kinks` vanish: exactly, where a row has one entry."""
    program, K = here.program, here.program.K
    is_held = np.zeros(K.shape[0], bool)
    is_held[program.kinked] = at_kinks(here)
    center = np.concatenate([np.zeros(program.smooth.stop), program.center])
    x = here.at.x + here.predictor.x
    rows, columns, values = (array[is_held[K.singletons[0]]] for array in K.singletons)
    if is_held.any():
        stiffened = is_held.copy()
        stiffened[program.kinked] &= ~program.is_equation
        factor = Factor(here.path, here.weights.scaled(np.where(stiffened, _HOLDING, 1.0)))
        for _ in range(_HOLDING_SOLVES):
            x = x + factor.solve(np.zeros(len(x)), is_held * (center - K.forward(x)))[0]
    x[columns] = center[rows] / values + 0.0
    return np.asarray(x)


def dual_bound(here: Linearisation, x: Array, y: Array, tilt: Weight = 0.0) -> float:
    """Return a lower bound on the minimum of the program plus ⟨tilt, x⟩, or −∞.

    Weak duality needs Qx + c + tilt + Kᵀy = 0. Newton's equations give the least change that makes
    it so, in a metric that keeps y away from its limits. What rounding leaves is charged at x.
    """
    program = here.program
    terms = here.terms + np.sum(np.abs(tilt))
    for _ in range(_MAX_CORRECTIONS):
        y = program.clipped(y)
        imbalance = program.imbalance(x, y) + tilt
        is_rounding = np.abs(imbalance) <= CANCELLATION * terms
        if is_rounding.all():
            bound = program.dual_value(x, y) - float(np.abs(imbalance) @ np.abs(x))
            return bound if bound < math.inf else -math.inf
        dx, dy = here.factor.solve(-imbalance, np.zeros(len(y)), refinements=1)
        x, y = x + dx, y + dy
    return -math.inf


def proves_infeasible(here: Linearisation) -> bool:
    """Say whether the constraints' multipliers have grown into a certificate of Farkas's lemma.

    Every feasible x has ⟨Kᵀy, x⟩ ≤ ⟨y, center⟩, which no x can meet if Kᵀy = 0 > ⟨y, center⟩.
    """
    program = here.program
    y = np.zeros(len(here.y))
    is_constraint = (program.softness == 0) & np.isinf(
        np.where(here.at.y > 0, program.upper, program.lower)
    )
    y[program.kinked] = np.where(is_constraint, here.at.y, 0.0)
    if not (violation := -float(y[program.kinked] @ program.center)) > _FAR * here.path.energy:
        return False
    reach = float(np.abs(here.at.x).max() + np.abs(program.center).max())
    return violation > _FAR * reach * float(np.abs(program.K.backward(y)).sum())
