"""Convex cones."""

from __future__ import annotations

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, Weight, as_double, norm
from proxkit._core.face import Face, HasFace, free_face, runs_face
from proxkit._core.penalty import membership_slack
from proxkit._core.piecewise import HasPiecewiseForm, Kinks, PiecewiseForm, differences, identity
from proxkit.sets._base import CheckedSet
from proxkit.sets._spectral_face import semidefinite_face


class Cone(CheckedSet):
    """A convex set that holds every positive multiple of its points."""

    def conjugate(self, u: ArrayLike) -> float:
        """Return 0 on the polar cone, whose points project to zero, and infinity elsewhere."""
        u = self._checked(u, "u")
        polar = norm(self.project(as_double(u))) <= membership_slack(u) * norm(u)
        return 0.0 if polar else math.inf


class _VectorCone(Cone):
    _takes_complex = False

    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 1:
            raise ValueError(f"{type(self).__name__} needs a vector, but x has shape {shape}")


class SecondOrderCone(_VectorCone, HasFace, HasPiecewiseForm):
    """The cone {x : ‖x[1:]‖₂ ≤ x[0]}."""

    def _project(self, v: Array) -> Array:
        width = norm(v[1:])
        if width <= abs(v[0]):
            return v if v[0] >= 0 else np.zeros_like(v)
        height = (v[0] + width) / 2
        return np.concatenate([[height], v[1:] * (height / width)])

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        width = norm(v[1:])
        if width <= abs(v[0]):
            return free_face(np.full(len(v), v[0] > 0))
        ray, normal = np.append(1, v[1:] / width), np.append(-1, v[1:] / width)
        axes, curvature = np.column_stack([ray, normal]) / math.sqrt(2), (width / z[0] - 1) / step
        return Face(np.arange(len(v)), None, None, curvature, axes, np.array([0.0, math.inf]))

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        self._check_shape(shape)
        is_tail = np.arange(shape[0]) > 0
        lower = np.where(is_tail, -math.inf, 0.0)
        return [Kinks(-identity(shape[0]), lower, math.inf, is_tail=is_tail)]


class Monotone(_VectorCone, HasFace, HasPiecewiseForm):
    """The cone {x : x₁ ≤ x₂ ≤ … ≤ xₙ}. The projection is isotonic regression."""

    def _project(self, v: Array) -> Array:
        return np.asarray(scipy.optimize.isotonic_regression(v).x)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return runs_face(z)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        self._check_shape(shape)
        return [Kinks(differences(shape, 0), -math.inf, 0.0)]


class PSD(Cone, HasFace):
    """The cone {X : X = Xᴴ, eigenvalues ≥ 0}. The projection symmetrises first."""

    def _check_shape(self, shape: Shape) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"PSD needs a square matrix, but x has shape {shape}")

    def _project(self, v: Array) -> Array:
        symmetric = (v + v.conj().T) / 2
        values, vectors = np.linalg.eigh(symmetric)
        if values[0] >= 0:
            return np.asarray(symmetric)
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        product = root @ root.conj().T
        return np.asarray((product + product.conj().T) / 2)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return semidefinite_face(v, float(step))
