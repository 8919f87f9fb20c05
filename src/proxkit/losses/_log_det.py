"""The Gaussian log-likelihood of a precision matrix."""

from __future__ import annotations

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, as_double, inner
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.checks import check_array, check_number
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.loss import Point, PointLoss

# Entries may differ from their mirror images by this share of √(XᵢᵢXⱼⱼ). It admits float32.
_ASYMMETRY = 1e-6


def symmetric_part(X: Array) -> Array:
    return np.asarray((X + X.T) / 2)


def _is_symmetric(X: Array) -> bool:
    roots = np.sqrt(np.abs(X.diagonal()))
    return bool((np.abs(X - X.T) <= np.outer(_ASYMMETRY * roots, roots)).all())


def cholesky_factor(X: Array) -> Array | None:
    """Return the lower Cholesky factor of a symmetric X, or None if X is not positive definite."""
    with single_threaded_blas():
        factor, failure = scipy.linalg.lapack.dpotrf(X.T, lower=True)
    return None if failure or not np.isfinite(factor.diagonal()).all() else factor


def log_det(factor: Array | None) -> float:
    """Return ln det X from `cholesky_factor(X)`; it is −∞ outside the positive definite cone."""
    return -math.inf if factor is None else 2 * float(np.log(factor.diagonal()).sum())


def inverse(factor: Array) -> Array:
    """Return X⁻¹ from `cholesky_factor(X)`."""
    with single_threaded_blas():
        lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    full = np.add(lower, lower.T, order="C")
    np.fill_diagonal(full, lower.diagonal())
    return np.asarray(full)


class LogDet(PointLoss):
    """f(X) = tr(SX) − ln det X on symmetric positive definite X, and infinite elsewhere.

    Up to a constant, it is 2/n times the negative log-likelihood of n Gaussian rows with sample
    covariance S and precision matrix X. With an ℓ1 penalty it is the graphical lasso. A solve
    starts from diag(1/Sᵢᵢ) by default.

    Parameters
    ----------
    S : array_like of shape (p, p)
        A symmetric matrix with a non-negative diagonal. It may be singular.
    """

    convex = True

    def __init__(self, S: ArrayLike) -> None:
        given = check_array(S, "S", real=True, ndim=2)
        if given.shape[0] != given.shape[1]:
            raise ValueError(f"S must be square, but has shape {given.shape}")
        if (least := given.diagonal().min()) < 0:
            raise ValueError(f"S must hold variances on its diagonal, but has {least:g} there")
        if not _is_symmetric(given):
            row, column = np.unravel_index(np.abs(given - given.T).argmax(), given.shape)
            raise ValueError(f"S must be symmetric, but S[{row}, {column}] ≠ S[{column}, {row}]")
        self.S = symmetric_part(as_double(given))
        self._shape, self._dtype = given.shape, given.dtype

    def _at(self, x: Array) -> LogDetPoint:
        return LogDetPoint(self, x)

    def _default_start(self, zeros: Array) -> Array:
        variances = self.S.diagonal()
        return np.diag(1 / np.where(variances > 0, variances, 1))

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        """Return ∇²f(X)·V = X⁻¹VX⁻¹, for the symmetric part of V."""
        direction = as_double(self._checked(v, "v"))
        return self._rounded(self._evaluated(x).hessian_product(direction), v)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return the X with X − step·X⁻¹ = V − step·S, for the symmetric part of V."""
        step = check_number(step, "step", above=0)
        shifted = symmetric_part(as_double(self._checked(v, "v"))) - step * self.S
        values, vectors = np.linalg.eigh(shifted)
        larger = (np.abs(values) + np.hypot(values, 2 * math.sqrt(step))) / 2
        roots = np.where(values > 0, larger, step / larger)
        return self._rounded(symmetric_part((vectors * roots) @ vectors.T), v)


class LogDetPoint(Point):
    """A point that keeps its Cholesky factor and its inverse."""

    loss: LogDet

    @lazy
    def factor(self) -> Array | None:
        if self.x.dtype.kind == "c":
            raise ValueError("LogDet does not take complex numbers")
        return cholesky_factor(symmetric_part(self.x)) if _is_symmetric(self.x) else None

    @lazy
    def covariance(self) -> Array:
        """X⁻¹."""
        return np.full_like(self.x, math.nan) if self.factor is None else inverse(self.factor)

    @lazy
    def value(self) -> float:
        if self.factor is None:
            return math.inf
        return inner(self.loss.S, self.x) - log_det(self.factor)

    @lazy
    def grad(self) -> Array:
        return np.asarray(self.loss.S - self.covariance)

    def hessian_product(self, v: Array) -> Array:
        return symmetric_part(self.covariance @ v @ self.covariance)

    def dual(self, free: Array | None) -> DualPoint:
        # f*(U) = −ln det(S − U) − p, for the symmetric part of any U.
        u = self.grad if free is None else np.where(free | free.T, 0, self.grad)
        return DualPoint(u, lambda s: -log_det(cholesky_factor(self.loss.S - s * u)) - len(u))
