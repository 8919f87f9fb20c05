"""The face of a convex term at a point: the second-order description that Newton's method needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from proxkit._core.arrays import Array, Weight


@dataclass(frozen=True, eq=False)
class Face:
    """The directions along which g is smooth at a point, and its second derivative G there.

    The directions are the columns of a matrix B, each of which moves one cluster of entries of the
    flat x together. The clusters are disjoint, and the columns have norm one. The Jacobian of the
    prox at step t is B(I + tG)⁻¹Bᵀ.
    """

    entries: Array
    """The entries that can move, cluster after cluster."""

    starts: Array | None = None
    """Where each cluster starts in `entries`. None makes each entry a cluster."""

    shares: Array | None = None
    """The nonzeros of B, in the order of `entries`. They are given along with `starts`."""

    curvature: Weight = 0.0
    """The diagonal of G, apart from `axes`."""

    axes: Array | None = None
    """Orthonormal eigenvectors of G as columns, each among clusters of one `curvature`.

    A single axis u may be any unit vector. G is then the diagonal plus a multiple of uuᵀ.
    """

    axis_curvature: Weight = np.inf
    """uᵀGu for each axis. An infinite one makes its axis the normal of a constraint."""

    flat_normal: Array | None = None
    """The unit normal of a constraint that is no axis, which is an eigenvector of G."""

    @property
    def size(self) -> int:
        """The number of clusters."""
        return len(self.entries if self.starts is None else self.starts)

    def combined(self, at_entries: Array) -> Array:
        """Return Bᵀv, given v[entries]. Each column of a matrix is one v."""
        if self.starts is None or self.shares is None or not self.size:
            return at_entries
        return np.add.reduceat((at_entries.T * self.shares).T, self.starts)

    def spread(self, moves: Array, length: int) -> Array:
        """Return B·moves, for an x of this length. Each column of a matrix is one move."""
        if self.starts is not None and self.shares is not None and self.size:
            counts = np.append(self.starts[1:], len(self.entries)) - self.starts
            moves = (np.repeat(moves, counts, axis=0).T * self.shares).T
        x = np.zeros((length, *moves.shape[1:]))
        x[self.entries] = moves
        return x

    def spectrum(self) -> tuple[Array, Array, Array, Array]:
        """Return G's diagonal, its axes, their curvatures, and the diagonal's value on each."""
        diagonal = np.zeros(self.size) + self.curvature
        axes = np.empty((self.size, 0)) if self.axes is None else self.axes
        return diagonal, axes, np.zeros(axes.shape[1]) + self.axis_curvature, diagonal @ axes**2

    def damped(self, moves: Array, step: Weight) -> Array:
        """Return (I + step·G)⁻¹·moves. Without axes, each cluster may have a step of its own."""
        if self.axes is None:
            return np.asarray((moves.T / (1 + step * self.curvature)).T)
        diagonal, axes, along, around = self.spectrum()
        if axes.shape[1] == 1 and self.flat_normal is None and diagonal.min() < diagonal.max():
            # Sherman and Morrison's formula.
            slopes = 1 / (1 + step * diagonal)
            bent = slopes * axes[:, 0]
            pivot = 1 / (step * (along[0] - around[0])) + bent @ axes[:, 0]
            return np.asarray(
                (moves.T * slopes - np.multiply.outer(moves.T @ bent, bent) / pivot).T
            )
        extra = 1 / (1 + step * along) - 1 / (1 + step * around)
        damped = moves.T / (1 + step * diagonal) + (moves.T @ axes * extra) @ axes.T
        if self.flat_normal is not None:
            damped -= np.multiply.outer(damped @ self.flat_normal, self.flat_normal)
        return np.asarray(damped.T)

    def prox_response(self, change: Array, step: Weight) -> Array:
        """Return the Jacobian of the prox times a change in the flat v, or times each column."""
        steps = step[self.entries] if isinstance(step, np.ndarray) else step
        return self.spread(self.damped(self.combined(change[self.entries]), steps), len(change))

    def normals(self) -> Array | None:
        """Return the normals of the constraints as orthonormal columns, if there are any."""
        if self.flat_normal is not None:
            return self.flat_normal[:, None]
        if self.axes is None:
            return None
        is_normal = np.isinf(np.broadcast_to(self.axis_curvature, self.axes.shape[1]))
        return self.axes[:, is_normal] if is_normal.any() else None

    def scaled(self, factor: float) -> "Face":
        """Return the face of factor·g, for a positive factor."""
        curvature, along = factor * self.curvature, factor * self.axis_curvature
        return replace(self, curvature=curvature, axis_curvature=along)

    def with_ridge(self, l2: float) -> "Face":
        """Return the face of g + (l2/2)‖x‖²."""
        return replace(self, curvature=self.curvature + l2, axis_curvature=self.axis_curvature + l2)

    def normal_to(self, normal: Array) -> "Face":
        """Return the face on which ⟨normal, x⟩ is held too, for a face without axes."""
        axis = self.combined(normal.ravel()[self.entries])
        if not axis.any():
            return self
        return replace(self, axes=(axis / np.linalg.norm(axis))[:, None], axis_curvature=np.inf)


class HasFace(ABC):
    """The capability that spares Newton's method finite differences of the prox."""

    @abstractmethod
    def _face(self, v: Array, z: Array, step: Weight) -> Face | None: ...


def face_of(g: object, v: Array, z: Array, step: Weight) -> Face | None:
    """Return g's face at the real z = g.prox(v, step), if g knows it.

    The step is a number, except that an entrywise g may have one for each entry.
    """
    return g._face(v, z, step) if isinstance(g, HasFace) else None


def free_face(is_free: Array, curvature: Weight = 0.0) -> Face:
    """Return the face on which the marked entries move, with a curvature that broadcasts to x."""
    entries = np.flatnonzero(is_free)
    if isinstance(curvature, np.ndarray):
        curvature = np.broadcast_to(curvature, is_free.shape).ravel()[entries]
    return Face(entries, curvature=curvature)


def clustered_face(entries: Array, is_first: Array, signs: Weight = 1.0) -> Face:
    """Return the face on which `entries` move in clusters, whose first members are marked."""
    starts = np.flatnonzero(is_first)
    counts = np.append(starts[1:], len(entries))[: len(starts)] - starts
    return Face(entries, starts, signs / np.repeat(np.sqrt(counts), counts))


def runs_face(x: Array, is_free: Array | None = None) -> Face:
    """Return the face on which each run of equal entries of a vector moves as one, if free."""
    is_first = np.append(True, x[1:] != x[:-1])
    entries = np.arange(len(x)) if is_free is None else np.flatnonzero(is_free)
    return clustered_face(entries, is_first[entries])
