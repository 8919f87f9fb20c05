"""The Hessians of f's quadratic models, from its data where that is stored, and their cost."""

import math

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.loss import NoLoss, Point
from proxkit._core.term import offers
from proxkit.certificates._problem import Problem
from proxkit.losses._linear import in_memory_form
from proxkit.losses._linear_form import InMemoryForm, LinearPoint
from proxkit.losses._log_det import LogDet, LogDetPoint, symmetric_part
from proxkit.losses._quadratic import stored_quadratic
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers._second_order import TYPICAL_FACE, face_factor_cost, gradient_cost
from proxkit.solvers.proximal_newton._hessians import DesignHessian, Hessian, StoredHessian

MAX_DENSE = 4000
"""The most unknowns for which a whole Hessian is formed."""

# Tall data with up to this many columns is reduced to its Gram matrix.
_MAX_GRAM = 1000
# Finite differences of the gradient move each entry by this share of its natural length.
_PROBE = 1e-6


def _design(problem: Problem) -> tuple[InMemoryForm, StoredMatrix] | None:
    form = in_memory_form(problem.f)
    if form is None or not form.row_loss.diagonal or len(problem.shape) > 1:
        return None
    return (form, form.A) if isinstance(form.A, StoredMatrix) else None


def hessian_cost(problem: Problem) -> tuple[float, float]:
    """Estimate the operations that form a Hessian, and that factorise a typical face of it."""
    size = math.prod(problem.shape)
    if (design := _design(problem)) is not None:
        rows, entries = design[1].shape[0], design[1].array.size
        if size <= min(rows, _MAX_GRAM):
            return entries * size, face_factor_cost(size)
        return 0.0, TYPICAL_FACE * rows * min(rows, size) ** 2
    if stored_quadratic(problem.f) is not None:
        return 0.0, face_factor_cost(size)
    if size > MAX_DENSE:
        return math.inf, math.inf
    forming = 0.0 if isinstance(problem.f, NoLoss) else size * gradient_cost(problem)
    return forming, face_factor_cost(size)


class Models:
    """Makes the Hessian at each point of one solve."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._design = problem, _design(problem)
        self._lengths: Array | None = None

    def at(self, point: Point, damping: float = 0.0) -> Hessian:
        """Return ∇²f, plus `damping` times a curvature in the same units, which is never zero."""
        if self._design is not None:
            assert isinstance(point, LinearPoint)
            form, A = self._design
            rows = form.row_loss
            weights = rows.curvature(point.prediction)
            if damping:
                typical = rows.curvature_bound or float(rows.mean(weights))
                weights = weights + rows.weighted(np.full(len(weights), damping * typical))
            hessian = DesignHessian(A, weights, form.has_intercept)
            is_tall = A.shape[1] <= min(A.shape[0], _MAX_GRAM)
            return StoredHessian(hessian.dense()) if is_tall else hessian
        if (quadratic := stored_quadratic(self._problem.f)) is not None:
            return StoredHessian(quadratic[0])
        if isinstance(self._problem.f, NoLoss):
            return StoredHessian(np.zeros((point.x.size,) * 2))
        matrix: Array
        if isinstance(point, LogDetPoint):
            # Unlike f's own Hessian, this one resists moves that would break X's symmetry.
            matrix = np.kron(point.covariance, point.covariance)
        elif offers(self._problem.f, "hessian_product"):
            units = np.eye(point.x.size).reshape(-1, *point.x.shape)
            matrix = np.array([point.hessian_product(unit).ravel() for unit in units])
            matrix = (matrix + matrix.T) / 2
        else:
            matrix = self._by_differences(point)
        return StoredHessian(matrix + np.diag(damping * matrix.diagonal()))

    def point_near(self, x: Array) -> Point:
        """Evaluate f at a model's flat minimiser, which is symmetric only if it is exact."""
        x = x.reshape(self._problem.shape)
        return self._problem.at(symmetric_part(x) if isinstance(self._problem.f, LogDet) else x)

    def _by_differences(self, point: Point) -> Array:
        """Difference the gradient along each entry, and return the nearest semidefinite matrix."""
        x = point.x.ravel()
        if self._lengths is None:
            self._lengths = np.full(len(x), np.abs(x).max() or 1.0)
        matrix = np.zeros((len(x), len(x)))
        for entry, length in enumerate(np.maximum(np.abs(x), self._lengths)):
            # The second side serves at the edge of f's domain.
            for side in (_PROBE, -_PROBE):
                moved = x.copy()
                moved[entry] += side * length
                change = (point.at(moved.reshape(point.x.shape)).grad - point.grad).ravel()
                if np.isfinite(change).all():
                    matrix[entry] = change / (moved[entry] - x[entry])
                    break
        is_curved = matrix.diagonal() > 0
        roots = np.sqrt(np.where(is_curved, matrix.diagonal(), np.inf))
        self._lengths = np.where(is_curved, math.sqrt(abs(point.value)) / roots, self._lengths)
        self._lengths[self._lengths == 0] = 1.0
        values, vectors = scipy.linalg.eigh((matrix + matrix.T) / 2 / roots / roots[:, None])
        root = np.where(is_curved, roots, 0.0)[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return np.asarray(root @ root.T)
