"""A convex term on flat vectors, with its face found from the prox alone where it has none."""

import math

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape, Weight, norm
from proxkit._core.dual import feasible_scalings
from proxkit._core.face import Face, face_of
from proxkit._core.lazy import lazy
from proxkit._core.penalty import Penalty, is_entrywise, is_indicator
from proxkit._core.term import offers
from proxkit.certificates._gap import conjugate_leak
from proxkit.solvers._second_order import CANCELLATION, prox_cost

PROX_ROUNDING = 4 * EPS
"""The rounding in an entry of prox(v), as a share of that entry of v."""

# Finite differences move each entry by this share of its size.
_PROBE = 1e-7
# Or by this share of the largest entry, where entries interact.
_JOINT_PROBE = 1e-9
# v − z is then at most this many times z.
_LONGEST_PROBED = 10.0
# Slopes of the prox that are this close to 0 or to 1 are taken to be so.
_SLOPE_NOISE = 1e-6
# Entries interact if two probes give slopes that are further apart than this.
_INTERACTION = 10 * _SLOPE_NOISE
# Keeps one over a slope finite.
_LEAST_SLOPE = 1e-300
# Without a conjugate, y is shrunk by these shares in turn until it is a subgradient somewhere.
_SHRINKAGES = (0.0, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
# The steps that look for that place, in units of ‖z‖/‖y‖.
_SEARCH_LENGTHS = (1e6, 1e12, 1e6, 1e6, 1e3, 1e3, 1.0)
# A symmetric eigendecomposition takes this many operations for each n³.
_EIGH_COST = 10.0


class FlatTerm:
    """g on the flat x. An entrywise g may be given one step for each entry."""

    def __init__(self, g: Penalty, shape: Shape) -> None:
        self.penalty, self.shape = g, shape

    def __call__(self, x: Array) -> float:
        return float(self.penalty(x.reshape(self.shape)))

    def at_prox(self, z: Array) -> float:
        """Return g at a point that its prox gave, which is feasible whatever rounding says."""
        return 0.0 if is_indicator(self.penalty) else self(z)

    def sharpened(self, z: Array, y: Array, step: float) -> tuple[Array, Array]:
        """Find z and its subgradient y again, at a step so long that z/step has no rounding."""
        if not step < (longer := norm(z) / (norm(y) or math.inf)):
            return z, y
        v = z + longer * y
        z = self.prox(v, longer)
        return z, (v - z) / longer

    def rounding_scale(self, y: Array) -> Array:
        """Return the sizes that the rounding in each entry of a subgradient is relative to."""
        return np.abs(y) if is_entrywise(self.penalty) else np.full(len(y), np.abs(y).sum())

    @lazy
    def infimum(self) -> float:
        """A number that g is never below."""
        zero = np.zeros(self.shape)
        if is_indicator(self.penalty) or not self.penalty.prox(zero, 1.0).any():
            return self.at_prox(zero)
        return (
            -float(self.penalty.conjugate(zero)) if offers(self.penalty, "conjugate") else -math.inf
        )

    def conjugates(self, y: Array, near: Array, terms: Array) -> list[tuple[float, float]]:
        """Return pairs (s, g*(s·y)) with s ≤ 1, for a y that is all but a subgradient at `near`.

        `terms` is the size of what has cancelled in each entry of y.
        """
        if offers(self.penalty, "conjugate") or offers(self.penalty, "dual_norm"):
            y = y.reshape(self.shape)
            scalings = feasible_scalings(self.penalty, y)
            leak = conjugate_leak(self.penalty, y, near) if scalings else 0.0
            return [(scale, value + scale * leak) for scale, value in scalings]
        for shrinkage in _SHRINKAGES if y.any() else ():
            if (value := self._conjugate_by_prox((1 - shrinkage) * y, near, terms)) < math.inf:
                return [(1 - shrinkage, value)]
        return []

    def _conjugate_by_prox(self, y: Array, near: Array, terms: Array) -> float:
        """Return g*(y) = ⟨y, z⟩ − g(z) if proximal-point steps find a z with subgradient y, or ∞.

        Long steps search for z. The last one is short, so its subgradient is exact to rounding.
        """
        z = near
        for length in _SEARCH_LENGTHS:
            step = length * (max(norm(z), norm(near)) or 1.0) / norm(y)
            if not step * norm(y) < math.inf:
                return math.inf
            v = z + step * y
            z = self.prox(v, step)
        found = (v - z) / step
        error = np.abs(found - y)
        if not (error <= CANCELLATION * (terms + self.rounding_scale(y))).all():
            return math.inf
        rounding = CANCELLATION * float(np.abs(found) @ np.abs(z))
        return float(found @ z + error @ np.abs(near)) - self.at_prox(z) + rounding

    def prox(self, v: Array, step: Weight) -> Array:
        if not isinstance(step, np.ndarray):
            return np.asarray(self.penalty.prox(v.reshape(self.shape), step)).ravel()
        if is_indicator(self.penalty):
            return self.prox(v, 1.0)
        z = np.empty_like(v)
        for value in np.unique(step):
            np.copyto(z, self.prox(v, float(value)), where=step == value)
        return z

    def face(self, v: Array, z: Array, step: Weight, y: Array | None = None) -> Face:
        """Return the face at z = prox(v, step). `y` is (v − z)/step with less rounding."""
        steps = step.reshape(self.shape) if isinstance(step, np.ndarray) else step
        face = face_of(self.penalty, v.reshape(self.shape), z.reshape(self.shape), steps)
        if face is not None:
            return face
        if isinstance(step, np.ndarray) or is_entrywise(self.penalty):
            return self._probed(v, z, step)
        # The face is the same at any step. Differences show it best where z and v − z are alike.
        y = (v - z) / step if y is None else y
        if y.any() and z.any():
            step = float(np.clip(step, norm(z) / norm(y), _LONGEST_PROBED * norm(z) / norm(y)))
            v = z + step * y
            z = self.prox(v, step)
        return self._probed(v, z, step)

    def _probed(self, v: Array, z: Array, step: Weight) -> Face:
        """Find the prox's Jacobian by finite differences: two proxes if it is diagonal."""
        rng = np.random.default_rng(0)
        sizes = np.maximum(np.abs(v), np.abs(z))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        probe = _PROBE * sizes * rng.uniform(0.5, 1.0, len(v))
        slopes = (self.prox(v + probe, step) - z) / probe
        entries = np.flatnonzero(slopes * probe > 2 * PROX_ROUNDING * np.abs(z))
        if not is_entrywise(self.penalty):
            probe = _PROBE * sizes * rng.uniform(0.5, 1.0, len(v))
            if np.abs((self.prox(v + probe, step) - z) / probe - slopes).max() > _INTERACTION:
                assert not isinstance(step, np.ndarray)
                return self._probed_jointly(v, z, step, np.flatnonzero(slopes))
        steps = step[entries] if isinstance(step, np.ndarray) else step
        return Face(entries, curvature=_curvatures(slopes[entries], steps))

    def _probed_jointly(self, v: Array, z: Array, step: float, entries: Array) -> Face:
        distance = _JOINT_PROBE * np.abs(v).max() or _PROBE
        jacobian = np.empty((len(entries),) * 2)
        for row, entry in zip(jacobian, entries, strict=True):
            moved = v.copy()
            moved[entry] += distance
            row[:] = (self.prox(moved, step) - z)[entries] / (moved[entry] - v[entry])
        slopes, axes = np.linalg.eigh((jacobian + jacobian.T) / 2)
        curvatures = np.where(slopes > _SLOPE_NOISE, _curvatures(slopes, step), np.inf)
        return Face(
            entries, axes=axes[:, curvatures > 0], axis_curvature=curvatures[curvatures > 0]
        )


def _curvatures(slopes: Array, step: Weight) -> Array:
    """Return the G with slope = 1/(1 + step·G)."""
    return np.where(
        slopes < 1 - _SLOPE_NOISE, (1 / np.maximum(slopes, _LEAST_SLOPE) - 1) / step, 0.0
    )


def face_cost(g: Penalty, shape: Shape) -> float:
    """Estimate the operations that find a face: those of a prox, or of one for each entry."""
    size = math.prod(shape)
    prox = prox_cost(size)
    if is_entrywise(g):
        return prox
    v = np.cos(np.arange(size)).reshape(shape)
    if (face := face_of(g, v, g.prox(v, 1.0), 1.0)) is None:
        return size * prox + _EIGH_COST * size**3
    return prox + (0.0 if face.axes is None else 4.0 * face.axes.size * face.size)
