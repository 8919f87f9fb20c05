"""The model's Hessian acting through sparse columns; see `_columns.py`."""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.kernels import inlined, linked, looping
from proxkit._core.native.lanes import DOUBLES, prefetch
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._design import Design, sparse_dot
from proxkit.solvers.working_set._model import Model


@inlined
def fetch_ahead(model: Model, values: Array, entries: Array) -> None:
    """Short columns lie scattered in memory, and waiting for one takes longer than using it."""
    design, last = model.columns, len(entries) - 1
    later = model.features[entries[min(2 * tuning.FETCHED_AHEAD, last)]]
    prefetch(design.starts, later)
    prefetch(design.centres, later)
    start = design.starts[model.features[entries[min(tuning.FETCHED_AHEAD, last)]]]
    for k in range(start, start + 4 * DOUBLES, 2 * DOUBLES):
        prefetch(design.rows, k)
        prefetch(values, k)
        prefetch(values, k + DOUBLES)


@looping
def sparse_product(model: Model, values: Array, e: int) -> float:
    """Return what `pending` adds to one entry of the gradient."""
    design, j, product = model.columns, model.features[e], 0.0
    own = model.pending[model.tasks[e] * design.n :]
    curvature = model.row_curvature[model.tasks[e] * design.n :]
    mean = model.pending[model.penalty.tasks * design.n :]
    if j == design.p:
        for i in range(design.n):
            product += own[i] - curvature[i] * mean[i] if model.is_softmax else own[i]
        return product
    for k in range(design.starts[j], design.starts[j + 1] if model.is_softmax else 0):
        row = design.rows[k]
        product -= (values[k] - design.centres[j]) * curvature[row] * mean[row]
    return product + sparse_dot(design, values, j, own)


@looping
def record_sparse(model: Model, values: Array, e: int, change: float) -> None:
    design, j, shift = model.columns, model.features[e], model.penalty.tasks * model.columns.n
    own = model.pending[model.tasks[e] * design.n :]
    curvature = model.row_curvature[model.tasks[e] * model.curvature_stride :]
    for _ in range(1 + model.is_softmax):
        if j == design.p:
            for i in range(design.n):
                own[i] += change * curvature[i]
        else:
            column, centre = values[design.starts[j] : design.starts[j + 1]], design.centres[j]
            rows = design.rows[design.starts[j] :]
            for k in range(len(column)):
                own[rows[k]] += change * (column[k] - centre) * curvature[rows[k]]
        own, curvature = model.pending[shift:], curvature[shift:]


@linked
def read_sparse_entries(model: Model, values: Array, first: int, out: Vector) -> None:
    for a in range(len(out)):
        out[a] = sparse_product(model, values, first + a)


@linked
def record_sparse_entries(model: Model, values: Array, first: int, changes: Vector) -> None:
    for a in range(len(changes)):
        if changes[a] != 0:
            record_sparse(model, values, first + a, changes[a])


@linked
def sparse_hessian_entry(design: Design, values: Array, root: Array, j: int, k: int) -> float:
    rows, product = design.rows, 0.0
    if j == design.p:
        for i in range(len(root)):
            product += root[i] * root[i]
        return product
    if j == k:
        for own in range(design.starts[j], design.starts[j + 1]):
            scaled = root[rows[own]] * (values[own] - design.centres[j])
            product += scaled * scaled
        return product
    other, end = design.starts[k], design.starts[k + 1]
    for own in range(design.starts[j], design.starts[j + 1]):
        while other < end and rows[other] < rows[own]:
            other += 1
        if other < end and rows[other] == rows[own]:
            pair = (values[own] - design.centres[j]) * (values[other] - design.centres[k])
            product += root[rows[own]] ** 2 * pair
    return product
