"""Ways to split the entries of x into disjoint groups."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries, Shape, Weight
from proxkit._core.checks import check_broadcast, check_integer, check_unmasked
from proxkit._core.face import Face
from proxkit._core.lazy import lazy
from proxkit._core.piecewise import per_entry


class Partition(ABC):
    """The groups of an array of one shape, numbered 0 to count − 1."""

    shape: Shape
    count: int

    padded = False
    """Whether the last group only collects the entries that the user's groups left out."""

    @abstractmethod
    def sums(self, values: Array) -> Array:
        """Return the sum over each group."""

    @abstractmethod
    def spread(self, per_group: Array) -> Array:
        """Give each entry its group's value, in an array that broadcasts to x."""

    @lazy
    def labels(self) -> Array:
        """Each entry's group."""
        return np.broadcast_to(self.spread(np.arange(self.count)), self.shape)

    def _squares(self, x: Array) -> Array:
        return self.sums(x * x)

    def norms(self, x: Array) -> Array:
        """Return the Euclidean norm of each group of a double-precision x."""
        x = np.abs(x) if x.dtype.kind == "c" else x
        with np.errstate(over="ignore"):
            squares = self._squares(x)
        if 1e-200 < squares.max() < 1e300 or not 0 < (unit := np.abs(x).max()) < math.inf:
            return np.asarray(np.sqrt(squares))
        return np.asarray(unit * np.sqrt(self._squares(x / unit)))

    def resized(self, x: Array, norms: Array, wanted: Array) -> Array:
        """Scale each group of x from its norm to the one wanted."""
        return np.asarray(x * self.spread(wanted / np.where(norms > 0, norms, 1)))

    def weights(self, weight: Weight) -> Weight:
        """Return the user's weight as a float or one number for each group."""
        given = self.count - self.padded
        if isinstance(weight, np.ndarray) and weight.size != given:
            raise ValueError(f"there are {given} groups, but {weight.size} group weights")
        flat = weight.ravel() if isinstance(weight, np.ndarray) else weight
        return np.append(np.broadcast_to(flat, given), 0.0) if self.padded else flat

    def summation(self, weights: Weight = 1.0) -> Entries:
        """Return the sparse matrix of x ↦ the sum of weights·x over each group."""
        labels = self.labels.ravel()
        entries = per_entry(weights, self.shape), (labels, np.arange(len(labels)))
        return scipy.sparse.csr_array(entries, (self.count, len(labels)))

    def norms_face(self, z: Array, weights: Weight, free: Array | None) -> Face:
        """Return the face of Σ weights_G‖z_G‖₂, where the nonzero and `free` entries move."""
        norms, entries = self.norms(z), np.flatnonzero(z if free is None else free | (z != 0))
        labels, lengths = self.labels.ravel()[entries], np.where(norms > 0, norms, np.inf)
        curvatures = np.where(norms > 0, weights, 0.0) / lengths
        # Each group is flat along its own direction.
        groups, columns = np.unique(labels, return_inverse=True)
        axes = np.zeros((len(entries), len(groups)))
        axes[np.arange(len(entries)), columns] = z.ravel()[entries] / lengths[labels]
        return Face(entries, curvature=curvatures[labels], axes=axes, axis_curvature=0.0)


class Slices(Partition):
    """Groups that run along one axis or several, or one group of everything."""

    def __init__(self, shape: Shape, axis: int | tuple[int, ...] | None) -> None:
        axes = range(len(shape)) if axis is None else _as_tuple(axis)
        if any(not -len(shape) <= k < len(shape) for k in axes):
            raise ValueError(f"axis={axis} is out of range for x of shape {shape}")
        self.shape = shape
        self._axes = tuple(k % len(shape) for k in axes)
        self._others = [k for k in range(len(shape)) if k not in self._axes]
        self._kept = tuple(1 if k in self._axes else n for k, n in enumerate(shape))
        self.count = math.prod(self._kept)

    def sums(self, values: Array) -> Array:
        return np.ravel(values.sum(axis=self._axes))

    def _squares(self, x: Array) -> Array:
        axes = list(range(x.ndim))
        return np.ravel(np.einsum(x, axes, x, axes, self._others))

    def spread(self, per_group: Array) -> Array:
        return per_group.reshape(self._kept)

    def to_rows(self, x: Array) -> Array:
        """Return a matrix with one row for each group."""
        return x.transpose([*self._others, *self._axes]).reshape(self.count, -1)

    def from_rows(self, rows: Array) -> Array:
        """Undo `to_rows`."""
        order = [*self._others, *self._axes]
        places = [order.index(k) for k in range(len(order))]
        return rows.reshape([self.shape[k] for k in order]).transpose(places)


def _as_tuple(axis: int | tuple[int, ...]) -> tuple[int, ...]:
    return axis if isinstance(axis, tuple) else (axis,)


class _Blocks(Partition):
    def __init__(self, shape: Shape, size: int) -> None:
        self.shape, self._size = shape, size
        self.count, rest = divmod(math.prod(shape), size)
        if rest:
            raise ValueError(f"groups of {size} do not divide the {math.prod(shape)} entries of x")

    def sums(self, values: Array) -> Array:
        return np.asarray(values.reshape(-1, self._size).sum(axis=1))

    def _squares(self, x: Array) -> Array:
        blocks = x.reshape(-1, self._size)
        return np.asarray(np.einsum("ij,ij->i", blocks, blocks))

    def spread(self, per_group: Array) -> Array:
        return np.repeat(per_group, self._size).reshape(self.shape)


class Labelled(Partition):
    """Groups given by each entry's label."""

    def __init__(self, labels: Array, count: int, padded: bool = False) -> None:
        self.shape, self.count, self.padded = labels.shape, count, padded
        self._labels = np.array(labels, order="C")

    def sums(self, values: Array) -> Array:
        return np.bincount(self._labels.ravel(), values.ravel(), self.count)

    def spread(self, per_group: Array) -> Array:
        return np.asarray(per_group[self._labels])


def check_axis(axis: Any, name: str = "axis") -> int | None:
    """Return an axis as an int, or None."""
    return None if axis is None else check_integer(axis, name, at_least=-64)


def are_index_lists(groups: Any) -> bool:
    """Say whether `groups` is a list of lists, and not a size or labels."""
    kinds = (list, tuple, range, set, np.ndarray)
    return isinstance(groups, list | tuple) and any(isinstance(group, kinds) for group in groups)


def index_lists(groups: Any) -> list[Array]:
    """Check groups that are given as lists of flat indices."""
    lists = []
    for number, group in enumerate(groups):
        check_unmasked(group, f"groups[{number}]")
        indices = np.array(sorted(group) if isinstance(group, set | frozenset) else group)
        if not indices.size:
            raise ValueError(f"groups[{number}] is empty")
        if indices.ndim != 1 or indices.dtype.kind not in "iu":
            raise ValueError(f"groups[{number}] must be a list of integers, but is {group!r}")
        if indices.min() < 0:
            raise ValueError(f"groups[{number}] has the negative index {indices.min()}")
        lists.append(indices.astype(np.intp))
    if not lists:
        raise ValueError("groups is empty")
    return lists


def _check_within(indices: Array, shape: Shape) -> None:
    """Refuse flat indices beyond the end of x."""
    if indices.max() >= (size := math.prod(shape)):
        raise ValueError(f"groups has the index {indices.max()}, but x has only {size} entries")


class Groups:
    """A user's `groups`: None, a block size, a label for each entry, or lists of flat indices."""

    def __init__(self, groups: Any, weight: Weight) -> None:
        self._last: Partition | None = None
        self._indices: Array | None = None
        self._count = 0
        self.given: Any
        if groups is None or isinstance(groups, numbers.Number):
            self.given = None if groups is None else check_integer(groups, "groups", at_least=1)
            return
        if are_index_lists(groups):
            self._read_lists(groups)
        else:
            self._read_labels(groups)
        if isinstance(weight, np.ndarray) and weight.size != self._count:
            raise ValueError(f"there are {self._count} groups, but {weight.size} group weights")

    def _read_lists(self, groups: Any) -> None:
        self.given = lists = index_lists(groups)
        self._indices, self._count = np.concatenate(lists), len(lists)
        self._labels: Array = np.repeat(np.arange(len(lists)), [len(group) for group in lists])
        ordered = np.sort(self._indices)
        if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
            raise ValueError(
                f"groups overlap at index {repeated[0]}; TreeGroup takes nested groups, and a sum "
                "of penalties takes any others"
            )

    def _read_labels(self, groups: Any) -> None:
        self.given = labels = np.array(check_unmasked(groups, "groups"))
        if not labels.ndim or not labels.size:
            raise ValueError(f"groups must be a size, labels or index lists, but is {groups!r}")
        if (labels != labels).any():
            raise ValueError("groups has a label that is NaN")
        try:
            names, codes = np.unique(labels, return_inverse=True)
        except TypeError as error:
            raise ValueError(f"the labels in groups cannot be sorted: {error}") from None
        self._labels, self._count = codes.reshape(labels.shape), len(names)
        labels.flags.writeable = False

    @property
    def may_leave_out(self) -> bool:
        """Whether some entries could be in no group, whatever the size of x."""
        return self._indices is not None and self._indices.max() >= len(self._indices)

    def of(self, shape: Shape) -> Partition:
        """Return the partition of an array of this shape."""
        last = self._last
        if last is None or last.shape != shape:
            last = self._last = self._build(shape)
        return last

    def _build(self, shape: Shape) -> Partition:
        if not self._count:
            return _Blocks(shape, self.given or 1)
        size = math.prod(shape)
        if self._indices is not None:
            _check_within(self._indices, shape)
            labels: Array = np.full(size, self._count)
            padded = len(self._indices) < size
            labels[self._indices] = self._labels
            return Labelled(labels.reshape(shape), self._count + padded, padded)
        if self._labels.shape == (size,):
            return Labelled(self._labels.reshape(shape), self._count)
        check_broadcast(self._labels, shape, "groups")
        return Labelled(np.broadcast_to(self._labels, shape), self._count)


class Axis:
    """Groups that run along an axis, with the interface of `Groups`."""

    may_leave_out = False

    def __init__(self, axis: int | tuple[int, ...] | None) -> None:
        self.given = axis if isinstance(axis, tuple) else check_axis(axis)

    @property
    def axes(self) -> tuple[int, ...] | None:
        return None if self.given is None else _as_tuple(self.given)

    def __repr__(self) -> str:
        return f"<slices along axis {self.given}>"

    def of(self, shape: Shape) -> Slices:
        """Return the partition of an array of this shape."""
        return Slices(shape, self.given)
