"""The quadratic form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import (
    EPS,
    Array,
    Entries,
    as_double,
    blend,
    double_dtype,
    epsilon,
    inner,
    norm,
)
from proxkit._core.checks import check_array, check_flag, check_number
from proxkit._core.conjugate_gradients import quadratic_prox
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.linalg import gaussian
from proxkit._core.linear_map import (
    adjoint_product,
    entries_of,
    is_real_linear,
    probe_dtypes,
    product,
)
from proxkit._core.loss import Loss, Point, PointLoss
from proxkit._core.operator import Operator
from proxkit._core.threads import single_threaded_blas
from proxkit.operators._convert import to_operator
from proxkit.operators._matrix import DenseMatrix, StoredMatrix

_MAX_FACTORED = 1000
# A dual point for more free coordinates than this would cost more than the steps between checks.
_MAX_FREE = 200


class Quadratic(PointLoss):
    """f(x) = ½xᴴQx + Re(cᴴx).

    Parameters
    ----------
    Q : array_like, sparse matrix or linear operator
        A square map. Only its symmetric part counts.
    c : array_like, optional
        In x's shape, which may have one axis of columns more than Q takes. Zero by default.
    convex : bool, optional
        Whether Q is positive semidefinite. By default a stored matrix, or an operator on up to
        1,000 entries, is tested; a larger operator counts as nonconvex.
    """

    _quadratic = True
    _minimum: float | None = None

    def __init__(self, Q: Any, c: ArrayLike | None = None, *, convex: bool | None = None) -> None:
        self.Q = to_operator(Q, "Q")
        shape = self.Q.input_shape
        if self.Q.output_shape != shape:
            raise ValueError(f"Q must be square, but maps {shape} to {self.Q.output_shape}")
        self.c = np.zeros(shape, self.Q.dtype) if c is None else check_array(c, "c")
        if shape not in (self.c.shape, self.c.shape[:-1]):
            raise ValueError(f"c has shape {self.c.shape}, but Q takes shape {shape}")
        self._shape, self._dtype = self.c.shape, np.promote_types(self.Q.dtype, self.c.dtype)
        self._hessian = _symmetric_part(self.Q)
        self._free_inverse: tuple[bytes, Array] | None = None
        self.convex = self._is_semidefinite() if convex is None else check_flag(convex, "convex")

    @lazy
    def lipschitz(self) -> float | None:
        """The largest eigenvalue of Q in modulus."""
        return self._hessian.norm()

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Return Qv."""
        return self._rounded(self._times(self._checked(v, "v")), v)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return (I + step·Q)⁻¹(v − step·c), for a convex f."""
        if not self.convex:
            self._lacks("prox")
        step = check_number(step, "step", at_least=0)
        point = self._evaluated(self._checked(v, "v"))
        if self._spectrum is None:
            return self._rounded(quadratic_prox(point, step), v)
        values, vectors = self._spectrum
        shifted = vectors.conj().T @ (point.x - step * self.c).reshape(len(values), -1)
        x = vectors @ (shifted / (1 + step * np.maximum(values, 0))[:, None])
        return self._rounded(x.reshape(point.x.shape), v)

    def _offers(self, method: str) -> bool:
        return super()._offers(method) and (method != "prox" or self.convex)

    def _times(self, v: Array) -> Array:
        return as_double(product(self._hessian, as_double(v)))

    def _at(self, x: Array) -> Point:
        return _QuadraticPoint(self, x)

    @lazy
    def _dense(self) -> Array | None:
        """Q's symmetric part as an array, if it is small and an array can stand for it."""
        size = self.Q.shape[0]
        if size > _MAX_FACTORED or is_real_linear(self._hessian):
            return None
        if isinstance(self._hessian, StoredMatrix):
            return self._hessian.columns(np.arange(size))
        return self._times(np.eye(size).reshape(*self.Q.input_shape, size)).reshape(size, size)

    @lazy
    def _spectrum(self) -> tuple[Array, Array] | None:
        return None if self._dense is None else scipy.linalg.eigh(self._dense)

    @property
    def _noise(self) -> float:
        """The relative size of an eigenvalue that rounding cannot tell from zero."""
        return 16 * math.sqrt(self.Q.shape[0]) * epsilon(self.Q.dtype)

    @lazy
    def _strong_convexity(self) -> float:
        if self._spectrum is None:
            return 0.0
        values = self._spectrum[0]
        return float(values[0]) if values[0] > self._noise * values[-1] else 0.0

    @lazy
    def _lower_bound(self) -> float:
        if self.convex and not self.c.any():
            return 0.0
        if self.convex and self._minimum is not None:
            return self._minimum
        if not self.convex or self._spectrum is None:
            return -math.inf
        values, vectors = self._spectrum
        squares = (np.abs(vectors.conj().T @ self.c.reshape(len(values), -1)) ** 2).sum(axis=1)
        kept = values > self._noise * values[-1]
        if squares[~kept].sum() > self._noise**2 * squares.sum():
            return -math.inf  # f falls without end along Q's null space.
        return -0.5 * float((squares[kept] / values[kept]).sum())

    def _is_semidefinite(self) -> bool:
        stored: Any = (
            self._hessian.array if isinstance(self._hessian, StoredMatrix) else self._dense
        )
        if stored is None and (size := self.Q.shape[0]) <= _MAX_FACTORED:
            # A real-linear map is a real matrix on (Re x, Im x).
            units = np.hstack([np.eye(size), 1j * np.eye(size)]).reshape(*self.Q.input_shape, -1)
            images = self._times(units).reshape(size, -1)
            stored = np.vstack([images.real, images.imag])
        if stored is None:
            return False
        # Relative to each diagonal entry, so that a huge one hides no negative curvature elsewhere.
        diagonal = stored.diagonal().real
        if (diagonal < 0).any() or abs(stored[:, np.flatnonzero(diagonal == 0)]).sum():
            return False
        shift = np.where(diagonal > 0, self._noise * math.sqrt(len(diagonal)) * diagonal, 1.0)
        try:
            if isinstance(stored, np.ndarray):
                shifted = stored.astype(double_dtype(stored.dtype))
                shifted.flat[:: len(shift) + 1] += shift
                with single_threaded_blas():
                    factor = scipy.linalg.cho_factor(
                        shifted.T, overwrite_a=True, check_finite=False
                    )
                    if (
                        stored.dtype.kind == self.c.dtype.kind == "f"
                        and len(shift) == self.Q.shape[0]
                    ):
                        self._minimum = self._refined_minimum(factor)
                return True
            # Without row exchanges the pivots have the signs of the eigenvalues.
            shifted = scipy.sparse.csc_array(stored + scipy.sparse.diags_array(shift))
            factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        except (np.linalg.LinAlgError, RuntimeError):
            return False
        is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        return is_symmetric and bool((factors.U.diagonal().real > 0).all())

    def _refined_minimum(self, factor: tuple[Array, bool]) -> float | None:
        """Return min f from the factor of a matrix near Q, if iterative refinement settles."""
        c = as_double(self.c)
        x, gradient = np.zeros_like(c), c
        for _ in range(3):
            flat = gradient.reshape(self.Q.shape[0], -1)
            move = scipy.linalg.cho_solve(factor, flat, check_finite=False).reshape(c.shape)
            x, decrement = x - move, inner(move, gradient)
            if decrement <= EPS * -inner(c, x):
                return inner(c, x) / 2
            gradient = self._times(x) + c
        return None

    def _free_step(self, grad: Array, free: Array) -> Array | None:
        """Return Newton's step on the free coordinates, if it is cheap."""
        if self._dense is None or grad.ndim > 1 or (free.sum() > _MAX_FREE and not free.all()):
            return None
        last = self._free_inverse
        if last is None or last[0] != free.tobytes():
            inverse = scipy.linalg.pinvh(self._dense[np.ix_(free, free)])
            last = self._free_inverse = free.tobytes(), inverse
        move = np.zeros_like(grad)
        move[free] = -last[1] @ grad[free]
        return move


def stored_quadratic(f: Loss) -> tuple[Entries, Array] | None:
    """Return the symmetric Q and the c of a real `Quadratic` on the flat x, if Q is stored."""
    if not isinstance(f, Quadratic) or f.c.dtype.kind == "c":
        return None
    matrix = entries_of(f._hessian, f.c.shape)
    return None if matrix is None else (matrix, as_double(f.c).ravel())


class _QuadraticPoint(Point):
    """A point that keeps Qx."""

    loss: Quadratic

    @lazy
    def image(self) -> Array:
        return self.loss._times(self.x)

    @lazy
    def value(self) -> float:
        return 0.5 * inner(self.x, self.image) + inner(self.loss.c, self.x)

    @lazy
    def grad(self) -> Array:
        return np.asarray(self.image + self.loss.c)

    def hessian_product(self, v: Array) -> Array:
        return self.loss._times(v)

    def toward(self, other: Point, t: float) -> Point:
        assert isinstance(other, _QuadraticPoint)
        point = _QuadraticPoint(self.loss, blend(self.x, other.x, t))
        point.image = blend(self.image, other.image, t)
        return point

    def excess(self, base: Point, move: Array, allowed: float = 0.0) -> float:
        assert isinstance(base, _QuadraticPoint)
        change = self.image - base.image
        # A change that is only the rounding of two products says nothing about curvature.
        return 0.0 if norm(change) <= 4 * EPS * norm(base.image) else 0.5 * inner(move, change)

    def dual(self, free: Array | None) -> DualPoint | None:
        if free is None:
            return super().dual(None)
        move = self.loss._free_step(self.grad, free)
        if move is None:
            return None
        moved = _QuadraticPoint(self.loss, self.x + move)
        if norm(moved.grad[free]) > 1e3 * EPS * (norm(moved.image) + norm(self.loss.c)):
            return None
        moved.grad[free] = 0
        return moved.dual(None)


class _Symmetrised(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.input_shape, operator.output_shape, operator.dtype)
        self._operator = operator

    def _forward(self, x: Array) -> Array:
        return np.asarray((product(self._operator, x) + adjoint_product(self._operator, x)) / 2)

    def _backward(self, y: Array) -> Array:
        return self._forward(y)


def _symmetric_part(Q: Operator) -> Operator:
    """Return (Q + Qᴴ)/2, which is Q itself wherever that is symmetric."""
    if isinstance(Q, DenseMatrix) and scipy.linalg.ishermitian(Q.array):
        return Q
    if isinstance(Q, StoredMatrix):
        stored = as_double(Q.array)
        return to_operator((stored + stored.conj().T) / 2, "Q")
    probe = gaussian(np.random.default_rng(0), Q.input_shape, probe_dtypes(Q)[0])
    image = product(Q, probe)
    return (
        Q if norm(image - adjoint_product(Q, probe)) <= 64 * EPS * norm(image) else _Symmetrised(Q)
    )
