"""Three ways to solve the Newton equations, with the cost of each.

For row weights D and a small diagonal δ, they are (Q + δ)·dx + Kᵀdy = a and K·dx − dy/D = b.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array
from proxkit._core.lazy import lazy
from proxkit._core.linalg import as_dense, cholesky, cholesky_solve, has_cancelled
from proxkit.solvers.interior_point import _kernels as kernels
from proxkit.solvers.interior_point._cones import Weights
from proxkit.solvers.interior_point._program import Program

Solve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""(a, b) ↦ (dx, dy)."""

# Costs are counted in BLAS operations, of which one in a scalar loop is worth this many.
_SCALAR = 20
# SuperLU's ordering and bookkeeping, for each entry of the matrix and for each call.
_PER_SPARSE_ENTRY, _PER_SPARSE_CALL = 10_000, 2e7
# Below this cost the dense system is taken, which is the most accurate.
_NEGLIGIBLE = 1e7
# The most numbers that a factor may hold.
_MAX_ENTRIES = 1e8
# An envelope overstates the fill by up to this factor.
_ENVELOPE_EXCESS = 10
# A row is crowded if it has over this many times √n entries, as in the AMD ordering.
_CROWDED = 10
# Scaling a cone's rows takes this many scalar operations for each entry.
_CONE_PASSES = 10
# The regularisation of a band that may be singular alone; its inverse is then as large as 1/δ.
_BAND_REGULARISATION = 1e-10
_TINY = np.finfo(float).tiny


class NewtonSystem(ABC):
    """The equations of one program."""

    regularisation = 1e-14
    """δ, as a share of the diagonal at the start."""

    def __init__(self, program: Program) -> None:
        self._program = program

    @abstractmethod
    def cost(self, to_beat: float) -> float:
        """Estimate the operations of one factorisation, or give up once they exceed `to_beat`."""

    @abstractmethod
    def factorised(self, weights: Weights, delta: Array) -> Solve:
        """Factorise for positive weights D."""


class DenseSystem(NewtonSystem):
    """A Cholesky factor of Q + δ + KᵀDK, or a QR factor of its square root if that cancels."""

    def cost(self, to_beat: float) -> float:
        size = self._program.K.shape[1]
        if size**2 > _MAX_ENTRIES:
            return math.inf
        total = size**3 / 3 + _SCALAR * size**2
        for rows, block in self._program.K.parts():
            if scipy.sparse.issparse(block):
                total += _SCALAR * float(np.square(np.diff(block.indptr), dtype=float).sum())
            elif not self._is_constant(rows):
                total += block.size * size
        if (cones := self._program.cones) is not None:
            entries = len(cones.rows) * size
            total += (
                entries * (size + _CONE_PASSES * _SCALAR) if entries <= _MAX_ENTRIES else math.inf
            )
        return total

    def _is_constant(self, rows: slice) -> bool:
        return self._program.is_quadratic and rows.stop <= self._program.smooth.stop

    @lazy
    def _constant(self) -> Array:
        """Q and the part of KᵀDK that never changes."""
        program = self._program
        total = np.zeros((program.K.shape[1],) * 2)
        if program.Q is not None:
            total[: program.size, : program.size] = as_dense(program.Q)
        for rows, block in program.K.parts():
            if self._is_constant(rows):
                _add_gram(block, program.curvatures(np.zeros(program.K.shape[0]))[rows], total)
        return total

    @lazy
    def _root_of_Q(self) -> Array:
        """Rows R with RᵀR = Q."""
        program = self._program
        if program.Q is None:
            return np.empty((0, program.K.shape[1]))
        Q = as_dense(program.Q)
        units = np.sqrt(np.where(Q.diagonal() > 0, Q.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(Q / units / units[:, None])
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * units
        return np.pad(root, ((0, 0), (0, program.K.shape[1] - program.size)))

    @lazy
    def _cone_rows(self) -> Array:
        program = self._program
        assert program.cones is not None
        is_in_cone = np.zeros(program.K.shape[0], bool)
        is_in_cone[program.smooth.stop + program.cones.rows] = True
        return program.K.dense_rows(is_in_cone)

    def matrix(self, weights: Weights, delta: Array) -> Array:
        """Return Q + δ + KᵀDK."""
        total, diagonal = self._constant + np.diag(delta), weights.diagonal
        if weights.scaling is not None:
            _add_gram(weights.scaling.stretched(self._cone_rows, -1), diagonal[weights.rows], total)
            diagonal = diagonal.copy()
            diagonal[weights.rows] = 0
        for rows, block in self._program.K.parts():
            if not self._is_constant(rows):
                _add_gram(block, diagonal[rows], total)
        return np.asarray(total)

    def factorised(self, weights: Weights, delta: Array) -> Solve:
        K, total = self._program.K, self.matrix(weights, delta)
        factor, failed = scipy.linalg.lapack.dpotrf(total.T)
        if (failed or has_cancelled(factor, total)) and self.can_hold_root:
            factor = np.asfortranarray(np.linalg.qr(self.root(weights, delta), mode="r"))
        elif failed:
            factor = cholesky(total)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            dx = cholesky_solve(factor, a + K.backward(weights.times(b)))
            return dx, weights.times(K.forward(dx) - b)

        return solve

    @property
    def can_hold_root(self) -> bool:
        """Whether `root` fits in memory."""
        return math.prod(self._program.K.shape) <= _MAX_ENTRIES

    def root(self, weights: Weights, delta: Array) -> Array:
        """Return rows R with RᵀR = Q + δ + KᵀDK, in the order that suits a QR factorisation."""
        rows = self._program.K.dense_rows(np.ones(len(weights.diagonal), bool))
        rows = np.vstack([weights.root_times(rows), self._root_of_Q, np.diag(delta**0.5)])
        # Householder's method keeps light rows accurate if the heavy ones come first.
        sizes = (np.abs(rows) / np.maximum(np.linalg.norm(rows, axis=0), _TINY)).max(axis=1)
        return np.asarray(rows[np.argsort(-sizes)])


def _add_gram(block: Array, weights: Array, total: Array) -> None:
    if isinstance(block, np.ndarray):
        scaled = np.sqrt(weights)[:, None] * block
        total += scaled.T @ scaled
    else:
        kernels.add_outer_products(block.data, block.indices, block.indptr, weights, total)


class BandedSystem(NewtonSystem):
    """A banded factor for the short rows, and a dense Schur complement for the others.

    With only single entries among the short rows, these are the dual normal equations that suit
    wide data.
    """

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        rows, size = program.K.shape
        self._starts, spans = np.zeros(rows, np.intp), np.full(rows, size)
        for at, block in program.K.parts():
            if scipy.sparse.issparse(block) and block.nnz:
                first = block.indices[np.minimum(block.indptr[:-1], block.nnz - 1)]
                self._starts[at] = first
                spans[at] = np.maximum(block.indices[block.indptr[1:] - 1] - first + 1, 1)
        # Each width leaves the rows that are longer to the Schur complement.
        counts = np.bincount(spans, minlength=2)
        widths = np.union1d(np.flatnonzero(counts), 1)
        long = (rows - np.cumsum(counts)[widths]).astype(float)
        costs = _SCALAR * widths * ((rows - long) * widths + long * size)
        costs += long**2 * (size + long / 3)
        costs[(rows - long) * widths + long * (size + long) > _MAX_ENTRIES] = math.inf
        self._cost, self._width = float(costs.min()), int(widths[costs.argmin()])
        self._is_long = spans > self._width
        if self._is_long.any():
            self.regularisation = _BAND_REGULARISATION

    def cost(self, to_beat: float) -> float:
        return self._cost if self._program.Q is None else math.inf

    @lazy
    def _short(self) -> tuple[Array, Array]:
        """The short rows in the order of their starts, and each one's entries from there on."""
        short = np.flatnonzero(~self._is_long)
        entries = self._program.K.rows(~self._is_long).tocoo()
        bands = np.zeros((len(short), self._width))
        bands[entries.row, entries.col - self._starts[short[entries.row]]] = entries.data
        order = np.argsort(self._starts[short], kind="stable")
        return short[order], bands[order]

    @lazy
    def _border(self) -> Array:
        return self._program.K.dense_rows(self._is_long)

    def factorised(self, weights: Weights, delta: Array) -> Solve:
        K, (short, bands), long = self._program.K, self._short, np.flatnonzero(self._is_long)
        factor = np.zeros((K.shape[1], self._width))
        factor[:, 0] = delta
        kernels.absorb_rows(bands, self._starts[short], weights.diagonal[short], factor)
        roots, border = np.sqrt(factor[:, 0]), self._border.copy()
        kernels.solve_lower(factor, border)
        border /= roots
        schur = cholesky(border @ border.T + np.diag(1 / weights.diagonal[long]))
        in_band = np.where(self._is_long, 0.0, weights.diagonal)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            dx = a + K.backward(in_band * b)
            kernels.solve_lower(factor, dx[None])
            dx /= roots
            if len(long):
                dy_long = cholesky_solve(schur, border @ dx - b[long])
                dx -= dy_long @ border
            dx /= roots
            kernels.solve_upper(factor, dx)
            dy = in_band * (K.forward(dx) - b)
            if len(long):
                dy[long] = dy_long
            return dx, dy

        return solve


class SparseSystem(NewtonSystem):
    """A sparse LU factor of the equations as they stand, which are quasi-definite."""

    regularisation = 1e-10

    @lazy
    def _off_diagonal(self) -> "scipy.sparse.csc_array":
        program = self._program
        K = program.K.rows(np.ones(program.K.shape[0], bool))
        Q = scipy.sparse.csr_array((program.size,) * 2 if program.Q is None else program.Q).copy()
        Q.resize((K.shape[1],) * 2)
        return scipy.sparse.block_array([[Q, K.T], [K, None]], format="csc")

    def cost(self, to_beat: float) -> float:
        program = self._program
        entries = sum(
            matrix.size for matrix in [*program.K.blocks, program.Q] if matrix is not None
        )
        least = _PER_SPARSE_CALL + _PER_SPARSE_ENTRY * float(entries)
        if least >= to_beat:
            return math.inf
        # The envelope after a reverse Cuthill-McKee ordering holds any fill. Crowded rows and
        # columns, such as an intercept's, come last.
        graph = self._off_diagonal
        size = graph.shape[0]
        plain = np.flatnonzero(np.diff(graph.indptr) <= _CROWDED * math.sqrt(size))
        graph = (abs(graph[:, plain][plain]) + scipy.sparse.eye_array(len(plain))).tocsr()
        rank = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
        reach = rank - np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        widths = np.append(reach, np.zeros(size - len(plain))) + size - len(plain)
        return (
            least + float(widths @ widths)
            if widths.sum() <= _ENVELOPE_EXCESS * _MAX_ENTRIES
            else math.inf
        )

    def factorised(self, weights: Weights, delta: Array) -> Solve:
        matrix = self._off_diagonal + scipy.sparse.diags_array(
            np.concatenate([delta, -1 / weights.diagonal])
        )
        try:
            factor = scipy.sparse.linalg.splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError:  # A pivot has cancelled to zero.
            factor = scipy.sparse.linalg.splu(
                matrix + EPS * scipy.sparse.diags_array(matrix.diagonal())
            )

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            both = factor.solve(np.concatenate([a, b]))
            return both[: len(a)], both[len(a) :]

        return solve


def cheapest_system(program: Program) -> tuple[NewtonSystem, float]:
    """Return the system that is cheapest to factorise, and that cost, which may be infinite."""
    best: NewtonSystem = DenseSystem(program)
    least = best.cost(math.inf)
    if least < _NEGLIGIBLE or program.cones is not None:
        return best, least
    for kind in (BandedSystem, SparseSystem):
        system = kind(program)
        if (cost := system.cost(least)) < least:
            best, least = system, cost
    return best, least
