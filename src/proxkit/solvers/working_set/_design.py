"""Products with chosen columns of the design, however it is stored.

An entry of x is a feature in a task. The feature p, one past the last, is the intercept's column
of ones, and such entries come first in any list. A centre is subtracted from each column: the
intercept absorbs it, and the products are spared cancellation.
"""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import (
    Bytes,
    Indices,
    RealTable,
    RealVector,
    RowIndices,
    Singles,
    Table,
    Vector,
)
from proxkit._core.native.dense import add_multiple, total
from proxkit._core.native.kernels import hot, inlined, linked
from proxkit._core.native.lanes import DOUBLES, load, load_doubles, sum_of, zeros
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
    ones: Table  # One row of n.
    partial_sums: Table
    slots: Indices
    filled: int
    room: int

    coarse: Bytes  # See `_coarse.py`; empty until it is made.
    coarse_units: Vector
    coarse_errors: Vector
    singles: Singles  # Empty; it stands for single precision.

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
def weighted_inner(inverse_weights: Vector, u: Table, v: Table) -> float:
    """Return Σ uv/w, the inner product that is dual to the weighted norm of a column."""
    product = 0.0
    for task in range(len(u)):
        first, second = u[task], v[task]
        for i in range(len(first)):
            product += first[i] * inverse_weights[i] * second[i]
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
        correlate_by_row(design, features, u[0], out)


@linked
def _correlate_columns(
    part: int, parts: int, design: Design, lines: Array, features: Array, tasks: Array, u: Table,
    out: Vector,
) -> None:  # fmt: skip
    start, stop = share_of(len(features), part, parts)
    centres, last, n = design.centres, stop - 1, u.shape[1]
    whole, has_tasks = n - n % DOUBLES, len(u) > 1
    # Four columns at a time keep more loads and sums in flight. The last may be repeated.
    for a in range(start, stop, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        ja, jb, jc, jd = features[a], features[b], features[c], features[d]
        xa, xb = lines[line_of(design, ja)], lines[line_of(design, jb)]
        xc, xd = lines[line_of(design, jc)], lines[line_of(design, jd)]
        ua, ub, uc, ud = u[tasks[a]], u[tasks[b]], u[tasks[c]], u[tasks[d]]
        ma, mb, mc, md = centres[ja], centres[jb], centres[jc], centres[jd]
        va = vb = vc = vd = zeros(u)
        for i in range(0, whole, DOUBLES):
            wa = wb = wc = wd = load(ua, i)
            if has_tasks:
                wb, wc, wd = load(ub, i), load(uc, i), load(ud, i)
            va, vb = va + (load_doubles(xa, i) - ma) * wa, vb + (load_doubles(xb, i) - mb) * wb
            vc, vd = vc + (load_doubles(xc, i) - mc) * wc, vd + (load_doubles(xd, i) - md) * wd
        ta, tb, tc, td = sum_of(va), sum_of(vb), sum_of(vc), sum_of(vd)
        for i in range(whole, n):
            ta += centred(xa[i], ma) * ua[i]
            tb += centred(xb[i], mb) * ub[i]
            tc += centred(xc[i], mc) * uc[i]
            td += centred(xd[i], md) * ud[i]
        out[d], out[c], out[b], out[a] = td, tc, tb, ta


@inlined
def centred(value: float, centre: float) -> float:
    """Subtract before anything else, which a caller that reorders its sums might not."""
    return value - centre


@linked
def _correlate_sparse(
    part: int, parts: int, design: Design, values: Array, features: Array, tasks: Array, u: Table,
    out: Vector,
) -> None:  # fmt: skip
    # Full and empty columns often lie in runs, so the parts take turns.
    length = len(features) // (tuning.SPARSE_TURNS * parts) + 1
    for run in range(length * part, len(features), length * parts):
        for e in range(run, min(run + length, len(features))):
            out[e] = sparse_dot(design, values, features[e], u[tasks[e]])


@inlined
def sparse_dot(design: Design, values: Array, j: int, v: Vector) -> float:
    """Two sums side by side are quicker than vector instructions that gather."""
    k, end, rows, centre = design.starts[j], design.starts[j + 1], design.rows, design.centres[j]
    even = odd = 0.0
    while k + 1 < end:
        even += (values[k] - centre) * v[rows[k]]
        odd += (values[k + 1] - centre) * v[rows[k + 1]]
        k += 2
    return float(even + odd + ((values[k] - centre) * v[rows[k]] if k < end else 0.0))


@linked
def correlate_by_row(design: Design, features: Array, u: Vector, out: Vector) -> None:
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


@linked
def combine(design: Design, features: Array, tasks: Array, x: Vector, z: Table) -> None:
    """Add x[e] times column features[e] to z[tasks[e]]. A design stored by row takes one task."""
    first, team = 0, design.team
    while first < len(features) and features[first] == design.p:
        add_multiple(x[first], design.ones[0], z[tasks[first]])
        first += 1
    features, tasks, x = features[first:], tasks[first:], x[first:]
    parts = min(team.size, parts_for(team, cost_of_pass(design, features)))
    if design.storage == BY_COLUMN and len(z) > 1:
        fork_join(team, parts, _combine_tasks, design, design.lines, features, tasks, x, z)
    elif design.storage == BY_COLUMN:
        fork_join(team, parts, _combine_columns, design, design.lines, features, x, z[0])
    elif design.storage == SPARSE:
        fork_join(team, parts, _combine_sparse, design, design.values, features, tasks, x, z)
    else:
        fork_join(team, parts, _combine_rows, design, design.lines, features, x, z[0])


@inlined
def _next_nonzero(x: Vector, after: int) -> int:
    """Return the next nonzero entry, or `after` itself if there is none."""
    for e in range(after + 1, len(x)):
        if x[e] != 0:
            return e
    return after


@hot
def _combine_columns(
    part: int, parts: int, design: Design, lines: Array, features: Array, x: Vector, z: Vector
) -> None:
    start, stop = share_of(design.n, part, parts)
    centres, own, d = design.centres, z[start:stop], -1
    # Four columns at a time spare traffic on z. The last may be repeated, with weight zero.
    while True:
        a = _next_nonzero(x, d)
        if a == d:
            break
        b = _next_nonzero(x, a)
        c = _next_nonzero(x, b)
        d = _next_nonzero(x, c)
        ja, jb, jc, jd = features[a], features[b], features[c], features[d]
        xa, xb = lines[line_of(design, ja)][start:], lines[line_of(design, jb)][start:]
        xc, xd = lines[line_of(design, jc)][start:], lines[line_of(design, jd)][start:]
        wa, wb, wc, wd = x[a], x[b] * (b > a), x[c] * (c > b), x[d] * (d > c)
        ma, mb, mc, md = centres[ja], centres[jb], centres[jc], centres[jd]
        for i in range(len(own)):
            pair = wa * centred(xa[i], ma) + wb * centred(xb[i], mb)
            own[i] += pair + wc * centred(xc[i], mc) + wd * centred(xd[i], md)


@hot
def _combine_tasks(
    part: int, parts: int, design: Design, lines: Array, features: Array, tasks: Array, x: Vector,
    z: Table,
) -> None:  # fmt: skip
    first, end = share_of(len(z), part, parts)
    for e in range(len(x)):
        if x[e] != 0 and first <= tasks[e] < end:
            column, centre = lines[line_of(design, features[e])], design.centres[features[e]]
            own, factor = z[tasks[e]], x[e]
            for i in range(len(own)):
                own[i] += factor * centred(column[i], centre)


@linked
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
