"""Where Hessians come from: all that the solver asks of the data besides gradients."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, singledispatch

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.loss import Point
from proxkit._core.operator import adjoint_product
from proxkit.losses._linear_form import InMemoryForm, LinearPoint
from proxkit.losses._rows import RowLoss
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers.working_set._design import Accuracy, Design, Selection, design_of
from proxkit.solvers.working_set._hessian import Columns


class Source(ABC):
    """The second derivatives of a loss ℓ(Ax + c) at a point, on chosen entries."""

    n: int
    has_intercept: bool

    is_sparse = False

    stored_in_all = 0
    """How many entries a local source holds."""

    is_local = False
    """Whether the rows are in memory. If not, only `gram` is used, and passes are dear."""

    @abstractmethod
    def centres(self, features: Array) -> Array:
        """Return a value near each column's mean; see `Selection`."""

    @abstractmethod
    def gram(
        self, point: Point, damping: float, chosen: Selection, fresh: int, accuracy: Accuracy
    ) -> Array:
        """Return the last `fresh` rows of the Hessian; see `Weights` for `damping`."""

    def fingerprints(self) -> Array | None:
        """Return a number for each column that only its copies share, if a pass is cheap."""
        return None

    def stored(self, features: Array) -> float:
        """Return how many entries the columns hold."""
        return self.n * len(features)

    def columns(
        self, point: Point, damping: float, chosen: Selection, accuracy: Accuracy
    ) -> Columns:
        """Return the Hessian as a copy of the columns, which only a local source can."""
        raise NotImplementedError


class Weights:
    """The loss's curvature in the predictions, with a row for each task or one for all.

    No row's curvature is taken below `damping` times that of the parabola through the loss's
    value and slope, so that flat stretches, such as Huber's tails, give a step of finite length.
    """

    def __init__(
        self, rows: RowLoss, z: Array, damping: float, known: LinearPoint | None = None
    ) -> None:
        n = len(z)
        self.coupling = None
        if rows.quadratic:
            self.curvature = np.ones((1, n)) if rows.weights is None else rows.weights.reshape(1, n)
            return
        slope, curvature = known.slope() if known else rows.derivative(z), rows.curvature(z)
        weights = 1.0 if rows.weights is None else rows.weights
        height = (known.value if known else rows.value(z)) - rows.lower_bound
        secant = (slope * slope / np.where(weights, weights, 1)).sum() / (2 * height or math.inf)
        floor = damping * secant * weights if 0 < secant < math.inf else 0
        self.curvature = np.ascontiguousarray(np.maximum(curvature, floor).reshape(n, -1).T)
        if (coupling := rows.coupling(z)) is not None:
            self.coupling = np.ascontiguousarray(coupling.T)


def gram_of(
    design: Design, weights: Weights, chosen: Selection, fresh: int, accuracy: Accuracy
) -> Array:
    """Return the last `fresh` rows of the Hessian for one block of rows."""
    shared = len(weights.curvature) == 1
    scaled = chosen._replace(tasks=np.zeros_like(chosen.tasks)) if shared else chosen
    products = design.gram(scaled, fresh, np.sqrt(weights.curvature), accuracy)
    if not chosen.tasks.any():
        return products
    across = (
        0 if weights.coupling is None else -design.gram(chosen, fresh, weights.coupling, accuracy)
    )
    return np.where(chosen.tasks[-fresh:, None] == chosen.tasks, products, across)


class LocalSource(Source):
    is_local = True

    def __init__(self, form: InMemoryForm) -> None:
        assert isinstance(form.A, StoredMatrix)
        self._rows, self._matrix, self._design = form.row_loss, form.A, design_of(form.A)
        self.n, self.is_sparse = self._design.n, self._design.is_sparse
        self.has_intercept, self.stored_in_all = form.has_intercept, form.A.array.size

    def centres(self, features: Array) -> Array:
        return self._design.centres(features)

    def stored(self, features: Array) -> float:
        return self._design.stored(features)

    def fingerprints(self) -> Array:
        return adjoint_product(self._matrix, np.random.default_rng(0).standard_normal(self.n))

    def _weights(self, point: Point, damping: float) -> Weights:
        assert isinstance(point, LinearPoint)
        return Weights(self._rows, point.prediction, damping, point)

    def gram(
        self, point: Point, damping: float, chosen: Selection, fresh: int, accuracy: Accuracy
    ) -> Array:
        return gram_of(self._design, self._weights(point, damping), chosen, fresh, accuracy)

    def columns(
        self, point: Point, damping: float, chosen: Selection, accuracy: Accuracy
    ) -> Columns:
        weights, n = self._weights(point, damping), self.n
        shared = len(weights.curvature) == 1
        roots = np.sqrt(weights.curvature) if shared else np.ones((1, n))
        # Tasks share one copy of a feature's column.
        features, firsts, owner = np.unique(chosen.features, return_index=True, return_inverse=True)
        distinct = Selection(features, np.zeros_like(features), chosen.centres[firsts])
        values, rows, starts, stops, squares = self._design.copy(
            distinct, roots, accuracy, self._rows.quadratic
        )
        curvature = coupling = np.empty((0, 0), values.dtype)
        diagonal = squares[owner]
        if not shared:
            curvature = weights.curvature.astype(values.dtype)
            if weights.coupling is not None:
                coupling = weights.coupling.astype(values.dtype)
            if len(rows):
                layout = (values[: stops[-1]] ** 2, rows[: stops[-1]], np.append(0, stops))
                squared = scipy.sparse.csr_array(layout, shape=(len(features), n))
            else:
                squared = values[: stops[-1]].reshape(-1, n) ** 2
            diagonal = (squared @ curvature.T)[owner, chosen.tasks].astype(np.float64)
        store = (
            values,
            rows,
            starts[owner],
            stops[owner],
            chosen.tasks * n,
            curvature,
            coupling,
        )
        return Columns(store, (math.prod(self._rows.shape[1:]), n), diagonal)


@singledispatch
def source_of(form: object) -> Callable[[], Source] | None:
    """Return what builds the source for a loss of this form. Other storage registers its own."""
    if isinstance(form, InMemoryForm) and isinstance(form.A, StoredMatrix):
        return partial(LocalSource, form)
    return None
