"""The model's Hessian acting through packed dense columns; see `_columns.py`."""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.kernels import as_table, hot, in_precision_of, inlined, linked, looping
from proxkit._core.native.lanes import lane_count, load, prefetch, store, sum_of, zeros
from proxkit.solvers.working_set._model import Model


@inlined
def slot_of(model: Model, e: int) -> int:
    return int(model.packed.slots[model.features[e]])


@inlined
def _ahead(model: Model, lines: Array, e: int) -> Array:
    column: Array = lines[slot_of(model, min(e, model.size - 1))]
    return column


@looping
def dense_product(model: Model, column: Array, pending: Vector, task: int) -> float:
    """Return what `pending` adds to one entry of the gradient, in its column's units."""
    n, width = len(column), lane_count(column)
    own, even, odd = in_precision_of(column, pending)[task * n :], zeros(column), zeros(column)
    for i in range(0, n, 2 * width):
        even += load(column, i) * load(own, i)
        odd += load(column, i + width) * load(own, i + width)
    if model.is_softmax:
        curvature = in_precision_of(column, model.row_curvature)[task * n :]
        mean = in_precision_of(column, pending)[model.penalty.tasks * n :]
        for i in range(0, n, width):
            odd = odd - load(column, i) * load(curvature, i) * load(mean, i)
    return float(sum_of(even + odd))


@looping
def record_dense(
    model: Model, column: Array, pending: Vector, task: int, change: float, upcoming: Array
) -> None:
    """Let `pending` follow a multiple of one column, and meanwhile fetch the `upcoming` one."""
    n, width = len(column), lane_count(column)
    own = in_precision_of(column, pending)[task * n :]
    curvature = in_precision_of(column, model.row_curvature)[task * model.curvature_stride :]
    for i in range(0, n, width):
        store(own, i, load(own, i) + change * load(column, i) * load(curvature, i))
        prefetch(upcoming, i)
    if model.is_softmax:
        mean = own[(model.penalty.tasks - task) * n :]
        share = curvature[model.penalty.tasks * n :]
        for i in range(0, n, width):
            store(mean, i, load(mean, i) + change * load(column, i) * load(share, i))


@linked
def read_dense_entries(
    model: Model, lines: Array, pending: Vector, first: int, out: Vector
) -> None:
    n, tasks, units = lines.shape[1], model.tasks[first:], model.packed.units
    if model.is_softmax:
        for a in range(len(out)):
            slot = slot_of(model, first + a)
            out[a] = units[slot] * dense_product(model, lines[slot], pending, tasks[a])
        return
    rows, last = as_table(in_precision_of(lines, pending), model.penalty.tasks, n), len(out) - 1
    # Four entries at a time keep more loads and sums in flight. The last may be repeated.
    for a in range(0, len(out), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        ja, jb = slot_of(model, first + a), slot_of(model, first + b)
        jc, jd = slot_of(model, first + c), slot_of(model, first + d)
        xa, xb, xc, xd = lines[ja], lines[jb], lines[jc], lines[jd]
        ua, ub, uc, ud = rows[tasks[a]], rows[tasks[b]], rows[tasks[c]], rows[tasks[d]]
        ta = tb = tc = td = zeros(lines)
        if ja == jb == jc == jd:
            for i in range(0, n, lane_count(lines)):
                x = load(xa, i)
                ta, tb = ta + x * load(ua, i), tb + x * load(ub, i)
                tc, td = tc + x * load(uc, i), td + x * load(ud, i)
        else:
            for i in range(0, n, lane_count(lines)):
                ta, tb = ta + load(xa, i) * load(ua, i), tb + load(xb, i) * load(ub, i)
                tc, td = tc + load(xc, i) * load(uc, i), td + load(xd, i) * load(ud, i)
        out[d], out[c] = units[jd] * sum_of(td), units[jc] * sum_of(tc)
        out[b], out[a] = units[jb] * sum_of(tb), units[ja] * sum_of(ta)


@linked
def record_dense_entries(
    model: Model, lines: Array, pending: Vector, first: int, changes: Vector
) -> None:
    if model.is_softmax or (model.penalty.tasks > 1 and model.curvature_stride):
        for a in range(len(changes)):
            if changes[a] != 0:
                slot = slot_of(model, first + a)
                column, change = lines[slot], changes[a] * model.packed.units[slot]
                record_dense(model, column, pending, model.tasks[first + a], change, column)
    elif model.penalty.tasks > 1:
        _record_tasks(model, lines, pending, first, changes)
    else:
        record_features(model, lines, pending, first, changes, first)


@linked
def _record_tasks(model: Model, lines: Array, pending: Vector, first: int, changes: Vector) -> None:
    """Two neighbouring tasks of one feature share the loads of its column and of the curvature."""
    n, a, curvature = lines.shape[1], 0, in_precision_of(lines, model.row_curvature)
    rows = as_table(in_precision_of(lines, pending), model.penalty.tasks, n)
    features, tasks = model.features[first:], model.tasks[first:]
    while a < len(changes):
        b = a + 1 if a + 1 < len(changes) and features[a + 1] == features[a] else a
        slot = slot_of(model, first + a)
        wa, wb = changes[a] * model.packed.units[slot], changes[b] * model.packed.units[slot]
        column, ua, ub, a = lines[slot], rows[tasks[a]], rows[tasks[b]], b + 1
        for i in range(0, n if wa != 0 or wb != 0 else 0, lane_count(lines)):
            bent, old = load(column, i) * load(curvature, i), load(ub, i)
            store(ua, i, load(ua, i) + wa * bent)
            store(ub, i, old + wb * bent)


@linked
def record_features(
    model: Model, lines: Array, pending: Vector, first: int, changes: Vector, upcoming: int
) -> None:
    """Record the changes in one task, and meanwhile fetch as many columns from `upcoming` on.

    Four columns at a time spare traffic on `pending`. The last may be repeated, with weight zero.
    """
    own = in_precision_of(lines, pending)
    curvature = in_precision_of(lines, model.row_curvature)
    units, last = model.packed.units, len(changes) - 1
    for a in range(0, len(changes), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        ja, jb = slot_of(model, first + a), slot_of(model, first + b)
        jc, jd = slot_of(model, first + c), slot_of(model, first + d)
        wa, wb = changes[a] * units[ja], changes[b] * units[jb] * (b > a)
        wc, wd = changes[c] * units[jc] * (c > b), changes[d] * units[jd] * (d > c)
        if wa == wb == wc == wd == 0:
            continue
        xa, xb, xc, xd = lines[ja], lines[jb], lines[jc], lines[jd]
        ya, yb = _ahead(model, lines, upcoming + a), _ahead(model, lines, upcoming + b)
        yc, yd = _ahead(model, lines, upcoming + c), _ahead(model, lines, upcoming + d)
        for i in range(0, len(own), lane_count(lines)):
            prefetch(ya, i)
            prefetch(yb, i)
            prefetch(yc, i)
            prefetch(yd, i)
            mix = wa * load(xa, i) + wb * load(xb, i) + wc * load(xc, i) + wd * load(xd, i)
            store(own, i, load(own, i) + load(curvature, i) * mix)


@linked
def dense_hessian_entry(model: Model, lines: Array, e: int, f: int) -> float:
    """Return H[e, f], for two entries of one task."""
    n, width, units = lines.shape[1], lane_count(lines), model.packed.units
    j, k, even, odd = slot_of(model, e), slot_of(model, f), zeros(lines), zeros(lines)
    first, second = lines[j], lines[k]
    start = model.tasks[e] * model.curvature_stride
    curvature = in_precision_of(lines, model.row_curvature)[start:]
    if model.is_softmax:
        share = curvature[model.penalty.tasks * n :]
        for i in range(0, n, width):
            even += load(first, i) * load(second, i) * load(curvature, i) * (1 - load(share, i))
    else:
        for i in range(0, n, 2 * width):
            even += load(first, i) * load(second, i) * load(curvature, i)
            odd += load(first, i + width) * load(second, i + width) * load(curvature, i + width)
    return float(units[j] * sum_of(even + odd) * units[k])


@hot
def merge_pending(model: Model, lines: Array) -> float:
    """Add both cores' changes to `pending`, and return the product of their moves under H."""
    stride, product = model.stride, in_precision_of(lines, 0)
    for task in range(model.penalty.tasks):
        pending = in_precision_of(lines, model.pending)[task * stride :]
        first = in_precision_of(lines, model.own_pending[0])[task * stride :]
        second = in_precision_of(lines, model.own_pending[1])[task * stride :]
        curvature = in_precision_of(lines, model.row_curvature)[task * model.curvature_stride :]
        for i in range(stride):
            one, other = first[i] - pending[i], second[i] - pending[i]
            pending[i] = first[i] + other
            product += one / curvature[i] * other if curvature[i] > 0 else in_precision_of(lines, 0)
    return float(product)
