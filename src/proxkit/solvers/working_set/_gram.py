"""The Hessian AᵀDA on chosen entries."""

from proxkit._core.arrays import Array
from proxkit._core.native.dense import add_inner_products, add_multiple, copy, fill
from proxkit._core.native.kernels import as_table, flat, hot, in_precision_of, linked
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._copies import LINE_OF_SINGLES, gather, padded
from proxkit.solvers.working_set._curvature import Curvature
from proxkit.solvers.working_set._design import SPARSE, Design, cost_of_pass
from proxkit.solvers.working_set._sparse_gram import add_sparse_products, sparse_gram_cost


@linked
def dense_gram_cost(design: Design, features: Array, first: int, itemsize: int) -> float:
    """Return the cost of the Hessian's rows from `first` on, from dense copies of the columns."""
    size = len(features)
    each = tuning.PRODUCT_COST * itemsize * design.n + tuning.STORE_COST
    products = (size * size - first * first) / 2 * each
    copies = cost_of_pass(design, features) + tuning.DENSE_ENTRY * design.n * size / 2
    return products / min(design.team.size, 2) + tuning.GATHER_PASSES * copies


@linked
def fill_gram(
    gram: Array, design: Design, curvature: Curvature, features: Array, tasks: Array, first: int,
    used_rows: int,
) -> None:  # fmt: skip
    """Compute the rows and columns of the Hessian from `first` on, from a sample of the rows."""
    size = len(features)
    rows, tasks = gram[first:size], tasks[:size]
    for e in range(len(rows)):
        fill(rows[e][:size], 0.0)
    if curvature.loss.is_softmax:
        _add_products(rows, design, curvature, features, tasks, used_rows, True)
        for e in range(first, size):
            for f in range(e + 1):
                gram[e, f] = 0.0 if tasks[e] == tasks[f] else -gram[e, f]
    _add_products(rows, design, curvature, features, tasks, used_rows, False)
    # Mirroring by tiles keeps both sides in the cache.
    for tile in range(first, size, LINE_OF_SINGLES):
        end = min(tile + LINE_OF_SINGLES, size)
        for f in range(end):
            row = gram[f]
            for e in range(max(tile, f + 1), end):
                row[e] = gram[e, f]
    for e in range(first, size if gram.itemsize == 4 else first):
        gram[e, e] *= 1 + tuning.SINGLE_RIDGE


@linked
def _add_products(
    rows: Array, design: Design, curvature: Curvature, features: Array, tasks: Array,
    used_rows: int, is_across: bool,
) -> None:  # fmt: skip
    """Add the products of scaled columns to the last rows of the lower triangle: all the products,
    or those within a task."""
    size, team = len(features), design.team
    cost = dense_gram_cost(design, features, size - len(rows), rows.itemsize)
    if curvature.loss.couples_rows:
        _add_whitened(rows, design, curvature, features)
        return
    if design.storage == SPARSE and sparse_gram_cost(design, features, size - len(rows)) < cost:
        add_sparse_products(rows, design, curvature, features, tasks, is_across)
        return
    # Each part has its own rows of the design, which it copies in runs that fit the cache, and
    # all but the first have their own sums.
    parts = min(team.size, parts_for(team, cost), 1 + tuning.MOST_SUMS // (len(rows) * size))
    own_rows = (used_rows - 1) // parts + 1
    most_rows = min(max(tuning.GATHERED_ENTRIES // size, tuning.SHORTEST_RUN), tuning.LONGEST_RUN)
    runs = (own_rows - 1) // most_rows + 1
    run = padded((own_rows - 1) // runs + 1)
    sums = len(rows) * size
    needed = (parts * size * run + (parts - 1) * sums) * rows.itemsize // 8 + 1
    if len(curvature.scratch) < needed:
        curvature.reserve(needed, 0)
    scratch = in_precision_of(rows, curvature.scratch)
    fork_join(
        team, parts, _add_share, rows, scratch, run, design, curvature, features, tasks, used_rows,
        is_across,
    )  # fmt: skip
    for part in range(1, parts):
        other = as_table(scratch[parts * size * run + (part - 1) * sums :], len(rows), size)
        for e in range(len(rows)):
            add_multiple(1.0, other[e], rows[e][: size - len(rows) + e + 1])


@linked
def _add_share(
    part: int, parts: int, rows: Array, scratch: Array, run: int, design: Design,
    curvature: Curvature, features: Array, tasks: Array, used_rows: int, is_across: bool,
) -> None:  # fmt: skip
    size, n, first = len(features), design.n, len(features) - len(rows)
    if part:
        sums = scratch[parts * size * run + (part - 1) * len(rows) * size :]
        rows = as_table(sums, len(rows), size)
        fill(flat(rows), 0.0)
    roots = curvature.across if is_across else curvature.roots
    stretches = parts if used_rows == n else tuning.STRETCHES
    for stretch in range(part, stretches, parts):
        begin, end = share_of(n, stretch, stretches)
        used = end - begin if used_rows == n else used_rows // stretches
        for start in range(begin, begin + used, run):
            length = min(run, begin + used - start)
            columns = as_table(scratch[part * size * run :], size, padded(length))
            gather(columns, design, features, tasks, roots, start, start + length)
            factor = (end - begin) / used
            if len(roots) > 1 and not is_across:
                _add_within_tasks(rows, factor, columns, tasks)
            else:
                add_inner_products(rows, 0, factor, columns[first:], columns, padded(length), first)


@hot
def _add_within_tasks(rows: Array, factor: float, columns: Array, tasks: Array) -> None:
    first = len(columns) - len(rows)
    for e in range(first, len(columns)):
        own = columns[e]
        for f in range(e + 1):
            if tasks[f] == tasks[e]:
                other, product = columns[f], in_precision_of(columns, 0)
                for i in range(len(own)):
                    product += own[i] * other[i]
                rows[e - first, f] += factor * product


@linked
def _add_whitened(rows: Array, design: Design, curvature: Curvature, features: Array) -> None:
    """A loss that couples its rows must see each column whole."""
    size, n, loss, column = len(features), design.n, curvature.loss, curvature.column
    if len(curvature.scratch) < size * n:
        curvature.reserve(size * n, 0)
    columns = as_table(in_precision_of(rows, curvature.scratch), size, n)
    for e in range(size):
        gather(as_table(column, 1, n), design, features[e : e + 1], features, design.ones, 0, n)
        loss.whiten(loss, curvature.diagonal, column)
        copy(column, columns[e], n)
    add_inner_products(rows, 0, 1.0, columns[size - len(rows) :], columns, n, size - len(rows))
