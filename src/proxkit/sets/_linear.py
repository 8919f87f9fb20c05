"""Sets given by linear equations and inequalities."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import (
    EPS,
    Array,
    Shape,
    Weight,
    as_double,
    epsilon,
    inner,
    norm,
    read_only,
)
from proxkit._core.checks import (
    as_floating,
    check_broadcast,
    check_mask,
    check_not_empty,
    check_number,
)
from proxkit._core.face import Face, HasFace
from proxkit._core.linalg import svd
from proxkit._core.linear_map import (
    adjoint_product,
    entries_of,
    frame_constant,
    has_real_domain,
    is_real_linear,
    product,
)
from proxkit._core.operator import Operator
from proxkit._core.penalty import membership_slack
from proxkit._core.piecewise import HasPiecewiseForm, Kinks, PiecewiseForm, selection
from proxkit.operators._convert import to_operator
from proxkit.operators._matrix import StoredMatrix
from proxkit.sets._base import CheckedSet, frozen, promoted

_MAX_ENTRIES = 2e8


class _Flat(CheckedSet):
    """A set on a subspace that is shifted to `_anchor`, its point of least norm."""

    _anchor: Array

    @abstractmethod
    def _normal_part(self, x: Array) -> Array:
        """Return the projection of x on the directions that the equations fix."""

    def _checked(self, x: ArrayLike, name: str) -> Array:
        return promoted(super()._checked(x, name), self._anchor)

    def _violation(self, x: Array) -> Array:
        return self._normal_part(x) - self._anchor

    def _project(self, v: Array) -> Array:
        x = v - self._violation(v)
        if norm(x) >= 0.1 * norm(v):
            return x
        # Most of v has cancelled; what is left of it is either rounding or needs another pass.
        along = x - self._normal_part(x)
        return self._anchor if norm(along) <= 4 * EPS * norm(v) else along + self._anchor

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x is in the set, to within the rounding of its dtype."""
        x = self._checked(x, "x")
        return norm(self._violation(as_double(x))) <= membership_slack(x) * norm(x)

    def conjugate(self, u: ArrayLike) -> float:
        """Return the support function, which is finite only for u normal to the set."""
        u = self._checked(u, "u")
        normal = norm(u - self._normal_part(as_double(u))) <= membership_slack(u) * norm(u)
        return inner(u, self._anchor) if normal else math.inf


class _OneEquation(_Flat, HasFace, HasPiecewiseForm):
    def __init__(self, a: ArrayLike, b: float = 0.0) -> None:
        self.a = frozen(a, "a")
        self.b = check_number(b, "b")
        length = norm(self.a)
        if not length and self._excludes_zero():
            raise ValueError(f"the set is empty: a is zero, and b is {self.b:g}")
        self._unit: Array = self.a / (length or 1.0)
        self._level = self.b / length if length else 0.0
        self._anchor, self._shape = self._level * self._unit, self.a.shape

    def _excludes_zero(self) -> bool:
        return self.b != 0

    def _normal_part(self, x: Array) -> Array:
        return inner(self._unit, x) * self._unit

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return Face(np.arange(z.size)).normal_to(self._unit)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return [Kinks(self._unit.reshape(1, -1), -math.inf, math.inf, self._level)]


class Hyperplane(_OneEquation):
    """The hyperplane {x : ⟨a, x⟩ = b}.

    Parameters
    ----------
    a : array_like
        The normal, in x's shape. For complex numbers ⟨a, x⟩ is Re Σ conj(aᵢ)·xᵢ.
    b : float, default 0
    """


class Halfspace(_OneEquation):
    """The halfspace {x : ⟨a, x⟩ ≤ b}.

    Parameters
    ----------
    a : array_like
        The outward normal, in x's shape. For complex numbers ⟨a, x⟩ is Re Σ conj(aᵢ)·xᵢ.
    b : float, default 0
    """

    def _excludes_zero(self) -> bool:
        return self.b < 0

    def _project(self, v: Array) -> Array:
        return v if inner(self._unit, v) <= self._level else super()._project(v)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether ⟨a, x⟩ ≤ b, to within the rounding of x's dtype."""
        return inner(self._unit, self._checked(x, "x")) <= self._level or super().contains(x)

    def conjugate(self, u: ArrayLike) -> float:
        """Return t·b if u = t·a with t ≥ 0, and infinity otherwise."""
        outward = inner(self._unit, self._checked(u, "u")) >= 0
        return super().conjugate(u) if outward else math.inf

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        return super()._face(v, z, step) if (v != z).any() else Face(np.arange(z.size))

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        return [Kinks(self._unit.reshape(1, -1), 0.0, math.inf, self._level)]


def _dense(A: Operator) -> Array:
    rows, columns = A.shape
    if rows * columns > _MAX_ENTRIES:
        raise ValueError(
            f"A is too large to factorise ({rows} × {columns}); minimize() takes the same "
            "constraint as Composed(Box(b, b), A)"
        )
    if isinstance(A, StoredMatrix):
        return A.columns(np.arange(columns))
    units = (np.eye(1, rows, row).reshape(A.output_shape) for row in range(rows))
    return as_double(np.array([adjoint_product(A, unit).ravel().conj() for unit in units]))


class Affine(_Flat, HasFace, HasPiecewiseForm):
    """The affine set {x : Ax = b}. The projection is v − A⁺(Av − b), from one factorisation.

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        Rows may depend on each other. An operator with AAᴴ = cI, such as a mask, stays matrix-free;
        any other is factorised as a dense matrix.
    b : array_like
        A matrix makes x a matrix.

    Raises
    ------
    ValueError
        If the equations have no solution.
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:
        self.A = to_operator(A, "A")
        self.b = frozen(b, "b")
        outputs = self.A.output_shape
        if outputs not in (self.b.shape, self.b.shape[:-1]):
            raise ValueError(f"b has shape {self.b.shape}, but A's output has shape {outputs}")
        self._shape = self.A.input_shape + self.b.shape[len(outputs) :]
        self._basis: Array | None = None
        if frame_constant(self.A):
            self._anchor = adjoint_product(self.A, self.b) / frame_constant(self.A)
        else:
            eps = epsilon(as_floating(b, "b").dtype)
            self._basis, anchor = self._factorise(_dense(self.A), eps)
            self._anchor = self._from_reals(anchor).reshape(self._shape)

    def _factorise(self, matrix: Array, eps: float) -> tuple[Array, Array]:
        """Return an orthonormal basis of the rows, and the solution of least norm."""
        targets = self.b.reshape(len(matrix), -1)
        if has_real_domain(self.A) or is_real_linear(self.A):
            # The rows so far give the real part of Ax. The imaginary parts are equations too.
            units = (
                np.eye(1, len(matrix), k).reshape(self.A.output_shape) for k in range(len(matrix))
            )
            imaginary = [adjoint_product(self.A, 1j * unit).ravel() for unit in units]
            matrix, targets = (
                self._rows_on_reals(np.vstack([matrix.conj(), imaginary])),
                np.vstack([targets.real, targets.imag]),
            )
        # Each equation counts, whatever its units.
        sizes = np.abs(matrix).max(axis=1, keepdims=True)
        if targets[sizes[:, 0] == 0].any():
            raise ValueError("the set is empty: A has a zero row where b is not zero")
        sizes[sizes == 0] = 1
        stored = epsilon(self.A.dtype) if isinstance(self.A, StoredMatrix) else EPS
        if not isinstance(self.A, StoredMatrix):
            sizes[:] = sizes.max()  # An operator's rows may be pure rounding.
        left, values, right = svd(matrix / sizes)
        # Rows that were dependent until A was rounded to single precision still count as such.
        kept = values > max(max(matrix.shape) * EPS * values[0], stored * norm(values))
        targets = targets / sizes
        reached = left[:, kept].conj().T @ targets
        anchor = right[kept].conj().T @ (reached / values[kept, None])
        miss = norm(targets - left[:, kept] @ reached)
        if miss > max(1e-11, 16 * eps) * norm(targets) + 16 * stored * values[0] * norm(anchor):
            raise ValueError(
                "the set is empty: Ax = b has no solution "
                f"(the least relative residual is {miss / norm(targets):.2g})"
            )
        return right[kept], anchor

    def _rows_on_reals(self, normals: Array) -> Array:
        """Return the real rows that give Re⟨normal, x⟩; a complex x is stacked as (Re x, Im x)."""
        return np.hstack([normals.real, normals.imag]) if is_real_linear(self.A) else normals

    def _from_reals(self, stacked: Array) -> Array:
        if not is_real_linear(self.A):
            return stacked
        real, imaginary = np.split(stacked, 2)
        return np.asarray(real + 1j * imaginary)

    def _normal_part(self, x: Array) -> Array:
        if self._basis is None:
            assert frame_constant(self.A)
            return adjoint_product(self.A, product(self.A, x)) / frame_constant(self.A)
        columns = x.reshape(self.A.shape[1], -1)
        reached = self._basis @ self._rows_on_reals(columns.T).T
        return self._from_reals((reached.conj().T @ self._basis).conj().T).reshape(x.shape)

    def _face(self, v: Array, z: Array, step: Weight) -> Face | None:
        if self._basis is None or z.size != self._basis.shape[1]:
            return None
        return Face(np.arange(z.size), axes=self._basis.T)

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        if self._basis is None:
            matrix = entries_of(self.A, shape)
        else:
            matrix = np.kron(self._basis, np.eye(math.prod(shape) // self._basis.shape[1]))
        if matrix is None:
            return None
        return [Kinks(matrix, -math.inf, math.inf, matrix @ self._anchor.ravel())]


class FixedEntries(CheckedSet, HasPiecewiseForm):
    """The set {x : x = values where mask is true}.

    Parameters
    ----------
    mask : array_like of bool
        In x's shape.
    values : float or array_like, default 0
        Either broadcasting to the mask, with anything (NaN included) off it, or one value for each
        true entry.
    """

    _entrywise = True

    def __init__(self, mask: ArrayLike, values: ArrayLike = 0.0) -> None:
        self.mask = read_only(check_mask(mask).copy())
        check_not_empty(self.mask.shape, "mask")
        self._shape = self.mask.shape
        values = as_floating(values, "values")
        full = np.zeros(self._shape, values.dtype)
        if values.shape == (np.count_nonzero(self.mask),):
            full[self.mask] = values
        else:
            check_broadcast(values, self._shape, "values")
            np.copyto(full, values, where=self.mask)
        self.values = frozen(full, "values")

    def _checked(self, x: ArrayLike, name: str) -> Array:
        return promoted(super()._checked(x, name), self.values)

    def _project(self, v: Array) -> Array:
        return np.where(self.mask, self.values, v)

    def contains(self, x: ArrayLike) -> bool:
        """Say whether x has the values, to within the rounding of its dtype."""
        x = self._checked(x, "x")
        return norm((x - self.values)[self.mask]) <= membership_slack(x) * norm(self.values)

    def conjugate(self, u: ArrayLike) -> float:
        """Return ⟨u, values⟩ if u vanishes off the mask, and infinity otherwise."""
        u = self._checked(u, "u")
        return math.inf if u[~self.mask].any() else inner(u, self.values)

    def _free(self, x: Array) -> Array | None:
        return None if self.mask.all() else ~self.mask

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        held = selection(np.flatnonzero(self.mask), self.mask.size)
        return [Kinks(held, -math.inf, math.inf, self.values[self.mask])]
