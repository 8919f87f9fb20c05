"""Bringing arrays to one layout: blocks of whole rows, of known sizes, cut at the same places.

Nothing is rechunked. A task joins the pieces of a block, so sparse and empty ones work too.
"""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
import scipy
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import as_floating, check_unmasked, is_dask
from proxkit._dask.block import as_scipy

DaskArray: TypeAlias = Any


def unique_name(label: str) -> str:
    return f"proxkit-{label}-{uuid.uuid4().hex}"


def call(key: Any, function: Callable[..., Any], *keys: Any) -> Any:
    """Return the task that applies `function` to the results of `keys`, which may be None."""
    return Task(key, function, *(None if other is None else TaskRef(other) for other in keys))


def assemble(
    tasks: Sequence[Any], sizes: Sequence[float], tail: Shape, dtype: Any, sources: Sequence[Any]
) -> DaskArray:
    """Return an array with blocks of shape (size, *tail).

    Each of `tasks` is a block, or a function followed by the keys, in `sources`, of its arguments.
    """
    name, layer = unique_name("rows"), {}
    for index, task in enumerate(tasks):
        key = (name, index, *(0,) * len(tail))
        layer[key] = call(key, *task) if isinstance(task, tuple) else task
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    chunks = (tuple(sizes), *((size,) for size in tail))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def block_keys(array: DaskArray) -> list[Any]:
    """Return the keys of an array that is cut into rows only."""
    return [(array.name, index, *(0,) * (array.ndim - 1)) for index in range(array.numblocks[0])]


def map_rows(
    function: Callable[..., Any], *arrays: DaskArray, tail: Shape, dtype: Any
) -> DaskArray:
    """Apply `function` lazily to the matching blocks of arrays that share their layout."""
    tasks = [(function, *keys) for keys in zip(*map(block_keys, arrays), strict=True)]
    return assemble(tasks, arrays[0].chunks[0], tail, dtype, arrays)


def _as_array(value: Any, name: str) -> DaskArray:
    if isinstance(value, da.Array):
        return value
    if hasattr(value, "npartitions") and hasattr(value, "ndim"):
        parts = value.to_delayed()
        tail = (len(value.columns),) * (value.ndim - 1)
        tasks = [(_values, part.key) for part in parts]
        return assemble(tasks, [math.nan] * len(parts), tail, _common_dtype(value), parts)
    if isinstance(getattr(value, "data", None), da.Array):
        return value.data
    raise ValueError(f"{name} must be a Dask array or DataFrame, but is {type(value).__name__}")


def _common_dtype(frame: Any) -> np.dtype[Any]:
    """Return a dtype that holds all the columns of a frame or a series, as they are declared."""
    kinds = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    kinds = [kind.categories.dtype if hasattr(kind, "categories") else kind for kind in kinds]
    kinds = [getattr(kind, "numpy_dtype", kind) for kind in kinds]
    is_plain = kinds and all(isinstance(k, np.dtype) and k.kind in "biufc" for k in kinds)
    return np.result_type(*kinds) if is_plain else np.dtype(object)


def _values(frame: Any) -> Array:
    """Convert a partition by its own dtypes. Those that Dask declares for it are only guesses."""
    dtype = _common_dtype(frame)
    if dtype.kind in "biu" and frame.isna().to_numpy().any():
        dtype = np.dtype(float)  # A nullable column's missing values become NaN.
    missing = {"na_value": np.nan} if dtype.kind == "f" else {}
    return np.asarray(frame.to_numpy(dtype, **missing))


def _side_by_side(*pieces: Any) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    pieces = tuple(map(as_scipy, pieces))
    if any(map(scipy.sparse.issparse, pieces)):
        return scipy.sparse.hstack([scipy.sparse.csr_array(piece) for piece in pieces], "csr")
    return _joined(pieces, 1)


def _joined(pieces: Sequence[Array], axis: int) -> Array:
    # A mask must survive, so that the checks refuse it.
    join: Any = np.ma.concatenate if any(map(np.ma.is_masked, pieces)) else np.concatenate
    joined: Array = join(pieces, axis=axis)
    return joined


def _shapes(blocks: Any) -> list[Shape]:
    return list(dask.compute(*(block.shape for block in blocks.ravel())))


def whole_rows(value: Any, name: str, *, sized: bool = True) -> DaskArray:
    """Return a vector or matrix in blocks of whole rows.

    Unknown sizes cost a pass to find. Without `sized` they stay unknown.
    """
    array = _as_array(value, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be 1- or 2-dimensional, but has shape {array.shape}")
    sizes, tail = array.chunks[0], array.shape[1:]
    if any(map(math.isnan, tail)):
        tail = (sum(shape[1] for shape in _shapes(array.to_delayed()[0])),)
    if sized and math.isnan(array.shape[0]):
        firsts = array.to_delayed().reshape(len(sizes), -1)[:, 0]
        sizes = [shape[0] for shape in _shapes(firsts)]
    if array.chunks == (tuple(sizes), *((size,) for size in tail)):
        return array
    rows = array.__dask_keys__()
    tasks = [(_side_by_side, *(keys if tail else [keys])) for keys in rows]
    return assemble(tasks, sizes, tail, array.dtype, [array])


def _stacked(spans: list[tuple[int, int]], *blocks: Any) -> Array:
    pieces = [_dense(block)[start:stop] for block, (start, stop) in zip(blocks, spans, strict=True)]
    # An empty partition has a guessed dtype, which must not spread to the others.
    pieces = [piece for piece in pieces if len(piece)] or pieces
    return pieces[0] if len(pieces) == 1 else _joined(pieces, 0)


def _dense(block: Any) -> Any:
    return np.asanyarray(block.toarray() if scipy.sparse.issparse(block) else block)


def beside(value: Any, name: str, matrix: DaskArray, matrix_name: str) -> DaskArray:
    """Return `value`, which has an entry or a row for each row of `matrix`, in the same blocks."""
    sizes, (n, *_) = matrix.chunks[0], matrix.shape
    array = whole_rows(value, name) if is_dask(value) else _dense(check_unmasked(value, name))
    if array.ndim not in (1, 2) or array.shape[0] != n or 0 in array.shape:
        raise ValueError(f"{name} has shape {array.shape}, but {matrix_name} has {n} rows")
    tail, edges = array.shape[1:], np.cumsum([0, *sizes])
    if isinstance(array, np.ndarray):
        # Sent once, and not with every pass.
        return assemble(np.split(array, edges[1:-1]), sizes, tail, array.dtype, []).persist()
    if array.chunks[0] == sizes:
        return array
    own, keys = np.cumsum([0, *array.chunks[0]]), block_keys(array)
    tasks = []
    for start, stop in pairwise(edges):
        first = min(int(np.searchsorted(own, start, "right")), len(keys)) - 1
        used = range(first, max(int(np.searchsorted(own, stop)), first + 1))
        spans = [(max(start - own[k], 0), stop - own[k]) for k in used]
        tasks.append((partial(_stacked, spans), *(keys[k] for k in used)))
    return assemble(tasks, sizes, tail, array.dtype, [array])


def floating_dtype(array: DaskArray, name: str) -> np.dtype[Any]:
    """Return the dtype that the blocks have once they are floating-point numbers."""
    return as_floating(np.empty(0, array.dtype), name).dtype
