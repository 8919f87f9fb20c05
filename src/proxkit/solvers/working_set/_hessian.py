"""The Hessian of the loss on the working set, as a Gram matrix or as the columns behind it."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy
from numpy.typing import DTypeLike

from proxkit._core.arrays import Array, inner
from proxkit._core.lazy import lazy
from proxkit.solvers.working_set import _sweeps
from proxkit.solvers.working_set._active_set import Factor

NO_ROWS = np.empty(0, np.int32)
SPARSE_ENTRY = 3
"""What a stored entry of a sparse column costs in a sweep, beside a dense one."""


class Hessian(ABC):
    """H, acting on moves through a state vector; see `_sweeps`."""

    size: int
    diagonal: Array
    store: _sweeps.Store

    sweep_cost: float
    """The cost of a sweep, in dense single-precision entries streamed."""

    has_curvature = False
    """Whether the tasks differ in their curvature, which `store` then holds."""

    is_coupled = False
    """Whether a move in one task changes the gradient in the others."""

    @abstractmethod
    def new_state(self) -> Array:
        """Return the state of no move."""

    def state_of(self, move: Array) -> Array:
        state = self.new_state()
        _sweeps.push(self.store, 0, self.size, move, state)
        return state

    @abstractmethod
    def read(self, state: Array) -> Array:
        """Return H·move from the move's state."""

    def product(self, move: Array, own_state: Array, other_state: Array) -> float:
        """Return moveᵀ·H·other, given the states of both."""
        return float(move @ self.read(other_state))

    @abstractmethod
    def along(self, unit: Array, bounds: Array, blocks: Array) -> Array | None:
        """Return BᵀHB if that is cheap, where B's columns are `unit` on each of `blocks`."""


class Gram(Hessian):
    """H itself, in the corner of a larger array so that it can grow, with its support's factor."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.buffer = np.empty((0, 0), dtype)
        self.size = 0
        self.factor = Factor(dtype)

    @property
    def matrix(self) -> Array:
        return self.buffer[: self.size, : self.size]

    def extend(self, rows: Array, room: int) -> None:
        """Append entries, given their rows of H; `room` is the size worth reserving."""
        old, size = self.size, rows.shape[1]
        if old == 0 and room == size:
            self.buffer = np.ascontiguousarray(rows, self.buffer.dtype)
        else:
            if size > len(self.buffer):
                kept, self.buffer = self.matrix, np.empty((room, room), self.buffer.dtype)
                self.buffer[:old, :old] = kept
            self.buffer[old:size, :size] = rows
            self.buffer[:old, old:size] = rows[:, :old].T
        self._resize(size)

    def keep(self, kept: Array) -> None:
        """Drop the entries that the mask `kept` does not mark."""
        places = np.flatnonzero(kept)
        self.buffer[: len(places), : len(places)] = self.matrix[places].take(places, axis=1)
        self.factor.renumber(np.where(kept, np.cumsum(kept) - 1, -1))
        self._resize(len(places))

    def _resize(self, size: int) -> None:
        self.size, self.sweep_cost = size, size * (size * self.buffer.itemsize / 6 + 50)
        self.diagonal = self.matrix.diagonal().astype(np.float64)
        self.__dict__.pop("store", None)

    @lazy
    def store(self) -> _sweeps.Store:
        starts, nothing = (
            np.arange(self.size) * len(self.buffer),
            np.empty((0, 0), self.buffer.dtype),
        )
        stops = starts + self.size
        return self.buffer.ravel(), NO_ROWS, starts, stops, starts[:0], nothing, nothing

    def new_state(self) -> Array:
        return np.zeros(self.size, self.buffer.dtype)

    def read(self, state: Array) -> Array:
        return state

    def along(self, unit: Array, bounds: Array, blocks: Array) -> Array:
        summed = scipy.sparse.csr_array((unit, np.arange(self.size), bounds))[blocks]
        return np.asarray(summed @ (summed @ self.matrix).T)


class Columns(Hessian):
    """H = CᵀC, or CᵀDC where the tasks differ in their curvature D."""

    def __init__(self, store: _sweeps.Store, state_shape: tuple[int, int], diagonal: Array) -> None:
        self.store, self._state_shape = store, state_shape
        self.size, self.diagonal = len(diagonal), diagonal
        data, rows, starts, stops, _, curvature, coupling = store
        self.has_curvature, self.is_coupled = len(curvature) > 0, len(coupling) > 0
        per_entry = SPARSE_ENTRY if len(rows) else data.itemsize / 4
        per_entry *= 1 + 2 * self.has_curvature + len(coupling)
        self.sweep_cost = per_entry * float((stops - starts).sum()) + 50.0 * self.size

    def new_state(self) -> Array:
        return np.zeros(math.prod(self._state_shape), self.store[0].dtype)

    def read(self, state: Array) -> Array:
        out = np.empty(self.size)
        _sweeps.pull(self.store, 0, self.size, state, out)
        return out

    def product(self, move: Array, own_state: Array, other_state: Array) -> float:
        if self.has_curvature:
            return super().product(move, own_state, other_state)
        return inner(own_state, other_state)

    def along(self, unit: Array, bounds: Array, blocks: Array) -> Array | None:
        data, rows, starts, stops, offsets, curvature, coupling = self.store
        tasks, n = self._state_shape
        if self.has_curvature or len(blocks) * n > 4 * (stops - starts).sum():
            return None
        store = data, rows, starts, stops, np.zeros_like(offsets), curvature, coupling
        images = np.zeros((len(blocks), n), data.dtype)
        if tasks == 1:
            _sweeps.push_each(store, bounds[blocks], np.diff(bounds)[blocks], unit, images)
            return np.asarray(images @ images.T, np.float64)
        # With several tasks a block is one column, mixed over them.
        _sweeps.push_each(store, bounds[blocks], np.ones_like(blocks), np.ones(self.size), images)
        mixes = np.zeros((len(bounds) - 1, tasks))
        mixes[np.arange(len(mixes)).repeat(np.diff(bounds)), offsets // n] = unit
        return np.asarray((images @ images.T) * (mixes[blocks] @ mixes[blocks].T))
