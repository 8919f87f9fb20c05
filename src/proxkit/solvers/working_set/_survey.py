"""The first pass over the design: each column's centre, its norm, and its product with a vector."""

import math

from proxkit._core.arrays import EPS, Array
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.dense import total
from proxkit._core.native.kernels import hot, linked
from proxkit._core.native.lanes import DOUBLES, load, load_doubles, sum_of, zeros
from proxkit._core.native.team import fork_join, parts_for, share_of
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._coarse import quantise
from proxkit.solvers.working_set._design import BY_COLUMN, SPARSE, Design, centred

UNDERFLOW = 2.3e-308
"""The most that a square can lose by underflow."""


@linked
def survey(design: Design, weights: Vector, u: Vector, centring: bool, sums: Table) -> None:
    """Set `design.centres`; sums[1] to bounds on the weighted norms, and sums[2] to the products.

    Columns are measured from their entry in the heaviest row, which leaves a constant one exactly
    zero. A sparse column is centred only if it is full: no other has a mean far beyond its spread.
    """
    team, n, origin, heaviest, is_even = design.team, design.n, 0, weights[0], True
    for i in range(n):
        is_even &= weights[i] == 1
        if weights[i] > heaviest:
            origin, heaviest = i, weights[i]
    origin = origin if centring else -1
    mass, imbalance = total(weights), total(u)
    if design.storage == BY_COLUMN:
        parts = parts_for(team, tuning.DENSE_ENTRY * n * design.p)
        fork_join(team, parts, _survey_share, design, weights, u, origin, sums, mass, imbalance)
        return
    if design.storage == SPARSE:
        parts = parts_for(team, tuning.SPARSE_ENTRY * len(design.rows))
        fork_join(
            team, parts, _survey_sparse, design, design.values, weights, u, origin, sums, is_even
        )
    else:
        _survey_by_row(design, design.lines, weights, u, origin, sums)
    _conclude(design, 0, design.p, centring, sums, mass, imbalance)


@linked
def _conclude(
    design: Design, start: int, stop: int, centring: bool, sums: Table, mass: float,
    imbalance: float,
) -> None:  # fmt: skip
    """Move the sums of some columns from their provisional centres to their means."""
    n, centres = design.n, design.centres
    for j in range(start, stop):
        is_full = design.storage != SPARSE or design.starts[j + 1] - design.starts[j] == n
        shift = sums[0, j] / mass if centring and is_full else 0.0
        centres[j] += shift
        rounding = (n * EPS) * sums[1, j] + (n + mass) * UNDERFLOW
        sums[1, j] = math.sqrt(abs(sums[1, j] - shift * sums[0, j]) + rounding)
        sums[2, j] -= shift * imbalance


@linked
def _survey_share(
    part: int, parts: int, design: Design, weights: Vector, u: Vector, origin: int, sums: Table,
    mass: float, imbalance: float,
) -> None:  # fmt: skip
    """Survey some dense columns, and make their coarse copy, if there is room for one."""
    first, end = share_of(design.p, part, parts)
    together = 2 * (tuning.SURVEYED_ENTRIES // (2 * design.n) + 1)
    for start in range(first, end, together):
        stop = min(start + together, end)
        _survey_columns(design, design.lines, start, stop, weights, u, origin, sums)
        _conclude(design, start, stop, origin >= 0, sums, mass, imbalance)
        if len(design.coarse):
            quantise(design, design.lines, start, stop, weights, sums[1], mass)


@linked
def _survey_columns(
    design: Design, lines: Array, start: int, stop: int, weights: Vector, u: Vector, origin: int,
    sums: Table,
) -> None:  # fmt: skip
    whole = len(u) - len(u) % DOUBLES
    for a in range(start, stop, 2):
        b = min(a + 1, stop - 1)
        xa, xb = lines[a], lines[b]
        ma, mb = (float(xa[origin]), float(xb[origin])) if origin >= 0 else (0.0, 0.0)
        plain_a = squares_a = products_a = plain_b = squares_b = products_b = zeros(u)
        for i in range(0, whole, DOUBLES):
            va, vb = load_doubles(xa, i) - ma, load_doubles(xb, i) - mb
            wa, wb, own = load(weights, i) * va, load(weights, i) * vb, load(u, i)
            plain_a, plain_b = plain_a + wa, plain_b + wb
            squares_a, squares_b = squares_a + wa * va, squares_b + wb * vb
            products_a, products_b = products_a + own * va, products_b + own * vb
        sums[0, a], sums[1, a], sums[2, a] = sum_of(plain_a), sum_of(squares_a), sum_of(products_a)
        sums[0, b], sums[1, b], sums[2, b] = sum_of(plain_b), sum_of(squares_b), sum_of(products_b)
        design.centres[a], design.centres[b] = ma, mb
    for j in range(start, stop):
        for i in range(whole, len(u)):
            value = centred(lines[j, i], design.centres[j])
            sums[0, j] += weights[i] * value
            sums[1, j] += weights[i] * value * value
            sums[2, j] += u[i] * value


@linked
def _survey_sparse(
    part: int, parts: int, design: Design, values: Array, weights: Vector, u: Vector, origin: int,
    sums: Table, is_even: bool,
) -> None:  # fmt: skip
    starts, length = design.starts, design.p // (tuning.SPARSE_TURNS * parts) + 1
    for run in range(length * part, design.p, length * parts):
        for j in range(run, min(run + length, design.p)):
            column, rows = values[starts[j] : starts[j + 1]], design.rows[starts[j] :]
            centre = float(column[origin]) if origin >= 0 and len(column) == design.n else 0.0
            plain = square = product = 0.0
            for k in range(len(column)):
                row, value = rows[k], centred(column[k], centre)
                weighted = value if is_even else weights[row] * value
                plain, square = plain + weighted, square + weighted * value
                product += u[row] * value
            design.centres[j], sums[0, j], sums[1, j], sums[2, j] = centre, plain, square, product


@linked
def _survey_by_row(
    design: Design, lines: Array, weights: Vector, u: Vector, origin: int, sums: Table
) -> None:
    team, partial_sums = design.team, design.partial_sums
    for j in range(design.p):
        design.centres[j] = lines[origin, j] if origin >= 0 else 0.0
    parts = min(team.size, parts_for(team, tuning.DENSE_ENTRY * design.n * design.p))
    fork_join(team, parts, _survey_rows, design, lines, weights, u)
    for kind in range(3):
        for j in range(design.p):
            sums[kind, j] = 0.0
            for part in range(parts):
                sums[kind, j] += partial_sums[3 * part + kind, j]


@hot
def _survey_rows(
    part: int, parts: int, design: Design, lines: Array, weights: Vector, u: Vector
) -> None:
    start, stop = share_of(design.n, part, parts)
    sums, centres = design.partial_sums[3 * part :], design.centres
    plain, square, product = sums[0], sums[1], sums[2]
    for j in range(design.p):
        plain[j] = square[j] = product[j] = 0.0
    for a in range(start, stop, 2):
        b = min(a + 1, stop - 1)
        xa, xb = lines[a], lines[b]
        wa, wb, ua, ub = weights[a], weights[b] * (b > a), u[a], u[b] * (b > a)
        for j in range(len(xa)):
            va, vb = centred(xa[j], centres[j]), centred(xb[j], centres[j])
            plain[j] += wa * va + wb * vb
            square[j] += wa * va * va + wb * vb * vb
            product[j] += ua * va + ub * vb
