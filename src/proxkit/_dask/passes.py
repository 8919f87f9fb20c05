"""A pass over the data: one task for each block of rows, and a tree that adds their results."""

import copy
from collections.abc import Callable, Collection
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from proxkit._core.blas_threads import single_threaded_blas
from proxkit._dask.block import Block, as_matrix
from proxkit._dask.layout import DaskArray, call, unique_name
from proxkit._dask.sums import combine

# How many results one task of the tree adds.
_FAN_IN = 8


class Passes:
    """Runs passes over arrays of one layout, on whatever scheduler Dask is set to use.

    Workers keep nothing from one pass to the next, so a lost one costs only its blocks.
    """

    def __init__(
        self,
        X: DaskArray | None,
        b: DaskArray = None,
        weights: DaskArray = None,
        name: str = "X",
        offset: DaskArray = None,
    ) -> None:
        # Persisted blocks live only as long as their array does.
        self._name, self._arrays = name, (X, b, weights, offset)
        sizes = (b if X is None else X).chunks[0]
        self._graph: dict[Any, Any] = {}
        keys: list[list[Any]] = []
        for array in (X, b, weights, offset):
            # Optimised once, and not for every pass.
            blocks = [] if array is None else array.to_delayed().ravel().tolist()
            self._graph.update(blocks[0].dask if blocks else {})
            keys.append([block.key for block in blocks] or [None] * len(sizes))
        starts = np.cumsum([0, *sizes[:-1]]).tolist()
        self._blocks = [block for block in zip(starts, sizes, *keys, strict=True) if block[1]]

    def only(self, starts: Collection[int]) -> "Passes":
        """Return the passes that read just the blocks which begin at these rows."""
        other, wanted = copy.copy(self), set(starts)
        other._blocks = [block for block in self._blocks if block[0] in wanted]
        return other

    def total(self, task: Callable[..., Any], **arguments: Any) -> Any:
        """Return the sum of ``task(block, **arguments)``, which is added in a fixed order."""
        # A key of its own sends the arguments once to each worker, and not with each task.
        job, name = unique_name("arguments"), unique_name("block")
        graph = {**self._graph, job: partial(task, **arguments)}
        keys_to_add = [(name, index) for index in range(len(self._blocks))]
        for key, (start, size, *inputs) in zip(keys_to_add, self._blocks, strict=True):
            graph[key] = call(key, partial(_run, self._name, start, size), job, *inputs)
        while len(keys_to_add) > 1:
            name = unique_name("sum")
            groups = [
                keys_to_add[first : first + _FAN_IN]
                for first in range(0, len(keys_to_add), _FAN_IN)
            ]
            keys_to_add = [(name, index) for index in range(len(groups))]
            for key, group in zip(keys_to_add, groups, strict=True):
                graph[key] = call(key, combine, *group)
        # The local scheduler already runs a block on each core.
        with single_threaded_blas() if len(self._blocks) > 1 else nullcontext():
            return Delayed(keys_to_add[0], graph).compute()


def _run(name: str, start: int, size: int, job: Callable[[Block], Any], X: Any, *rest: Any) -> Any:
    b, weights, offset = (part.toarray() if hasattr(part, "toarray") else part for part in rest)
    for part in (X, b, weights, offset):
        if part is not None and part.shape[0] != size:
            raise ValueError(
                f"the Dask block at row {start} has {part.shape[0]} rows, but its array's chunks "
                f"say {size}"
            )
    # Trial steps may overflow; the solver deals with what comes of it.
    with np.errstate(all="ignore"):
        return job(Block(start, None if X is None else as_matrix(X, name), b, weights, offset))
