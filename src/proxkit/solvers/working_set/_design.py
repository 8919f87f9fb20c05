"""Products with chosen columns of the design, however it is stored.

An entry of x is a feature in a task. The feature p, one past the last, is the intercept's column
of ones, and such entries come first in any list. A centre is subtracted from each column: the
intercept absorbs it, and the products are spared cancellation.
"""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Indices, RealTable, RealVector, RowIndices, Table, Vector
from proxkit._core.native.blas import AS_IS, TRANSPOSED, gemm
from proxkit._core.native.kernels import hot, inlined, linked
from proxkit._core.native.record import Record
from proxkit._core.native.team import Team, fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning

BY_COLUMN, BY_ROW, SPARSE = range(3)


class Design(Record):
    """An n × p matrix. `lines` holds its columns or its rows, or else it is in canonical CSC form.

    A copy of some columns has feature j in `lines[slots[j]]`, and `filled` lines in use.
    """

    storage: int
    n: int
    p: int
    centres: Vector
    team: Team

    lines: RealTable
    doubles: Table  # `lines` again, if BLAS can multiply them by double-precision vectors.
    partial_sums: Table
    slots: Indices
    filled: int

    values: RealVector
    rows: RowIndices
    starts: Indices


@inlined
def line_of(design: Design, feature: int) -> int:
    return int(design.slots[feature]) if len(design.slots) else feature


@inlined
def first_at_or_after(rows: Array, start: int, stop: int, row: int) -> int:
    """Search the sorted rows[start:stop] by bisection."""
    while start < stop:
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if rows[middle] < row else (start, middle)
    return start


@linked
def cost_of_pass(design: Design, features: Array) -> float:
    """Return the cost of reading some columns once."""
    if design.storage != SPARSE:
        return tuning.DENSE_ENTRY * design.n * len(features)
    starts, stored = design.starts, 0
    for j in features:
        stored += design.n if j == design.p else starts[j + 1] - starts[j]
    return tuning.SPARSE_ENTRY * stored


@hot
def total(values: Array) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@hot
def clear(table: Table) -> None:
    for task in range(len(table)):
        for i in range(table.shape[1]):
            table[task, i] = 0.0


@hot
def weighted_inner(weights: Vector, u: Table, v: Table) -> float:
    """Return Σ uv/w, the inner product that is dual to the weighted norm of a column."""
    product = 0.0
    for task in range(len(u)):
        first, second = u[task], v[task]
        for i in range(len(weights)):
            product += first[i] * second[i] / weights[i] if weights[i] > 0 else 0.0
    return product


@linked
def correlate(design: Design, features: Array, tasks: Array, u: Table, out: Vector) -> None:
    """Set out[e] = ⟨column features[e], u[tasks[e]]⟩. A design stored by row takes one task."""
    first, team = 0, design.team
    while first < len(features) and features[first] == design.p:
        out[first] = total(u[tasks[first]])
        first += 1
    features, tasks, out = features[first:], tasks[first:], out[first : len(features)]
    parts = parts_for(team, cost_of_pass(design, features))
    if design.storage == BY_COLUMN:
        fork_join(team, parts, _correlate_columns, design, design.lines, features, tasks, u, out)
    elif design.storage == SPARSE:
        fork_join(team, parts, _correlate_sparse, design, design.values, features, tasks, u, out)
    elif len(features):
        _correlate_by_row(design, features, u[0], out)


@hot
def _correlate_columns(
    part: int, parts: int, design: Design, lines: Array, features: Array, tasks: Array, u: Table,
    out: Vector,
) -> None:  # fmt: skip
    start, stop = share_of(len(features), part, parts)
    centres, last = design.centres, stop - 1
    # Four columns at a time keep more loads and sums in flight. The last may be repeated.
    for a in range(start, stop, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        ja, jb, jc, jd = features[a], features[b], features[c], features[d]
        xa, xb = lines[line_of(design, ja)], lines[line_of(design, jb)]
        xc, xd = lines[line_of(design, jc)], lines[line_of(design, jd)]
        ua, ub, uc, ud = u[tasks[a]], u[tasks[b]], u[tasks[c]], u[tasks[d]]
        ma, mb, mc, md = centres[ja], centres[jb], centres[jc], centres[jd]
        ta = tb = tc = td = 0.0
        for i in range(len(ua)):
            ta += centred(xa[i], ma) * ua[i]
            tb += centred(xb[i], mb) * ub[i]
            tc += centred(xc[i], mc) * uc[i]
            td += centred(xd[i], md) * ud[i]
        out[d], out[c], out[b], out[a] = td, tc, tb, ta


@inlined
def centred(value: float, centre: float) -> float:
    """Subtract before anything else, which a caller that reorders its sums might not."""
    return value - centre


@hot
def _correlate_sparse(
    part: int, parts: int, design: Design, values: Array, features: Array, tasks: Array, u: Table,
    out: Vector,
) -> None:  # fmt: skip
    starts, centres = design.starts, design.centres
    # Full and empty columns often lie in runs, so the parts take turns.
    for run in range(8 * part, len(features), 8 * parts):
        for e in range(run, min(run + 8, len(features))):
            j, own, product = features[e], u[tasks[e]], 0.0
            column, rows = values[starts[j] : starts[j + 1]], design.rows[starts[j] :]
            for k in range(len(column)):
                product += centred(column[k], centres[j]) * own[rows[k]]
            out[e] = product


@linked
def _correlate_by_row(design: Design, features: Array, u: Vector, out: Vector) -> None:
    """No `features` stand for all of them."""
    team, sums = design.team, design.partial_sums
    parts = min(team.size, parts_for(team, tuning.DENSE_ENTRY * design.n * len(out)))
    fork_join(team, parts, _correlate_rows, design, design.lines, features, u, len(out))
    for e in range(len(out)):
        out[e] = 0.0
    for part in range(parts):
        for e in range(len(out)):
            out[e] += sums[part, e]


@hot
def _correlate_rows(
    part: int, parts: int, design: Design, lines: Array, features: Array, u: Vector, count: int
) -> None:
    start, stop = share_of(design.n, part, parts)
    out, centres, last = design.partial_sums[part], design.centres, stop - 1
    for e in range(count):
        out[e] = 0.0
    for a in range(start, stop, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        xa, xb, xc, xd = lines[a], lines[b], lines[c], lines[d]
        ua, ub, uc, ud = u[a], u[b] * (b > a), u[c] * (c > b), u[d] * (d > c)
        for e in range(count):
            j = features[e] if len(features) else e
            pair = ua * centred(xa[j], centres[j]) + ub * centred(xb[j], centres[j])
            out[e] += pair + uc * centred(xc[j], centres[j]) + ud * centred(xd[j], centres[j])


@inlined
def has_whole_product(design: Design, tasks: int) -> bool:
    """Say whether `correlate_all` is much quicker, for each entry, than `correlate`."""
    return design.storage == BY_ROW or (tasks > 1 and len(design.doubles) > 0)


@linked
def correlate_all(design: Design, u: Table, out: Vector, scratch: Vector) -> None:
    """Set out = Aᵀu, flattened from a row for each feature, if `has_whole_product`."""
    tasks, team = len(u), design.team
    if tasks > 1 and len(design.doubles):
        parts = parts_for(team, tuning.DENSE_ENTRY * design.n * design.p)
        fork_join(team, parts, _multiply, design, u, out)
        for task in range(tasks):
            imbalance = total(u[task])
            for j in range(design.p):
                out[j * tasks + task] -= design.centres[j] * imbalance
        return
    for task in range(tasks):
        _correlate_by_row(design, design.slots[:0], u[task], scratch[: design.p])
        for j in range(design.p):
            out[j * tasks + task] = scratch[j]


@linked
def _multiply(part: int, parts: int, design: Design, u: Table, out: Vector) -> None:
    start, stop = share_of(design.p, part, parts)
    n, tasks, lines, count = design.n, len(u), design.doubles, stop - start
    target = out[start * tasks :]
    if count and design.storage == BY_COLUMN:
        gemm(TRANSPOSED, AS_IS, tasks, count, n, 1.0, u, n, lines[start], n, 0.0, target, tasks)
    elif count:
        corner, p = lines[0][start:], design.p
        gemm(TRANSPOSED, TRANSPOSED, tasks, count, n, 1.0, u, n, corner, p, 0.0, target, tasks)


@linked
def combine(design: Design, features: Array, tasks: Array, x: Vector, z: Table) -> None:
    """Add x[e] times column features[e] to z[tasks[e]]. A design stored by row takes one task."""
    first, team = 0, design.team
    while first < len(features) and features[first] == design.p:
        own, intercept = z[tasks[first]], x[first]
        for i in range(len(own)):
            own[i] += intercept
        first += 1
    features, tasks, x = features[first:], tasks[first:], x[first:]
    parts = min(team.size, parts_for(team, cost_of_pass(design, features)))
    if design.storage == BY_COLUMN:
        fork_join(team, parts, _combine_columns, design, design.lines, features, tasks, x, z)
    elif design.storage == SPARSE:
        fork_join(team, parts, _combine_sparse, design, design.values, features, tasks, x, z)
    else:
        fork_join(team, parts, _combine_rows, design, design.lines, features, x, z[0])


@inlined
def _next_term(tasks: Array, x: Vector, task: int, after: int) -> int:
    """Return the next nonzero entry of a task, or `after` itself if there is none."""
    for e in range(after + 1, len(x)):
        if x[e] != 0 and tasks[e] == task:
            return e
    return after


@hot
def _combine_columns(
    part: int, parts: int, design: Design, lines: Array, features: Array, tasks: Array, x: Vector,
    z: Table,
) -> None:  # fmt: skip
    start, stop = share_of(design.n, part, parts)
    centres = design.centres
    for task in range(len(z)):
        own, d = z[task][start:stop], -1
        # Four columns at a time spare traffic on z. The last may be repeated, with weight zero.
        while True:
            a = _next_term(tasks, x, task, d)
            if a == d:
                break
            b = _next_term(tasks, x, task, a)
            c = _next_term(tasks, x, task, b)
            d = _next_term(tasks, x, task, c)
            ja, jb, jc, jd = features[a], features[b], features[c], features[d]
            xa, xb = lines[line_of(design, ja)][start:], lines[line_of(design, jb)][start:]
            xc, xd = lines[line_of(design, jc)][start:], lines[line_of(design, jd)][start:]
            wa, wb, wc, wd = x[a], x[b] * (b > a), x[c] * (c > b), x[d] * (d > c)
            ma, mb, mc, md = centres[ja], centres[jb], centres[jc], centres[jd]
            for i in range(len(own)):
                pair = wa * centred(xa[i], ma) + wb * centred(xb[i], mb)
                own[i] += pair + wc * centred(xc[i], mc) + wd * centred(xd[i], md)


@hot
def _combine_sparse(
    part: int, parts: int, design: Design, values: Array, features: Array, tasks: Array, x: Vector,
    z: Table,
) -> None:  # fmt: skip
    start, stop = share_of(design.n, part, parts)
    for e in range(len(x)):
        if x[e] != 0:
            j, own, factor = features[e], z[tasks[e]], x[e]
            first, end, centre = design.starts[j], design.starts[j + 1], design.centres[j]
            if part > 0:
                first = first_at_or_after(design.rows, first, end, start)
            if part < parts - 1:
                end = first_at_or_after(design.rows, first, end, stop)
            column, rows = values[first:end], design.rows[first:end]
            for k in range(len(column)):
                own[rows[k]] += factor * centred(column[k], centre)


@hot
def _combine_rows(
    part: int, parts: int, design: Design, lines: Array, features: Array, x: Vector, z: Vector
) -> None:
    start, stop = share_of(design.n, part, parts)
    centres = design.centres
    for i in range(start, stop):
        row, product = lines[i], 0.0
        for e in range(len(x)):
            product += x[e] * centred(row[features[e]], centres[features[e]])
        z[i] += product
