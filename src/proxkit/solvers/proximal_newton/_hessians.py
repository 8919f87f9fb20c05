"""The Hessian H of a quadratic model of f, and Newton's equations on a face of g."""

from abc import ABC, abstractmethod

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries, Weight, as_double
from proxkit._core.face import Face
from proxkit._core.lazy import lazy
from proxkit._core.linalg import as_dense, cholesky, cholesky_solve, has_cancelled
from proxkit._core.linear_map import adjoint_product, product
from proxkit._core.result import Status
from proxkit.operators._matrix import DenseMatrix, StoredMatrix
from proxkit.solvers._base import Breakdown
from proxkit.solvers._second_order import column_squares

MAX_ENTRIES = 5e7
"""The most numbers in one dense matrix."""

# Up to this many clusters, equations are solved in the face's own variables however few the rows.
# Only that form is indifferent to the units of the columns.
_ALWAYS_BY_COLUMNS = 150
# A block with up to this many columns for each row of A is kept as its Gram matrix.
_GRAM_PER_ROW = 4
# A product reads only the rows of v's nonzeros if v is this long, and they are below this share.
_LONG_VECTOR, _SPARSE_SHARE = 200, 0.25


class Hessian(ABC):
    """A positive semidefinite matrix on the flat x."""

    diagonal: Array

    @abstractmethod
    def times(self, v: Array) -> Array:
        """Return Hv."""

    def energy(self, v: Array) -> float:
        """Return vᵀHv."""
        return max(float(v @ self.times(v)), 0.0)

    @abstractmethod
    def newton_step(self, face: Face, step: Weight, residual: Array) -> Array:
        """Solve (I + J·step·H)·d = residual, where J is the prox's Jacobian on the face."""

    @abstractmethod
    def block(self, entries: Array) -> "Hessian":
        """Return the Hessian in some of the entries."""

    @abstractmethod
    def dense(self) -> Array:
        """Return H as an array, which must not be written."""


class StoredHessian(Hessian):
    """H as an array or a sparse matrix."""

    def __init__(self, matrix: Entries) -> None:
        self._matrix, self.diagonal = matrix, matrix.diagonal()

    def times(self, v: Array) -> Array:
        if len(v) > _LONG_VECTOR and len(used := np.flatnonzero(v)) < _SPARSE_SHARE * len(v):
            return np.asarray(v[used] @ self._matrix[used])
        return np.asarray(self._matrix @ v)

    def newton_step(self, face: Face, step: Weight, residual: Array) -> Array:
        _require_room(len(face.entries) ** 2)
        along, across = _parts(face, residual)
        rows = self._matrix[face.entries]
        block = face.combined(face.combined(as_dense(rows[:, face.entries])).T)
        move = _solve_on_face(face, step, block, along, face.combined(rows @ across))
        return np.asarray(across + face.spread(move, len(residual)))

    def block(self, entries: Array) -> Hessian:
        return StoredHessian(as_dense(self._matrix[entries][:, entries]))

    def dense(self) -> Array:
        return as_dense(self._matrix)


class DesignHessian(Hessian):
    """H = RᵀR for R = √W·(A − means), of which only the columns on a face are ever gathered."""

    def __init__(self, A: StoredMatrix, weights: Array, is_centred: bool) -> None:
        self._A, self._roots = A, np.sqrt(weights)
        total = weights.sum()
        self._shares = weights / total if is_centred and total else None

    @staticmethod
    def of_root(root: Array) -> "DesignHessian":
        """Return the Hessian RᵀR of a dense R."""
        return DesignHessian(DenseMatrix(root, "A"), np.ones(len(root)), False)

    def _weighted(self, images: Array) -> Array:
        """Turn images under A, one to a row, into images under R."""
        if self._shares is not None:
            images = images - (images @ self._shares)[..., None]
        return np.asarray(images * self._roots)

    def _image(self, v: Array) -> Array:
        return self._weighted(as_double(product(self._A, v)))

    @lazy
    def diagonal(self) -> Array:
        """The squared norms of R's columns, or upper bounds for them."""
        return column_squares(self._A.array, self._roots**2)

    def times(self, v: Array) -> Array:
        return as_double(adjoint_product(self._A, self._roots * self._image(v)))

    def energy(self, v: Array) -> float:
        image = self._image(v)
        return float(image @ image)

    def newton_step(self, face: Face, step: Weight, residual: Array) -> Array:
        _require_room(len(face.entries) * len(self._roots))
        along, across = _parts(face, residual)
        columns = self._weighted(face.combined(self._A.columns(face.entries).T))
        image = self._image(across)
        if face.size <= max(len(image), _ALWAYS_BY_COLUMNS):
            move = _solve_on_face(
                face, step, columns @ columns.T, along, columns @ image, columns.T
            )
        else:
            # The Woodbury identity, with one equation for each row of A.
            steps = _on_face(face, step)
            responses = (face.damped(columns, steps).T * steps).T
            factor = cholesky(columns.T @ responses + np.eye(len(image)))
            move = along - responses @ cholesky_solve(factor, image + along @ columns)
        return np.asarray(across + face.spread(move, len(residual)))

    def block(self, entries: Array) -> Hessian:
        _require_room(len(entries) * len(self._roots))
        columns = self._weighted(self._A.columns(entries).T)
        if len(entries) <= _GRAM_PER_ROW * len(self._roots):
            return StoredHessian(columns @ columns.T)
        return DesignHessian.of_root(columns.T)

    def dense(self) -> Array:
        stored = self._A.array
        if scipy.sparse.issparse(stored):
            rows = as_double(stored) * self._roots[:, None]
            gram = (rows.T @ rows).toarray()
            if self._shares is not None:
                means = self._shares @ stored
                gram -= (self._roots @ self._roots) * np.outer(means, means)
            return np.asarray(gram)
        columns = as_double(stored).T
        if self._shares is not None or (self._roots != 1).any():
            columns = self._weighted(columns)
        return np.asarray(columns @ columns.T)


def _require_room(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise Breakdown(Status.STALLED, "the face of g is too large to factorise")


def _on_face(face: Face, step: Weight) -> Weight:
    return step[face.entries] if isinstance(step, np.ndarray) else step


def _parts(face: Face, v: Array) -> tuple[Array, Array]:
    """Split v into moves along the face and the rest."""
    along = face.combined(v[face.entries])
    if (normals := face.normals()) is not None:
        along = along - normals @ (along @ normals)
    return along, v - face.spread(along, len(v))


def _solve_on_face(
    face: Face, step: Weight, hessian: Array, along: Array, slope: Array, root: Array | None = None
) -> Array:
    """Minimise ½eᵀHe + ⟨slope, e⟩ + ½(e − along)ᵀ(G + I/step)(e − along) over the face's moves e.

    `root` is an R with RᵀR = H, if one is known. Constraints go through a Schur complement, since a
    basis of their null space would mix columns of different units.
    """
    if not face.size:
        return along
    stiffness = face.curvature + 1 / _on_face(face, step)
    added = np.diag(np.zeros(face.size) + stiffness)
    right = stiffness * along - slope
    if face.axes is not None:
        _, axes, curvatures, around = face.spectrum()
        bent = axes * np.where(np.isinf(curvatures), 0.0, curvatures - around)
        if bent.any():
            added += bent @ axes.T
            right += bent @ (along @ axes)
    total = hessian + added
    factor, failed = scipy.linalg.lapack.dpotrf(total.T)
    if root is not None and (failed or has_cancelled(factor, total)):
        # H is singular, and the sum has lost the curvature along its null space.
        factor = np.linalg.qr(np.vstack([root, cholesky(added)]), mode="r")
    elif failed:
        factor = cholesky(total)
    move = cholesky_solve(factor, right)
    if (normals := face.normals()) is not None:
        # A QR factor does the Schur complement's work without squaring its condition number.
        basis, _ = scipy.linalg.qr(
            _triangular(factor, normals, 1), mode="economic", check_finite=False
        )
        half = _triangular(factor, right, 1)
        for _ in range(2):
            half = half - basis @ (half @ basis)
        move = _triangular(factor, half, 0)
    return move


def _triangular(factor: Array, right: Array, transposed: int) -> Array:
    return np.asarray(scipy.linalg.lapack.dtrtrs(factor, right, trans=transposed)[0])
