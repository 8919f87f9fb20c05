"""The Hessian AᵀDA from the stored entries of sparse columns alone."""

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Table
from proxkit._core.native.kernels import linked
from proxkit._core.native.team import fork_join, parts_for
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._curvature import Curvature
from proxkit.solvers.working_set._design import Design, cost_of_pass


@linked
def sparse_gram_cost(design: Design, features: Array, first: int) -> float:
    """Return the cost of the Hessian's rows from `first` on."""
    size, one_pass = len(features), cost_of_pass(design, features)
    density = one_pass / tuning.SPARSE_ENTRY / design.n / size
    product = tuning.SPARSE_PAIR * tuning.UNEVEN_ROWS * density * density * design.n
    sorting = tuning.SORT_PASSES * one_pass
    pairs = (size * size - first * first) / 2 * (product + tuning.STORE_COST)
    return (pairs + sorting * (size - first) / size) / min(design.team.size, 2) + sorting


@linked
def add_sparse_products(
    rows: Array, design: Design, curvature: Curvature, features: Array, tasks: Array,
    is_across: bool,
) -> None:  # fmt: skip
    """Add to the last rows of the lower triangle all the products, or those within a task."""
    roots = curvature.across if is_across else curvature.roots
    work = _sort_by_row(design, design.values, curvature, features, tasks, roots)
    fork_join(
        design.team, parts_for(design.team, work * len(rows) / len(features)), _add_sparse, rows,
        design, design.values, curvature, features, tasks, roots, len(roots) > 1 and not is_across,
    )  # fmt: skip


@linked
def _sort_by_row(
    design: Design, values: Array, curvature: Curvature, features: Array, tasks: Array, roots: Table
) -> float:
    """Copy the scaled sparse columns row by row, and return the cost of all their products."""
    stored = int(cost_of_pass(design, features) / tuning.SPARSE_ENTRY) + 2
    if len(curvature.owners) < stored:
        curvature.reserve(stored, 1)
    ends, owners, by_row = curvature.row_starts[1:], curvature.owners, curvature.scratch
    n, starts, intercepts, pairs = design.n, design.starts, 0, 0.0
    while intercepts < len(features) and features[intercepts] == design.p:
        intercepts += 1
    curvature.row_starts[0] = ends[0] = 0
    counts = ends[1:]
    for i in range(n):
        counts[i] = intercepts
    for j in features[intercepts:]:
        for row in design.rows[starts[j] : starts[j + 1]]:
            counts[row] += 1
    for i in range(n):
        pairs += counts[i] * counts[i] / 2
        counts[i] += ends[i]
    # ends[i] now says where row i starts, and moves on to its end as the row is filled.
    for e in range(len(features)):
        j, root = features[e], roots[tasks[e]]
        if e < intercepts:
            for i in range(n):
                owners[ends[i]], by_row[ends[i]] = e, root[i]
                ends[i] += 1
            continue
        column, rows = values[starts[j] : starts[j + 1]], design.rows[starts[j] :]
        centre = design.centres[j]
        for k in range(len(column)):
            place = ends[rows[k]]
            owners[place], by_row[place] = e, (column[k] - centre) * root[rows[k]]
            ends[rows[k]] += 1
    return tuning.SPARSE_PAIR * pairs


@linked
def _add_sparse(
    part: int, parts: int, rows: Array, design: Design, values: Array, curvature: Curvature,
    features: Array, tasks: Array, roots: Table, by_task: bool,
) -> None:  # fmt: skip
    """Gustavson's method: a row of the Hessian is a sum of the rows in which its column is set."""
    row_starts, owners, by_row = curvature.row_starts, curvature.owners, curvature.scratch
    first = len(features) - len(rows)
    for e in range(first + part, len(features), parts):
        j, root, out = features[e], roots[tasks[e]], rows[e - first]
        is_ones = j == design.p
        start, stop = (0, design.n) if is_ones else (design.starts[j], design.starts[j + 1])
        for k in range(start, stop):
            row = k if is_ones else design.rows[k]
            own = root[row] * (1.0 if is_ones else values[k] - design.centres[j])
            # Owners rise along a row, and e is among them.
            place = row_starts[row]
            while True:
                other = owners[place]
                if not by_task or tasks[other] == tasks[e]:
                    out[other] += own * by_row[place]
                if other == e:
                    break
                place += 1
