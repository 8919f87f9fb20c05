"""A problem as one matrix of rows, each of which carries a smooth loss or a kink."""

from typing import NamedTuple

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries
from proxkit._core.lazy import lazy
from proxkit._core.linalg import as_dense
from proxkit._core.piecewise import Kinks, PiecewiseForm
from proxkit.losses._rows import RowLoss
from proxkit.solvers.interior_point._cones import Cones
from proxkit.solvers.interior_point._matrix import StackedMatrix

# An array with a smaller share of nonzeros, such as np.diff(np.eye(n)), is taken to be sparse.
_SPARSE_SHARE = 0.1


class SmoothBlock(NamedTuple):
    """The function x ↦ min_t factor·ℓ(Kx + Et) of a smooth ℓ with a diagonal Hessian."""

    K: Entries
    loss: RowLoss
    factor: float = 1.0
    E: Entries | None = None


class Program:
    """Minimise ½xᵀQx + cᵀx + Σ ℓᵢ((Kx)ᵢ) + Σ φᵢ((Kx)ᵢ − centerᵢ).

    Here x is the problem's own `size` entries followed by the blocks' auxiliary variables. The
    rows `smooth` of K carry the ℓᵢ, and the rows `kinked` the φᵢ of `Kinks`.
    """

    def __init__(
        self,
        size: int,
        kinks: PiecewiseForm,
        smooth: list[SmoothBlock],
        Q: Entries | None = None,
        c: Array | None = None,
    ) -> None:
        self.size, self.Q = size, Q
        matrices = _widened([*smooth, *kinks], size)
        columns = matrices[0].shape[1] if matrices else size
        self.c = np.zeros(columns)
        self.c[:size] = 0 if c is None else c
        self.constant = 0.0
        ends = np.cumsum([0, *(block.K.shape[0] for block in smooth)]).tolist()
        self._losses = list(zip(map(slice, ends, ends[1:]), smooth, strict=True))
        self.smooth, self.kinked = slice(0, ends[-1]), slice(ends[-1], None)
        parameters = [np.empty((5, 0))]
        for position, block in enumerate(kinks, len(smooth)):
            matrices[position], kept = self._without_linear_rows(matrices[position], block)
            parameters.append(kept)
        self.lower, self.upper, self.center, self.softness, tails = np.hstack(parameters)
        self.is_tail = tails > 0
        self.cones = Cones(self.is_tail) if self.is_tail.any() else None
        self.K = StackedMatrix([matrix for matrix in matrices if matrix.shape[0]], columns)
        self.is_quadratic = all(block.loss.quadratic for block in smooth)
        self.is_equation = np.isinf(self.lower) & np.isinf(self.upper) & (self.softness == 0)
        self.is_equation &= ~self.is_tail
        self.is_finite = np.isfinite([self.upper, self.lower])
        self.sides = max(int(self.is_finite.sum()), 1)

    def _without_linear_rows(self, matrix: Entries, block: Kinks) -> tuple[Entries, Array]:
        """Move rows with a single slope into c, and return the others with their parameters."""
        parameters = np.empty((5, matrix.shape[0]))
        parameters[0], parameters[1] = block.lower, block.upper
        parameters[2], parameters[3] = block.center, block.softness
        parameters[4] = block.is_tail
        is_linear = parameters[0] == parameters[1]
        if not is_linear.any():
            return matrix, parameters
        slope, _, center, softness, _ = np.where(is_linear, parameters, 0.0)
        self.c += matrix.T @ slope
        self.constant -= float(slope @ (center + softness * slope / 2))
        return matrix[np.flatnonzero(~is_linear)], parameters[:, ~is_linear]

    def start(self, own: Array) -> Array:
        """Return the problem's own x with auxiliary variables: the best intercepts, else zeros."""
        x = np.append(own, np.zeros(self.K.shape[1] - self.size))
        # A fixed entry's stiff equation would otherwise push its rounding into any null space.
        rows, columns, values = self.K.singletons
        kinked = rows - self.smooth.stop
        is_fixed = np.append(np.zeros(self.smooth.stop, bool), self.is_equation)[rows]
        if self.is_quadratic:
            x[columns[is_fixed]] = self.center[kinked[is_fixed]] / values[is_fixed]
        image, position = self.K.forward(x), self.size
        for at, block in self._losses:
            if block.E is not None:
                count = block.E.shape[1]
                x[position : position + count] = block.loss.best_intercept(_part(image, at, block))
                position += count
        return x

    @lazy
    def least_loss(self) -> float:
        """A number that Σ ℓᵢ is never below."""
        return sum(block.factor * block.loss.lower_bound for _, block in self._losses)

    @lazy
    def floor(self) -> float:
        """The bound that needs no multipliers: the sum of the terms' own minima."""
        if self.c.any() or (self.lower > 0).any() or (self.upper < 0).any():
            return -np.inf
        return self.constant + self.least_loss

    def curved(self, x: Array) -> Array:
        """Return Qx."""
        product = np.zeros(len(x))
        if self.Q is not None:
            product[: self.size] = self.Q @ x[: self.size]
        return product

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of Q + KᵀDK."""
        diagonal = self.K.squared.backward(weights)
        if self.Q is not None:
            diagonal[: self.size] += self.Q.diagonal()
        return diagonal

    def imbalance(self, x: Array, y: Array) -> Array:
        """Return Qx + c + Kᵀy."""
        return np.asarray(self.curved(x) + self.c + self.K.backward(y))

    def loss(self, image: Array) -> float:
        """Return Σ ℓᵢ at the image Kx."""
        return sum(b.factor * b.loss.value(_part(image, at, b)) for at, b in self._losses)

    def slopes(self, image: Array) -> Array:
        """Return each ℓᵢ′ at the image Kx."""
        parts = (b.factor * b.loss.derivative(_part(image, at, b)) for at, b in self._losses)
        return np.concatenate([np.empty(0), *parts], axis=None)

    def curvatures(self, image: Array) -> Array:
        """Return each ℓᵢ″ at the image Kx."""
        parts = (b.factor * b.loss.curvature(_part(image, at, b)) for at, b in self._losses)
        return np.concatenate([np.empty(0), *parts], axis=None)

    def clipped(self, y: Array) -> Array:
        """Return the multipliers of all rows, with the kinked ones moved within their limits."""
        kinked = np.clip(y[self.kinked], self.lower, self.upper)
        if self.cones is not None:
            kinked[self.cones.rows] = self.cones.raised(kinked[self.cones.rows])
        return np.concatenate([y[self.smooth], kinked])

    def dual_value(self, x: Array, y: Array) -> float:
        """Return the dual objective, which bounds the minimum from below if Qx + c + Kᵀy = 0."""
        kinked = y[self.kinked]
        if (kinked < self.lower).any() or (kinked > self.upper).any():
            return -np.inf
        if self.cones is not None and (self.clipped(y) > y).any():
            return -np.inf
        smooth = (b.factor * b.loss.conjugate(_part(y, at, b) / b.factor) for at, b in self._losses)
        conjugates = sum(smooth) + kinked @ (self.center + self.softness * kinked / 2)
        return float(self.constant - conjugates - x @ self.curved(x) / 2)


def _part(values: Array, at: slice, block: SmoothBlock) -> Array:
    return values[at].reshape(block.loss.shape)


def _widened(blocks: list[SmoothBlock | Kinks], size: int) -> list[Entries]:
    """Give each block's matrix a column for every auxiliary variable of every block."""
    counts = [0 if block.E is None else block.E.shape[1] for block in blocks]
    matrices, start, total = [], size, size + sum(counts)
    for block, count in zip(blocks, counts, strict=True):
        K, rows = block.K, block.K.shape[0]
        if isinstance(K, np.ndarray) and np.count_nonzero(K) >= _SPARSE_SHARE * K.size:
            if total > size:
                K = np.hstack([K, np.zeros((rows, total - size))])
            if block.E is not None:
                K[:, start : start + count] = E = as_dense(block.E)
                if count == 1:
                    # An intercept takes up the columns' means, which would otherwise cancel.
                    K[:, :size] -= E * (E.T @ K[:, :size] / (E.T @ E))
        else:
            K = scipy.sparse.csr_array(K)
            K = scipy.sparse.csr_array((K.data, K.indices, K.indptr), (rows, total))
            if block.E is not None:
                E = scipy.sparse.csr_array(block.E)
                K = K + scipy.sparse.csr_array((E.data, E.indices + start, E.indptr), (rows, total))
        matrices.append(K)
        start += count
    return matrices
