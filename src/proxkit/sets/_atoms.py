"""Sets that are known only through their atoms, for Frank-Wolfe."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, as_double, inner, norm
from proxkit._core.checks import check_array, check_callable, check_number
from proxkit._core.penalty import Set, membership_slack
from proxkit.sets._base import CheckedTerm, frozen, promoted


def _real_columns(points: Array) -> Array:
    """Return one real column for each of the points along the first axis."""
    columns = points.reshape(len(points), -1).T
    return np.vstack([columns.real, columns.imag]) if columns.dtype.kind == "c" else columns


class _Atomic(CheckedTerm, Set):
    """A convex set with an oracle and no projection."""

    convex = True

    def project(self, v: ArrayLike) -> Array:
        """Not offered: the set works with ``solver="frank-wolfe"``."""
        raise NotImplementedError(f"{self!r} has no projection; use solver='frank-wolfe'")

    def _offers(self, method: str) -> bool:
        return method not in ("prox", "project") and super()._offers(method)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the set: gather atoms until they reach x or a plane cuts it off."""
        x = self._checked(x, "x")
        slack, x = max(1e-9, membership_slack(x)), as_double(x)
        if not np.isfinite(x).all():
            return False
        offsets = np.array([self.lmo(-x) - x])
        for _ in range(100 + 10 * x.size):
            size = max(norm(offset) for offset in offsets)
            if not size:
                return True
            # The point of least norm in a hull is a non-negative least-squares fit, rescaled.
            system = np.vstack([_real_columns(offsets) / size, np.ones(len(offsets))])
            shares = scipy.optimize.nnls(system, np.eye(1, len(system), len(system) - 1)[0])[0]
            nearest = np.tensordot(shares / shares.sum(), offsets, axes=1)
            allowed = slack * max(size, norm(x))
            if norm(nearest) <= allowed:
                return True
            offset = self.lmo(nearest) - x
            if inner(nearest, offset) > 0.5 * allowed * norm(nearest):
                return False
            offsets = np.array([*offsets[shares > 0], offset])
        # Near a curved boundary neither happens soon.
        return norm(nearest) <= math.sqrt(slack) * size


class ConvexHull(_Atomic):
    """The hull {Σ cᵢ·atomsᵢ : c ≥ 0, Σcᵢ = 1}. It has no projection, and works with Frank-Wolfe.

    Parameters
    ----------
    atoms : array_like
        The atoms along the first axis, each in x's shape.
    """

    def __init__(self, atoms: ArrayLike) -> None:
        self.atoms = frozen(atoms, "atoms")
        if self.atoms.ndim < 2:
            raise ValueError(f"atoms must hold one array for each atom, but is {self.atoms.shape}")
        self._shape = self.atoms.shape[1:]

    def _checked(self, x: ArrayLike, name: str) -> Array:
        return promoted(super()._checked(x, name), self.atoms)

    def lmo(self, direction: ArrayLike) -> Array:
        """Return the atom that is least along `direction`."""
        direction = self._checked(direction, "direction")
        scores = self.atoms.reshape(len(self.atoms), -1) @ direction.ravel().conj()
        return np.array(self.atoms[scores.real.argmin()], direction.dtype)

    def gauge(self, x: ArrayLike) -> float:
        """Return the atomic norm, min {Σcᵢ : x = Σ cᵢ·atomsᵢ, c ≥ 0}, which may be infinite."""
        x = check_array(self._checked(x, "x"), "x")
        columns = _real_columns(np.concatenate([self.atoms, x[None]]))
        units = np.abs(columns[:, :-1]).max(axis=1, keepdims=True)
        if columns[units[:, 0] == 0, -1].any():
            return math.inf
        columns = columns / np.where(units > 0, units, 1)
        if not (size := float(np.abs(columns[:, -1]).max())):
            return 0.0
        found = scipy.optimize.linprog(
            np.ones(len(self.atoms)), A_eq=columns[:, :-1], b_eq=columns[:, -1] / size
        )
        if found.status not in (0, 2):
            raise RuntimeError(f"the linear program for the gauge failed: {found.message}")
        return size * float(found.fun) if found.success else math.inf


class AtomicBall(_Atomic):
    """The ball {Σ cᵢ·aᵢ : c ≥ 0, Σcᵢ ≤ radius} of a user's atoms aᵢ. It works with Frank-Wolfe.

    Parameters
    ----------
    oracle : callable
        ``oracle(u)`` returns the atom a with the largest ⟨u, a⟩, in u's shape. One that returns
        the least, as an `lmo` does, is recognised at the first call and works too.
    radius : float, default 1
        At least zero.
    """

    def __init__(self, oracle: Callable[[Array], ArrayLike], radius: float = 1.0) -> None:
        self.oracle = check_callable(oracle, "oracle")
        self.radius = check_number(radius, "radius", at_least=0)
        self._sense = 0.0

    def _ask(self, u: Array) -> Array:
        atom = np.array(check_array(self.oracle(u), "the oracle's atom"))
        if atom.shape != u.shape:
            raise ValueError(f"the oracle's atom has shape {atom.shape}, but x has {u.shape}")
        return atom

    def lmo(self, direction: ArrayLike) -> Array:
        """Return the radius times the atom best aligned with −direction, or zero if none is."""
        direction = self._checked(direction, "direction")
        if not direction.any():
            return np.zeros_like(direction)
        u = -as_double(direction)
        if not self._sense:
            # Taking one convention for the other would certify zero as the optimum.
            self._sense = float(np.sign(inner(u, self._ask(+u)) - inner(u, self._ask(-u))))
        atom = self._ask((self._sense or 1.0) * u)
        dtype = promoted(direction, atom).dtype
        return np.asarray(atom * (self.radius if inner(u, atom) > 0 else 0.0), dtype)
