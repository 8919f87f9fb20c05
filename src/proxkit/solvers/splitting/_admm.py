"""The alternating direction method of multipliers."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array, norm
from proxkit._core.checks import check_number
from proxkit._core.loss import is_quadratic
from proxkit._core.penalty import is_indicator
from proxkit.solvers.splitting._base import LastGap, MultiplierPairs, Snapshot, SplittingSolver
from proxkit.solvers.splitting._certifier import GapParts
from proxkit.solvers.splitting._curvature import has_hessian, suits_dense_solve
from proxkit.solvers.splitting._majorised import Majorised
from proxkit.solvers.splitting._restarts import (
    Scheme,
    Variables,
    adapted_rho,
    averaging_helps,
    restarted,
    sampled,
)
from proxkit.solvers.splitting._scales import first_rho
from proxkit.solvers.splitting._split import Split
from proxkit.solvers.splitting._system import System, rho_groups
from proxkit.solvers.splitting._terms import Decomposition
from proxkit.solvers.splitting._x_update import XUpdate, direct_update

# A smaller change of ρ is not worth a factorisation.
_LEAST_CHANGE = 1.25
# Each group's ρ stays within this factor of the leading group's.
_MAX_RHO_RATIO = 1e3
# The warm-up leans to a larger ρ, which finds small nonzeros sooner, as the inexact augmented
# Lagrangian method of Lin, Chen and Ma does.
_WARM_UP_STEPS, _WARM_UP_BIAS, _WARM_UP_CHANGE = 48, 1.5, 2.0


class ADMM(SplittingSolver):
    """ADMM for f(x) + Σ hᵢ(zᵢ) with zᵢ = Kᵢx.

    x minimises f + Σ (ρᵢ/2)‖Kᵢx − zᵢ + yᵢ/ρᵢ‖², where ρᵢ = ρ/‖Kᵢ‖²; then
    zᵢ = prox_{hᵢ/ρᵢ}(Kᵢx + yᵢ/ρᵢ) and yᵢ grows by ρᵢ(Kᵢx − zᵢ). An f that is not quadratic is
    replaced by a quadratic above it. The linear system is solved by a cosine or Fourier transform
    if that diagonalises it, and by a factorisation if it is banded or has up to 1,500 unknowns.
    Otherwise, under total variation, a diagonal in the cosine basis that is above the system takes
    its place, and an iteration is four steps on that model; in all other cases conjugate gradients
    solve it. The iteration restarts to its average when that is better.

    Parameters
    ----------
    rho : float, optional
        A fixed ρ. By default it follows how far the yᵢ move against the zᵢ, and under total
        variation it does so for each term apart.
    """

    name = "admm"

    def __init__(self, *, rho: float | None = None) -> None:
        self.rho = None if rho is None else check_number(rho, "rho", above=0)

    def _snapshots(
        self, split: Split, x0: Array, curvature: float, last_gap: LastGap
    ) -> Iterator[Snapshot]:
        scheme = ADMMScheme(split, x0, curvature, self.rho)
        return scheme.snapshots(scheme.start(x0), last_gap)


class _Anchor(NamedTuple):
    """Each zᵢ and each vᵢ, or samples of them."""

    z: Variables
    v: Variables


class ADMMScheme(Scheme[_Anchor]):
    """The state is each vᵢ = zᵢ + yᵢ/ρᵢ, whose prox is zᵢ."""

    def __init__(self, split: Split, x0: Array, curvature: float, rho: float | None) -> None:
        self._split, self._adapts = split, rho is None
        self.averages = averaging_helps(split)
        self._update = _x_update(split, x0, curvature)
        self.steps = self._update.steps
        self._first_rho = rho or first_rho(split, x0, curvature)
        # Only the weight of a total-variation penalty tells the size of the multipliers.
        has_tv_penalty = any(term.radius is None for term in split.variations)
        self._first_rho_is_reliable = has_tv_penalty and not suits_dense_solve(split)
        self._terms = [term for group in self._update.groups for term in group]
        self._group_of = [number for number, group in enumerate(self._update.groups) for _ in group]
        self._known: tuple[Variables, list[Decomposition]] = [], []
        self._adopt([self._first_rho] * len(self._update.groups))

    def start(self, x0: Array) -> Variables:
        return [term.forward(x0) for term in self._terms]

    def snapshots(self, state: Variables, last_gap: LastGap) -> Iterator[Snapshot]:
        """Where a new ρ costs nothing, first let it follow every step; then go on with restarts."""
        can_change_rho_freely = self._adapts and self._update.kept_term is not None
        for _ in range(_WARM_UP_STEPS if can_change_rho_freely else 0):
            anchor = self.anchor(state)
            state, snapshot = self.step(state)
            yield snapshot
            state = self._with_new_rhos(anchor, state, last_gap(), _WARM_UP_BIAS, _WARM_UP_CHANGE)
        snapshots = restarted(self, state, last_gap)
        del state
        yield from snapshots

    def _adopt(self, rhos: list[float]) -> None:
        self._rhos = rhos
        self._update.adopt(rhos)

    def _decomposed(self, state: Variables) -> list[Decomposition]:
        """Take each vᵢ apart. A check and the step after it share the proxes."""
        if state is not self._known[0]:
            given = zip(self._terms, self._group_of, state, strict=True)
            parts = [t.decomposed(v, self._rhos[i] / t.operator_norm**2) for t, i, v in given]
            self._known = state, parts
        return self._known[1]

    def step(self, state: Variables) -> tuple[Variables, Snapshot]:
        point, used, following, kept = self._update(self._decomposed(state))
        x, multipliers = point.x, partial(_multipliers, kept, self._decomposed(following))
        primal = next((part for part in used if part.term is self._split.primal_term), None)
        if primal is None:
            return following, Snapshot.of(x, multipliers, point)
        if self._split.variations and is_indicator(primal.term.h):
            return following, Snapshot(partial(_unrelaxed_z, primal, x), multipliers, point)
        return following, Snapshot.of(primal.z, multipliers, point)

    def step_length(self, state: Variables, following: Variables) -> float:
        moves = zip(self._terms, self._group_of, state, following, strict=True)
        lengths = (
            norm(a - b) / term.operator_norm * math.sqrt(self._rhos[i]) for term, i, a, b in moves
        )
        return math.hypot(*lengths)

    def anchor(self, state: Variables) -> _Anchor:
        parts, split = self._decomposed(state), self._split
        return _Anchor([sampled(p.z, split) for p in parts], [sampled(p.v, split) for p in parts])

    def restart(self, anchor: _Anchor, state: Variables, gap: GapParts) -> Variables:
        return self._with_new_rhos(anchor, state, gap, 1.0, math.inf)

    def _with_new_rhos(
        self, anchor: _Anchor, state: Variables, gap: GapParts, bias: float, most: float
    ) -> Variables:
        """Move each ρ towards `bias` times its best value, by a factor of at most `most`."""
        parts, changes = self._decomposed(state), [1.0] * len(self._rhos)
        if self._adapts:
            rhos = self._wanted_rhos(anchor, self.anchor(state), gap, bias)
            changes = [
                min(max(a / b, 1 / most), most) for a, b in zip(rhos, self._rhos, strict=True)
            ]
        if self._update.kept_term is None and all(max(c, 1 / c) < _LEAST_CHANGE for c in changes):
            self._adopt(self._rhos)
        else:
            self._adopt([change * rho for change, rho in zip(changes, self._rhos, strict=True)])
            parts = [
                part.rescaled(changes[i]) for part, i in zip(parts, self._group_of, strict=True)
            ]
            state = [part.v for part in parts]
        self._known = state, parts
        return state

    def _wanted_rhos(self, old: _Anchor, new: _Anchor, gap: GapParts, bias: float) -> list[float]:
        primal, dual = [0.0] * len(self._rhos), [0.0] * len(self._rhos)
        for number, (term, i) in enumerate(zip(self._terms, self._group_of, strict=True)):
            moved = new.z[number] - old.z[number]
            primal[i] = math.hypot(primal[i], norm(moved) / term.operator_norm)
            # The move of z − v = −y/ρ, in an order that is exact if y stays zero.
            np.subtract(new.z[number], new.v[number], out=moved)
            moved -= old.z[number]
            moved += old.v[number]
            dual[i] = math.hypot(dual[i], bias * self._rhos[i] * norm(moved) / term.operator_norm)
        rhos, first = [], self._first_rho
        for i, (term, *_) in enumerate(self._update.groups):
            is_on_image = term.K is None or term in self._split.variations
            is_reliable = self._first_rho_is_reliable and is_on_image
            rhos.append(adapted_rho(self._rhos[i], primal[i], dual[i], first, gap, is_reliable))
        # A constraint that is not active has no multiplier, and its ρ says nothing of the others'.
        leading = next((rho for rho, moved in zip(rhos, dual, strict=True) if moved), rhos[0])
        low, high = leading / _MAX_RHO_RATIO, leading * _MAX_RHO_RATIO
        return [min(max(rho, low), high) for rho in rhos]


def _x_update(split: Split, x0: Array, curvature: float) -> XUpdate:
    problem = split.problem
    is_constant = is_quadratic(problem.f) and has_hessian(problem)
    system = System(split, rho_groups(split), problem.at_zero() if is_constant else problem.at(x0))
    if system.suits_majoriser:
        return Majorised(split, system, x0, curvature)
    return direct_update(split, system, x0, curvature)


def _multipliers(
    kept: Decomposition | None, parts: list[Decomposition], x: Array
) -> MultiplierPairs:
    for part in parts if kept is None else [kept, *parts]:
        yield part.term, part.multiplier(x)


def _unrelaxed_z(part: Decomposition, x: Array) -> Array:
    """Return the z of a set on x without over-relaxation, which is x where no bound is active."""
    return part.term.prox(x + part.v - part.z, 0.0)
