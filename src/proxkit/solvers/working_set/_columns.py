"""The model's Hessian acting on coordinates, as a Gram matrix or through the columns.

With a Gram matrix, `slope` follows every move. With columns, `state` records the change in the
loss's slope, a task after another, and a coordinate's gradient is read from it when it is needed.
For the softmax, one more row of `state` holds the mean change in each row's predictions.
"""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Vector
from proxkit._core.native.dense import add_multiple, copy, fill
from proxkit._core.native.kernels import flat, hot, in_precision_of, inlined, linked, looping
from proxkit._core.native.team import fork_join, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._curvature import apply_curvature
from proxkit.solvers.working_set._design import SPARSE, Design, combine, correlate, sparse_dot
from proxkit.solvers.working_set._model import Model


@linked
def read_gradient(model: Model, first: int, out: Vector) -> None:
    """Read the quadratic's gradient at `trial`, for some entries from `first` on."""
    if model.uses_gram:
        copy(model.slope[first:], out, len(out))
    elif model.columns.storage == SPARSE:
        _read_sparse_entries(model, model.columns.values, first, out)
    else:
        _read_in_parts(model, first, out)


@linked
def record_moves(model: Model, first: int, changes: Vector) -> None:
    """Let the gradient follow the changes of some entries from `first` on."""
    if model.uses_gram:
        _add_rows(model.gram, first, changes, model.slope[: model.size])
    elif model.columns.storage == SPARSE:
        _record_sparse_entries(model, model.columns.values, first, changes)
    else:
        parts = _parts(model, len(changes))
        fork_join(
            model.team, parts, _record_dense_entries, model, model.columns.lines, first, changes
        )


@linked
def update_slope(model: Model) -> None:
    """Move what `state` holds into `slope`, which is then the gradient at `trial`."""
    if not model.uses_gram:
        read_gradient(model, 0, model.slope[: model.size])
        fill(model.state, 0.0)


@linked
def hessian_product(model: Model, v: Vector, out: Vector) -> None:
    """Set out = Hv, on all the cores if it goes through the columns."""
    size = model.size
    model.spent += model.sweep_cost / 2
    if model.uses_gram:
        fill(out[:size], 0.0)
        _add_rows(model.gram, 0, v[:size], out[:size])
        return
    features, image, curvature = model.features[:size], model.image, model.curvature
    fill(flat(image), 0.0)
    combine(model.columns, features, model.tasks, v[:size], image)
    apply_curvature(curvature.diagonal, model.is_softmax, image)
    correlate(model.columns, features, model.tasks, image, out)


@linked
def _add_rows(gram: Array, first: int, factors: Vector, out: Vector) -> None:
    for i in range(len(factors)):
        if factors[i] != 0:
            add_multiple(factors[i], gram[first + i], out)


@looping
def dense_product(model: Model, lines: Array, e: int) -> float:
    """Return what `state` adds to one entry of the gradient."""
    column, n = lines[model.columns.slots[model.features[e]]], lines.shape[1]
    state, product = in_precision_of(lines, model.state), in_precision_of(lines, 0)
    own = state[model.tasks[e] * n :]
    if model.is_softmax:
        bend = in_precision_of(lines, model.bend)[model.tasks[e] * n :]
        mean = state[model.penalty.tasks * n :]
        for i in range(n):
            product += column[i] * (own[i] - bend[i] * mean[i])
    else:
        for i in range(n):
            product += column[i] * own[i]
    return float(product)


@looping
def record_dense(model: Model, lines: Array, e: int, change: float) -> None:
    column, n = lines[model.columns.slots[model.features[e]]], lines.shape[1]
    state, factor = in_precision_of(lines, model.state), in_precision_of(lines, change)
    bend = in_precision_of(lines, model.bend)[model.tasks[e] * model.bend_stride :]
    own = state[model.tasks[e] * n :]
    for i in range(n):
        own[i] += factor * column[i] * bend[i]
    if model.is_softmax:
        mean, share = state[model.penalty.tasks * n :], bend[model.penalty.tasks * n :]
        for i in range(n):
            mean[i] += factor * column[i] * share[i]


@inlined
def _parts(model: Model, entries: int) -> int:
    """Two cores share a large group: each takes half of the rows, or of the tasks."""
    is_large = entries * model.stride > tuning.SHARED_GROUP and not model.is_softmax
    return 2 if is_large and model.team.size > 1 else 1


@inlined
def _own_rows(stride: int, part: int, parts: int) -> tuple[int, int]:
    start, stop = share_of(stride // 16, part, parts)
    return 16 * start, 16 * stop


@linked
def _read_in_parts(model: Model, first: int, out: Vector) -> None:
    parts, slope, sums = _parts(model, len(out)), model.slope[first:], model.work[8:]
    fork_join(model.team, parts, _read_dense_entries, model, model.columns.lines, first, len(out))
    for a in range(len(out)):
        out[a] = slope[a] + (sums[0, a] + sums[1, a] if parts > 1 else sums[0, a])


@hot
def _read_dense_entries(
    part: int, parts: int, model: Model, lines: Array, first: int, count: int
) -> None:
    n, slots, state = lines.shape[1], model.columns.slots, in_precision_of(lines, model.state)
    features, tasks, out = model.features[first:], model.tasks[first:], model.work[8 + part]
    if model.is_softmax:
        for a in range(count):
            out[a] = dense_product(model, lines, first + a)
        return
    (start, stop), begin, end = _own_rows(n, part, parts), 0, count
    if model.penalty.tasks > 1:
        (begin, end), start, stop = share_of(count, part, parts), 0, n
        for a in range(count):
            out[a] = 0.0
    for a in range(begin, end, 4):
        b, c, d = min(a + 1, end - 1), min(a + 2, end - 1), min(a + 3, end - 1)
        xa, xb = lines[slots[features[a]]][start:], lines[slots[features[b]]][start:]
        xc, xd = lines[slots[features[c]]][start:], lines[slots[features[d]]][start:]
        ua, ub = state[tasks[a] * n + start :], state[tasks[b] * n + start :]
        uc, ud = state[tasks[c] * n + start :], state[tasks[d] * n + start :]
        ta = tb = tc = td = in_precision_of(lines, 0)
        for i in range(stop - start):
            ta, tb = ta + xa[i] * ua[i], tb + xb[i] * ub[i]
            tc, td = tc + xc[i] * uc[i], td + xd[i] * ud[i]
        out[a], out[b], out[c], out[d] = ta, tb, tc, td


@hot
def _record_dense_entries(
    part: int, parts: int, model: Model, lines: Array, first: int, changes: Vector
) -> None:
    if model.penalty.tasks > 1:
        begin, end = share_of(model.penalty.tasks, part, parts)
        for a in range(len(changes)):
            if changes[a] != 0 and begin <= model.tasks[first + a] < end:
                record_dense(model, lines, first + a, changes[a])
        return
    slots, features, last = model.columns.slots, model.features[first:], len(changes) - 1
    start, stop = _own_rows(lines.shape[1], part, parts)
    state = in_precision_of(lines, model.state)[start:stop]
    bend = in_precision_of(lines, model.bend)[start:]
    for a in range(0, len(changes), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        wa, wb = in_precision_of(lines, changes[a]), in_precision_of(lines, changes[b] * (b > a))
        wc = in_precision_of(lines, changes[c] * (c > b))
        wd = in_precision_of(lines, changes[d] * (d > c))
        if wa == wb == wc == wd == 0:
            continue
        xa, xb = lines[slots[features[a]]][start:], lines[slots[features[b]]][start:]
        xc, xd = lines[slots[features[c]]][start:], lines[slots[features[d]]][start:]
        for i in range(len(state)):
            state[i] += bend[i] * (wa * xa[i] + wb * xb[i] + wc * xc[i] + wd * xd[i])


@looping
def sparse_product(model: Model, values: Array, e: int) -> float:
    """Return what `state` adds to one entry of the gradient."""
    design, j, product = model.columns, model.features[e], 0.0
    own, bend = model.state[model.tasks[e] * design.n :], model.bend[model.tasks[e] * design.n :]
    mean = model.state[model.penalty.tasks * design.n :]
    if j == design.p:
        for i in range(design.n):
            product += own[i] - bend[i] * mean[i] if model.is_softmax else own[i]
        return product
    for k in range(design.starts[j], design.starts[j + 1] if model.is_softmax else 0):
        row = design.rows[k]
        product -= (values[k] - design.centres[j]) * bend[row] * mean[row]
    return product + sparse_dot(design, values, j, own)


@looping
def record_sparse(model: Model, values: Array, e: int, change: float) -> None:
    design, j, shift = model.columns, model.features[e], model.penalty.tasks * model.columns.n
    own = model.state[model.tasks[e] * design.n :]
    bend = model.bend[model.tasks[e] * model.bend_stride :]
    for _ in range(1 + model.is_softmax):
        if j == design.p:
            for i in range(design.n):
                own[i] += change * bend[i]
        else:
            column, centre = values[design.starts[j] : design.starts[j + 1]], design.centres[j]
            rows = design.rows[design.starts[j] :]
            for k in range(len(column)):
                own[rows[k]] += change * (column[k] - centre) * bend[rows[k]]
        own, bend = model.state[shift:], bend[shift:]


@linked
def _read_sparse_entries(model: Model, values: Array, first: int, out: Vector) -> None:
    for a in range(len(out)):
        out[a] = model.slope[first + a] + sparse_product(model, values, first + a)


@linked
def _record_sparse_entries(model: Model, values: Array, first: int, changes: Vector) -> None:
    for a in range(len(changes)):
        if changes[a] != 0:
            record_sparse(model, values, first + a, changes[a])


@linked
def load_bend(model: Model, lines: Array) -> None:
    """Copy the rows' curvature in the columns' precision; for the softmax, its shares follow."""
    (tasks, n), stride = model.curvature.roots.shape, model.stride
    bend, diagonal = in_precision_of(lines, model.bend), model.curvature.diagonal
    model.bend_stride = 0 if model.curvature.loss.is_quadratic else stride
    for task in range(tasks if model.bend_stride else 1):
        copy(diagonal[task], bend[task * stride :], n)
    for i in range(n if model.is_softmax else 0):
        mass = 0.0
        for task in range(tasks):
            mass += diagonal[task, i]
        for task in range(tasks):
            bend[(tasks + task) * stride + i] = diagonal[task, i] / mass if mass > 0 else 0.0


@linked
def product_of(model: Model, e: int, f: int) -> float:
    """Return H[e, f], for two entries of one task."""
    if model.uses_gram:
        return _gram_entry(model.gram, e, f)
    design, root = model.columns, model.curvature.roots[model.tasks[e]]
    if design.storage == SPARSE:
        return _sparse_product(design, design.values, root, model.features[e], model.features[f])
    return _dense_product(model, design.lines, root, e, f)


@linked
def _gram_entry(gram: Array, e: int, f: int) -> float:
    return float(gram[e, f])


@hot
def _dense_product(model: Model, lines: Array, root: Array, e: int, f: int) -> float:
    slots, product = model.columns.slots, in_precision_of(lines, 0)
    first, second = lines[slots[model.features[e]]], lines[slots[model.features[f]]]
    if model.is_softmax:
        for i in range(len(root)):
            product += in_precision_of(lines, root[i] * root[i]) * first[i] * second[i]
    else:
        bend = in_precision_of(lines, model.bend)[model.tasks[e] * model.bend_stride :]
        for i in range(len(first)):
            product += bend[i] * first[i] * second[i]
    return float(product)


@linked
def _sparse_product(design: Design, values: Array, root: Array, j: int, k: int) -> float:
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
