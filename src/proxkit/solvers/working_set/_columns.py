"""The model's Hessian acting on coordinates, as a Gram matrix or through the columns.

With a Gram matrix, `trial_gradient` follows every move. With columns, `pending` records the change
in the loss's slope, a task after another, and a coordinate's gradient is read from it when needed.
For the softmax, one more row of `pending` holds the mean change in each row's predictions.
"""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import add_multiple, copy, fill
from proxkit._core.native.kernels import in_precision_of, inlined, linked
from proxkit._core.native.team import fork_join, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._dense_columns import (
    dense_hessian_entry,
    merge_pending,
    read_dense_entries,
    record_dense_entries,
)
from proxkit.solvers.working_set._design import SPARSE
from proxkit.solvers.working_set._model import Model
from proxkit.solvers.working_set._sparse_columns import (
    read_sparse_entries,
    record_sparse_entries,
    sparse_hessian_entry,
)


@inlined
def is_worth_sharing(model: Model, cost: float) -> bool:
    """Say whether two cores should share a pass of this cost, each with its own `pending`."""
    exchanges = tuning.SWEEP_TURNS * tuning.EXCHANGE_COST * model.curvature.roots.size
    return model.can_share and cost > tuning.SHARED_SWEEP + exchanges


@linked
def read_gradient(model: Model, pending: Vector, first: int, out: Vector) -> None:
    """Read the quadratic's gradient at `trial`, for some entries from `first` on."""
    if model.uses_gram:
        copy(model.trial_gradient[first:], out, len(out))
    else:
        _read_pending(model, pending, first, out)
        add_multiple(1.0, model.trial_gradient[first:], out)


@linked
def _read_pending(model: Model, pending: Vector, first: int, out: Vector) -> None:
    if model.columns.storage == SPARSE:
        read_sparse_entries(model, model.columns.values, first, out)
    else:
        read_dense_entries(model, model.packed.lines, pending, first, out)


@linked
def record_moves(model: Model, pending: Vector, first: int, changes: Vector) -> None:
    """Let the gradient follow the changes of some entries from `first` on."""
    if model.uses_gram:
        _add_rows(model.gram, first, changes, model.trial_gradient[: model.size])
    elif model.columns.storage == SPARSE:
        record_sparse_entries(model, model.columns.values, first, changes)
    else:
        record_dense_entries(model, model.packed.lines, pending, first, changes)


@linked
def update_trial_gradient(model: Model) -> None:
    """Move what `pending` holds into `trial_gradient`, which is then the gradient at `trial`."""
    if not model.uses_gram:
        _flush_pending(model, model.work[0][: model.size])
        add_multiple(1.0, model.work[0], model.trial_gradient[: model.size])


@linked
def hessian_product(model: Model, v: Vector, out: Vector) -> None:
    """Set out = Hv. `trial_gradient` must be up to date."""
    size = model.size
    model.spent += model.sweep_cost
    if model.uses_gram:
        fill(out[:size], 0.0)
        _add_rows(model.gram, 0, v[:size], out[:size])
        return
    if is_worth_sharing(model, model.sweep_cost):
        fork_join(model.team, 2, _record_share, model, v[:size])
        merge_pending(model, model.packed.lines)
    else:
        record_moves(model, model.pending, 0, v[:size])
    _flush_pending(model, out[:size])


@linked
def _record_share(part: int, parts: int, model: Model, changes: Vector) -> None:
    start, stop = share_of(len(changes), part, parts)
    fill(model.own_pending[part], 0.0)
    record_moves(model, model.own_pending[part], start, changes[start:stop])


@linked
def _flush_pending(model: Model, out: Vector) -> None:
    """Read what `pending` adds to each entry of the gradient, and set it to zero."""
    parts = 2 if is_worth_sharing(model, model.sweep_cost) else 1
    fork_join(model.team, parts, _read_share, model, out)
    fill(model.pending, 0.0)


@linked
def _read_share(part: int, parts: int, model: Model, out: Vector) -> None:
    start, stop = share_of(len(out), part, parts)
    _read_pending(model, model.pending, start, out[start:stop])


@linked
def _add_rows(gram: Array, first: int, factors: Vector, out: Vector) -> None:
    for i in range(len(factors)):
        if factors[i] != 0:
            add_multiple(factors[i], gram[first + i], out)


@linked
def load_row_curvature(model: Model, lines: Array) -> None:
    """Copy the rows' curvature in the columns' precision; for the softmax, its shares follow."""
    (tasks, n), stride = model.curvature.roots.shape, model.stride
    curvature, diagonal = in_precision_of(lines, model.row_curvature), model.curvature.diagonal
    model.curvature_stride = 0 if model.curvature.loss.is_quadratic else stride
    for task in range(tasks if model.curvature_stride else 1):
        copy(diagonal[task], curvature[task * stride :], n)
    for i in range(n if model.is_softmax else 0):
        mass = 0.0
        for task in range(tasks):
            mass += diagonal[task, i]
        for task in range(tasks):
            curvature[(tasks + task) * stride + i] = diagonal[task, i] / mass if mass > 0 else 0.0


@linked
def product_of(model: Model, e: int, f: int) -> float:
    """Return H[e, f], for two entries of one task."""
    if model.uses_gram:
        return _gram_entry(model.gram, e, f)
    if model.columns.storage != SPARSE:
        return dense_hessian_entry(model, model.packed.lines, e, f)
    design, root = model.columns, model.curvature.roots[model.tasks[e]]
    return sparse_hessian_entry(design, design.values, root, model.features[e], model.features[f])


@linked
def _gram_entry(gram: Array, e: int, f: int) -> float:
    return float(gram[e, f])
