"""scikit-learn's folds, as Dask arrays that say how often each row is trained on or held out."""

import copy
import numbers
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils import check_random_state

from proxkit._core.arrays import Array
from proxkit._core.checks import check_unmasked
from proxkit._dask.block import Block
from proxkit._dask.layout import DaskArray, assemble, beside, block_keys
from proxkit._dask.passes import Passes

Folds = list[tuple[DaskArray, DaskArray]]


def fold_counts(X: DaskArray, y: DaskArray, cv: Any, groups: Any, classes: Array | None) -> Folds:
    """Return the same folds as in memory. A classifier's y holds indices into `classes`."""
    if cv is None or isinstance(cv, numbers.Integral):
        cv = (KFold if classes is None else StratifiedKFold)(5 if cv is None else cv)
    splitter = check_cv(cv)
    if groups is not None:
        return _on_one_worker(y, splitter, beside(groups, "groups", X, "X"), classes)
    if type(splitter) is KFold and not splitter.shuffle:
        return _in_order(y, splitter.n_splits, None)
    if type(splitter) is StratifiedKFold and not splitter.shuffle and classes is not None:
        return _in_order(y, splitter.n_splits, len(classes))
    return _on_one_worker(y, splitter, None, classes)


def _count_classes(block: Block, classes: int) -> list[tuple[int, Array, Array]]:
    present, firsts = np.unique(block.b, return_index=True)
    return [(block.start, np.bincount(block.b, minlength=classes), present[np.argsort(firsts)])]


def _in_order(y: DaskArray, count: int, classes: int | None) -> Folds:
    """Cut each class, or all the rows, into consecutive runs, knowing only counts by block."""
    sizes, n = y.chunks[0], len(y)
    if count > n:
        raise ValueError(f"cv asks for {count} folds, but there are only {n} rows")
    by_block, order = np.array(sizes)[:, None], [0]
    if classes is not None:
        _, counts, seen = zip(*Passes(None, y).total(_count_classes, classes=classes), strict=True)
        by_block = np.zeros((len(sizes), classes), np.int64)
        by_block[np.flatnonzero(sizes)] = counts
        order = list(dict.fromkeys(np.concatenate(seen).tolist()))
        if count > by_block.sum(axis=0).max():
            raise ValueError(f"cv asks for {count} folds, but no class has that many rows")
    # scikit-learn lines the classes up as they first appear, and deals the rows out in turn.
    totals, dealt = by_block.sum(axis=0), 0
    ends = np.zeros((len(totals), count), np.int64)
    for k in order:
        ends[k] = np.cumsum((totals[k] + (dealt - np.arange(count) - 1) % count) // count)
        dealt += totals[k]
    before = np.cumsum(by_block, axis=0) - by_block

    def part(fold: int, held_out: bool) -> DaskArray:
        runs = np.column_stack([ends[:, fold - 1] * (fold > 0), ends[:, fold]])
        pairs = zip(before, block_keys(y), strict=True)
        tasks = [(partial(_in_runs, runs - seen[:, None], held_out), key) for seen, key in pairs]
        return assemble(tasks, sizes, (), np.uint8, [y])

    return [(part(fold, False), part(fold, True)) for fold in range(count)]


def _in_runs(runs: Array, held_out: bool, y: Array) -> Array:
    """Mark the rows whose place among those of their class is within its run, or else the rest."""
    marks = np.full(len(y), not held_out, np.uint8)
    for k, (start, stop) in enumerate(np.maximum(runs, 0)):
        marks[slice(start, stop) if len(runs) == 1 else np.flatnonzero(y == k)[start:stop]] = (
            held_out
        )
    return marks


def _on_one_worker(y: DaskArray, splitter: Any, groups: DaskArray, classes: Array | None) -> Folds:
    """Run any splitter in a task that holds all of y, and hand its answer out to the blocks."""
    splitter, generator = _with_own_seed(splitter)
    columns = (None if part is None else part.to_delayed().ravel().tolist() for part in (y, groups))
    counts, used = dask.delayed(partial(_split, splitter, classes), nout=2)(*columns)
    sizes, edges = y.chunks[0], np.cumsum([0, *y.chunks[0]])
    pieces = [dask.delayed(np.copy)(counts[start:stop]) for start, stop in pairwise(edges)]
    shape, used, *pieces = dask.persist(counts.shape, used, *pieces)
    if generator is not None:
        generator.set_state(used.compute().get_state())

    def part(fold: int, side: int) -> DaskArray:
        tasks = [(partial(_column, fold, side), piece.key) for piece in pieces]
        return assemble(tasks, sizes, (), float, pieces)

    return [(part(fold, 0), part(fold, 1)) for fold in range(shape.compute()[1])]


def _with_own_seed(splitter: Any) -> tuple[Any, np.random.RandomState | None]:
    """Return a copy that always draws the same folds, as a task that is run again must.

    The generator that the original would have advanced comes second: its `random_state`, or for
    None NumPy's global one.
    """
    seed, own, generator = getattr(splitter, "random_state", 0), copy.deepcopy(splitter), None
    if isinstance(seed, np.random.RandomState):
        generator = seed
    elif seed is None and getattr(splitter, "shuffle", True):
        if type(splitter).__module__.startswith("sklearn."):
            generator = check_random_state(None)
            own.random_state = copy.deepcopy(generator)
        else:  # A user's own splitter may take only integers.
            own.random_state = int(check_random_state(None).randint(2**31 - 1))
    return own, generator


def _column(fold: int, side: int, counts: Array) -> Array:
    return counts[:, fold, side].astype(float)


def _split(splitter: Any, classes: Array | None, y: Any, groups: Any) -> tuple[Array, Any]:
    """Return the counts by row, fold and side, and the splitter's `random_state` afterwards."""
    splitter, y = copy.deepcopy(splitter), np.concatenate(y)
    options = {} if groups is None else {"groups": np.concatenate(check_unmasked(groups, "groups"))}
    n, labels = len(y), y if classes is None else classes[y]
    sides = []
    for fold in splitter.split(np.empty((n, 0)), labels, **options):
        for rows in fold:
            counts = np.bincount(np.arange(n)[rows], minlength=n)
            sides.append(counts.astype(np.min_scalar_type(counts.max())))
    by_row = np.array(sides).reshape(-1, 2, n).transpose(2, 0, 1)
    return by_row, getattr(splitter, "random_state", None)
