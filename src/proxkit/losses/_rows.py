"""The part of a loss f(x) = ℓ(Ax) that acts on predictions."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from proxkit._core.arrays import Array, Shape, inner
from proxkit._core.lazy import fresh_copy
from proxkit.losses._row_kernels import RowKernels, self_concordant_gap


class RowLoss(ABC):
    """ℓ(z) = Σᵢ wᵢ·ℓᵢ(zᵢ), for double-precision predictions z.

    It knows nothing of A, so it serves any block of rows. `targets` is b as the user gave it, and
    `weights` is None or broadcasts to z. What a subclass derives from them must be `lazy`.
    """

    curvature_bound: float | None = None
    """The largest second derivative of a row of weight one."""

    diagonal = True
    """Whether the Hessian in z is the diagonal that `curvature` returns."""

    quadratic = False
    """Whether ℓ is ½ Σᵢ wᵢ|zᵢ − bᵢ|²."""

    def __init__(self, targets: Array, weights: Array | None) -> None:
        self._take(targets, weights)

    def _take(self, targets: Array, weights: Array | None) -> None:
        self.targets = targets
        if weights is not None and weights.ndim < len(self.shape):
            weights = weights[..., None]
        self.weights = weights

    @property
    def shape(self) -> Shape:
        """The shape of z."""
        return self.targets.shape

    @property
    def lower_bound(self) -> float:
        """A number that ℓ is never below."""
        return 0.0

    def on_rows(self, b: Array, weights: Array | None) -> Self:
        """Return the same ℓ on other rows, whose targets are known to be valid."""
        other = fresh_copy(self)
        other._take(b, weights)
        return other

    def shifted(self, offset: Array | None) -> "RowLoss":
        """Return z ↦ ℓ(z + offset), for an offset in z's shape or with one entry for each row."""
        if offset is None:
            return self
        return self._shifted(offset if offset.ndim == len(self.shape) else offset[..., None])

    def _shifted(self, offset: Array) -> "RowLoss":
        return ShiftedRows(self, offset)

    @property
    def has_kernels(self) -> bool:
        return type(self).kernels is not RowLoss.kernels

    def kernels(self) -> RowKernels:
        """Return ℓ in compiled form, which opens the working-set method. Use `_kernels`."""
        raise NotImplementedError

    def _kernels(
        self, evaluate: Any, targets: Array, fenchel_gap: Any = self_concordant_gap, **fields: Any
    ) -> RowKernels:
        """Build the record from `targets` with a row for each row of the data, and the weights."""
        n = len(targets)
        return RowKernels(
            n, self.weights, evaluate=evaluate, fenchel_gap=fenchel_gap,
            targets=np.ascontiguousarray(targets.reshape(n, -1).T, np.float64),
            is_quadratic=self.quadratic, **fields,
        )  # fmt: skip

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def mean(self, values: Array) -> Array:
        """Return the weighted mean over the rows."""
        if self.weights is None:
            return np.asarray(np.add.reduce(values) / len(values))
        return np.asarray((self.weights * values).sum(axis=0) / self.weights.sum(axis=0))

    @abstractmethod
    def value(self, z: Array) -> float:
        """Return ℓ(z)."""

    @abstractmethod
    def derivative(self, z: Array) -> Array:
        """Return ∇ℓ(z)."""

    @abstractmethod
    def curvature(self, z: Array) -> Array:
        """Return the diagonal of ∇²ℓ(z), in z's shape."""

    def hessian_product(self, z: Array, v: Array) -> Array:
        """Return ∇²ℓ(z)·v."""
        return np.asarray(self.curvature(z) * v)

    def coupling(self, z: Array) -> Array | None:
        """Return c such that a row's Hessian is −cₖcₗ off its diagonal; None if it is diagonal."""
        return None

    @abstractmethod
    def conjugate(self, u: Array) -> float:
        """Return ℓ*(u), which is infinite outside its domain. Rows of weight zero have u = 0."""

    @abstractmethod
    def best_intercept(self, z: Array) -> Array:
        """Return argmin_c ℓ(z + c) over one intercept per column, to rounding error."""


class ShiftedRows(RowLoss):
    """z ↦ ℓ(z + offset), where ℓ is `rows`."""

    def __init__(self, rows: RowLoss, offset: Array) -> None:
        self.rows, self.offset = rows, offset
        self.targets, self.weights = rows.targets, rows.weights
        self.curvature_bound, self.diagonal = rows.curvature_bound, rows.diagonal

    @property
    def shape(self) -> Shape:
        return self.rows.shape

    @property
    def lower_bound(self) -> float:
        return self.rows.lower_bound

    def on_rows(self, b: Array, weights: Array | None) -> Self:
        raise TypeError("an offset belongs to its own rows; take other rows first, and then shift")

    @property
    def has_kernels(self) -> bool:
        return self.rows.has_kernels

    def kernels(self) -> RowKernels:
        kernels, offset = self.rows.kernels(), np.broadcast_to(self.offset, self.shape)
        kernels.offset = np.ascontiguousarray(offset.reshape(len(offset), -1).T)
        return kernels

    def value(self, z: Array) -> float:
        return self.rows.value(z + self.offset)

    def derivative(self, z: Array) -> Array:
        return self.rows.derivative(z + self.offset)

    def curvature(self, z: Array) -> Array:
        return self.rows.curvature(z + self.offset)

    def hessian_product(self, z: Array, v: Array) -> Array:
        return self.rows.hessian_product(z + self.offset, v)

    def coupling(self, z: Array) -> Array | None:
        return self.rows.coupling(z + self.offset)

    def conjugate(self, u: Array) -> float:
        return self.rows.conjugate(u) - inner(u, np.broadcast_to(self.offset, u.shape))

    def best_intercept(self, z: Array) -> Array:
        return self.rows.best_intercept(z + self.offset)


def unshifted(rows: RowLoss) -> RowLoss:
    """Return a row loss of the same kind that `on_rows` can take to other rows."""
    return rows.rows if isinstance(rows, ShiftedRows) else rows


def check_offset_shape(given: Shape, rows: Shape, predictions: Shape) -> None:
    """Refuse an offset that has neither an entry for each row nor one for each prediction."""
    if given not in (rows, predictions):
        wanted = " or ".join(map(str, dict.fromkeys([rows, predictions])))
        raise ValueError(f"offset has shape {given}, but must have shape {wanted}")
