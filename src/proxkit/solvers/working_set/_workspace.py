"""The working set and its Hessian, which outlive a round and, along a path, a solve."""

import math

import numpy as np

from proxkit._core.arrays import Array, Shape
from proxkit._core.loss import Point
from proxkit._core.result import Status
from proxkit.solvers._base import Breakdown
from proxkit.solvers.working_set._blocks import Blocks
from proxkit.solvers.working_set._design import Accuracy, Selection, sample_size
from proxkit.solvers.working_set._hessian import SPARSE_ENTRY, Gram, Hessian
from proxkit.solvers.working_set._source import Source

_MIN_ROOM = 60
# What it costs to set up sweeps and extrapolate them, however small they are.
_SETUP = 5e5
# The largest Gram matrix: 288 MB.
_MAX_GRAM = 6000
# Below this many operations, double precision costs nothing worth saving.
_CHEAP_GRAM = 2e7
# Single precision is off by about this much, which a ridge keeps from making H indefinite.
_SINGLE_RIDGE = 1e-6


class Workspace:
    """`blocks` lists the working set, and `entries` its places in the flattened x.

    The Hessian has the intercepts first, as `offsets` free entries, and then `entries`.
    """

    def __init__(self, source: Source, shape: Shape, quadratic: bool) -> None:
        self.source, self._quadratic = source, quadratic
        self.tasks = math.prod(shape[1:])
        self.offsets = self.tasks * source.has_intercept
        self.blocks = self.entries = np.empty(0, np.intp)
        # On a cluster, a quadratic loss's exact matrix saves passes that cost more than it does.
        may_approximate = not source.is_sparse and (source.is_local or not quadratic)
        self.accuracy = Accuracy.SINGLE if may_approximate else Accuracy.DOUBLE
        self.sampled_rounds, self.is_descending = 0, False
        self.needs_gram = False
        self.used = Accuracy.DOUBLE
        self._size = math.prod(shape)
        self.is_tall = may_approximate and source.n > 4 * sample_size(shape[0])
        self._centres = np.full(shape[0], np.nan)
        self._gram: Gram | None = None
        # Far beyond its rank, a Gram matrix is dearer than the columns and no more use.
        self._max_gram = min(_MAX_GRAM, max(1500, 4 * source.n * self.tasks))
        self.copies: Array | None = None

    def update(self, layout: Blocks, wanted: Array) -> None:
        """Make sure that the blocks which the mask `wanted` marks are in the working set."""
        kept = wanted[self.blocks]
        gram = self._gram if self._quadratic else None
        count = int(np.count_nonzero(wanted))
        if self.used is Accuracy.SAMPLED and not self._samples(count * self._size // layout.count):
            gram, self.sampled_rounds = None, 0
        # Entries whose products are known are nearly free to keep, and often come back.
        if gram is None or len(kept) > 2 * count + 200:
            if gram is not None:
                by_entry = kept if layout.labels is None else kept.repeat(layout.sizes[self.blocks])
                gram.keep(np.concatenate([np.ones(self.offsets, bool), by_entry]))
            self.blocks = self.blocks[kept]
        self._gram = gram
        fresh = wanted.copy()
        fresh[self.blocks] = False
        self.blocks = np.concatenate([self.blocks, np.flatnonzero(fresh)])
        self.entries = layout.entries(self.blocks)

    def padded(self, flat: Array) -> Array:
        """Return the working entries of a flattened array, after a zero for each intercept."""
        return np.concatenate([np.zeros(self.offsets), flat[self.entries]])

    def magnitudes(self, x: Array) -> Array:
        """Return `padded` x, with each intercept as large as the columns' centres can make it."""
        padded = self.padded(x)
        if self.offsets:
            centres = self._centres[self.entries // self.tasks]
            padded[: self.offsets] = np.abs(centres) @ np.abs(padded[self.offsets :])
        return padded

    def find_copies(self, signed: bool) -> Array:
        """List in `copies` the columns that repeat an earlier one, or its negative."""
        prints = self.source.fingerprints()
        self.copies = np.empty(0, np.intp)
        if prints is not None:
            firsts = np.unique(prints if signed else np.abs(prints), return_index=True)[1]
            self.copies = np.setdiff1d(np.arange(len(prints)), firsts, assume_unique=True)
        return self.copies

    def sharpen(self) -> None:
        """Form Hessians more accurately from now on, since progress is poor."""
        if self.used is Accuracy.SINGLE:
            self.accuracy, self._gram = Accuracy.DOUBLE, None
        self.sampled_rounds = 0

    def hessian(self, point: Point, damping: float, sweeps: float) -> Hessian:
        chosen = self._selection()
        while True:
            if self._gram_pays(chosen.features, sweeps):
                hessian: Hessian = self._grown_gram(point, damping, chosen)
            else:
                self._gram, self.used = None, self.accuracy
                hessian = self.source.columns(point, damping, chosen, self.used)
            diagonal = hessian.diagonal
            largest, smallest = diagonal.max(), diagonal.min(initial=1, where=diagonal > 0)
            if self.used is Accuracy.DOUBLE or (min(smallest, largest) > 1e-20 and largest < 1e20):
                break
            self.accuracy, self.sampled_rounds, self._gram = Accuracy.DOUBLE, 0, None
        if not math.isfinite(largest):
            raise Breakdown(Status.DIVERGED, "the curvature overflows; rescale the columns")
        return hessian

    def least_room(self) -> int:
        """Return how many entries may always join in a round: about a pass's worth of work."""
        source = self.source
        if self.is_tall or not source.is_local:
            return 1000
        if source.is_sparse:
            # The strongest columns may be much fuller than most, so judge by those seen so far.
            seen, p = self.entries // self.tasks, len(self._centres)
            share = source.stored_in_all / (8 * source.stored(seen) + 1) if len(seen) else 0
            return max(_MIN_ROOM, min(int(share * len(seen)), p // 20)) * self.tasks
        features = min(3 * math.sqrt(self._size / self.tasks), source.n / 3)
        return max(_MIN_ROOM, int(features)) * self.tasks

    def takes_all(self, size: int, solves: int = 1) -> bool:
        """Say whether the Gram matrix of every entry costs less than finding a working set."""
        source = self.source
        if not source.is_local:
            return size <= 300
        if source.is_sparse:
            return size <= 100
        return size <= (200 if solves < 10 else 600) and (source.n * size**2 < 1e7 or solves >= 10)

    def exact_gram(self, point: Point) -> Gram | None:
        """Return a quadratic loss's Gram matrix in double precision, if it is worth having."""
        stored, m = self.source.stored(self.entries), len(self.entries)
        if m > self._max_gram or (m > 1000 and m * m > 12 * stored):
            return None
        self.accuracy = Accuracy.DOUBLE
        gram = self._grown_gram(point, 0.0, self._selection())
        return gram if np.isfinite(gram.diagonal).all() else None

    def _selection(self) -> Selection:
        features, tasks = np.divmod(self.entries, self.tasks)
        if not self.offsets:
            return Selection(features, tasks, np.zeros(len(features)))
        unknown = features[np.isnan(self._centres[features])]
        if len(unknown):
            unknown = np.unique(unknown) if self.tasks > 1 else unknown
            self._centres[unknown] = self.source.centres(unknown)
        return Selection(
            np.concatenate([np.full(self.offsets, -1), features]),
            np.concatenate([np.arange(self.offsets), tasks]),
            np.concatenate([np.zeros(self.offsets), self._centres[features]]),
        )

    def gram_cost(self, features: Array) -> float:
        """Return the cost of bringing the Gram matrix up to date, in `sweep_cost`'s units."""
        m, n = len(features), self.source.n
        if m > self._max_gram:
            return math.inf
        unknown = m * m - (self._gram.size**2 if self._gram else 0)
        if self.source.is_sparse:
            stored = self.source.stored(features)
            return stored * (3 * stored / n * unknown / m**2 + 20) + 4 * unknown
        return unknown * (n / 60 + 4)

    def _gram_pays(self, features: Array, sweeps: float) -> bool:
        """Compare a round on the Gram matrix with one on the columns."""
        m, source = len(features), self.source
        is_settled = self.needs_gram or (self.is_tall and self.tasks == 1)
        if not source.is_local or (is_settled and m <= self._max_gram):
            return True
        sweep = source.stored(features) * (SPARSE_ENTRY if source.is_sparse else 1) + 50 * m
        # A quadratic loss's matrix also serves later rounds.
        build = self.gram_cost(features) * (0.7 if self._quadratic else 1)
        return build + sweeps * 0.6 * m * m <= sweeps * sweep + _SETUP

    def samples_on_the_way_down(self) -> bool:
        return self._quadratic and self._samples(self._size)

    def _samples(self, m: int) -> bool:
        """Say whether the exact Gram matrix would cost more than the extra rounds of a sample."""
        is_dear = self.is_descending or m * (m / 230 + 0.4) > 0.6 * self._size
        return self.sampled_rounds > 0 and self.is_tall and is_dear

    def _grown_gram(self, point: Point, damping: float, chosen: Selection) -> Gram:
        m, n = len(chosen.features), self.source.n
        accuracy = Accuracy.DOUBLE if n * m * m < _CHEAP_GRAM else self.accuracy
        if self._samples(m):
            self.sampled_rounds -= 1
            accuracy = Accuracy.SAMPLED
        if self._gram is None or accuracy is not self.used:
            self._gram = Gram(accuracy.dtype)
        gram, self.used = self._gram, accuracy
        if fresh := m - gram.size:
            rows = self.source.gram(point, damping, chosen, fresh, accuracy)
            if accuracy is not Accuracy.DOUBLE:
                rows[np.arange(fresh), np.arange(m - fresh, m)] *= 1 + _SINGLE_RIDGE
            room = min(max(3 * m // 2, 256), self.offsets + self._size)
            gram.extend(rows, room if self._quadratic else m)
        return gram
