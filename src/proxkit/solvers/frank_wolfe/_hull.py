"""A point held as a convex combination of atoms."""

from dataclasses import dataclass

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, inner
from proxkit._core.loss import Point, is_quadratic, point_at
from proxkit._core.term import offers
from proxkit.losses._linear_form import LinearPoint
from proxkit.solvers._line_search import line_minimum

_MAX_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Hull:
    """Atoms with positive weights that sum to one. Each atom keeps its product with A."""

    atoms: tuple[Point, ...]
    weights: Array
    point: Point

    @staticmethod
    def of(atoms: tuple[Point, ...], weights: Array) -> "Hull":
        """Combine the atoms of positive weight afresh, so that no rounding accumulates."""
        atoms = tuple(atom for atom, weight in zip(atoms, weights, strict=True) if weight > 0)
        weights = weights[weights > 0] / weights[weights > 0].sum()
        return Hull(atoms, weights, _combined(atoms, weights))

    def including(self, atom: Point) -> tuple["Hull", int]:
        """Return the hull with this atom, at weight zero if it is new, and the atom's index."""
        for index, held in enumerate(self.atoms):
            if np.array_equal(held.x, atom.x):
                return self, index
        return Hull((*self.atoms, atom), np.append(self.weights, 0.0), self.point), len(self.atoms)

    def searched(self, target: Array) -> "Hull":
        """Return the best hull on the way to the weights `target`."""
        length = line_minimum(self.point, _combined(self.atoms, target), 1.0)
        return Hull.of(self.atoms, (1 - length) * self.weights + length * target)

    def slopes(self) -> Array:
        """Return ⟨∇f(x), atom⟩ for each atom."""
        if isinstance(self.point, LinearPoint):
            return np.asarray((_images(self.atoms).conj() @ self.point.slope().ravel()).real)
        return np.array([inner(self.point.grad, atom.x) for atom in self.atoms])

    def reoptimised(self) -> "Hull":
        """Minimise f over the held atoms by Newton's method."""
        hull = self
        for _ in range(1 if is_quadratic(self.point.loss) else _MAX_NEWTON_STEPS):
            if len(hull.atoms) == 1:
                break
            slopes = hull.slopes()
            target = _simplex_minimum(hull._hessian(), slopes - slopes @ hull.weights, hull.weights)
            hull, before = hull.searched(target), hull.point.value
            if not hull.point.value < before - 1e-12 * abs(before):
                break
        return hull

    def _hessian(self) -> Array:
        """Return f's second derivatives along the directions from x to the atoms."""
        point = self.point
        if isinstance(point, LinearPoint):
            moves = _images(self.atoms) - point.image.ravel()
            curved = [point.curved(move.reshape(point.image.shape)) for move in moves]
        else:
            moves = np.array([(atom.x - point.x).ravel() for atom in self.atoms])
            if is_quadratic(point.loss):
                curved = [atom.grad - point.grad for atom in self.atoms]
            elif offers(point.loss, "hessian_product"):
                curved = [point.hessian_product(atom.x - point.x) for atom in self.atoms]
            else:
                curved = [
                    (point.toward(atom, 1e-6).grad - point.grad) / 1e-6 for atom in self.atoms
                ]
        hessian = (moves.conj() @ np.reshape(curved, moves.shape).T).real
        return np.asarray((hessian + hessian.T) / 2)


def _images(atoms: tuple[Point, ...]) -> Array:
    return np.array([atom.image.ravel() for atom in atoms if isinstance(atom, LinearPoint)])


def _combined(atoms: tuple[Point, ...], weights: Array) -> Point:
    first = atoms[0]
    x = np.tensordot(weights, [atom.x for atom in atoms], axes=1)
    if isinstance(first, LinearPoint):
        return first.with_image(x, (weights @ _images(atoms)).reshape(first.image.shape))
    return point_at(first.loss, x)


def _simplex_minimum(hessian: Array, slopes: Array, start: Array) -> Array:
    """Lower a quadratic model over the simplex, dropping each weight that reaches zero."""
    weights, live = start.copy(), np.flatnonzero(start)
    while len(live) > 1:
        # The heaviest atom gives up what the others gain, which keeps the sum at one.
        pivot = live[np.argmax(weights[live])]
        rest = live[live != pivot]
        gradient = slopes + hessian @ (weights - start)
        cross = hessian[rest, pivot]
        reduced = hessian[np.ix_(rest, rest)] - cross - cross[:, None] + hessian[pivot, pivot]
        descent = gradient[pivot] - gradient[rest]
        # Along a flat direction the ridge gives a long step, which ends by dropping an atom.
        ridge = (
            1e3 * EPS * (np.abs(reduced.diagonal()) + abs(hessian[pivot, pivot]) + np.abs(descent))
        )
        try:
            factor = scipy.linalg.cho_factor(reduced + np.diag(ridge))
        except (np.linalg.LinAlgError, ValueError):
            break  # f is not convex here, so the plain steps must do.
        move = np.zeros_like(weights)
        move[rest] = scipy.linalg.cho_solve(factor, descent)
        move[pivot] = -move[rest].sum()
        limits = np.divide(weights, -move, out=np.full_like(move, np.inf), where=move < 0)
        weights = np.maximum(weights + min(limits.min(), 1.0) * move, 0)
        if limits.min() >= 1:
            break
        weights[np.argmin(limits)] = 0
        live = np.flatnonzero(weights)
    return weights
