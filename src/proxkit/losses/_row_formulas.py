"""The kernels of the library's row losses; `RowKernels` says what each must do."""

import math

from proxkit._core.native.arrays import Table
from proxkit._core.native.elementary import exp, log1p_of_fraction
from proxkit._core.native.kernels import hot, linked
from proxkit.losses._row_kernels import RowKernels


@hot
def evaluate_squares(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    weights, total = rows.weights, 0.0
    for task in range(len(z)):
        own, targets, first, second = z[task], rows.targets[task], slope[task], curvature[task]
        for i in range(len(own)):
            residual = own[i] - targets[i]
            first[i], second[i] = weights[i] * residual, weights[i]
            total += weights[i] * residual * residual
    return total / 2


@hot
def squares_gap(
    rows: RowKernels, slope: Table, curvature: Table, dual: Table, scale: float
) -> float:
    inverse, total = rows.inverse_weights, 0.0
    for task in range(len(slope)):
        own, other = slope[task], dual[task]
        for i in range(len(own)):
            move = scale * other[i] - own[i]
            total += move * move * inverse[i]
    return total / 2


@hot
def evaluate_huber(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    weights, delta, total = rows.weights, rows.parameters[0], 0.0
    for task in range(len(z)):
        own, targets, first, second = z[task], rows.targets[task], slope[task], curvature[task]
        for i in range(len(own)):
            residual = own[i] - targets[i]
            is_inside = abs(residual) <= delta
            clipped = residual if is_inside else math.copysign(delta, residual)
            first[i], second[i] = weights[i] * clipped, weights[i] if is_inside else 0.0
            total += weights[i] * clipped * (residual - clipped / 2)
    return total


@linked
def huber_gap(rows: RowKernels, slope: Table, curvature: Table, dual: Table, scale: float) -> float:
    """A row in the tails adds a term in its residual, which is not kept; so it may not move."""
    total = 0.0
    for task in range(len(slope)):
        for i in range(slope.shape[1]):
            moved = scale * dual[task, i]
            if moved != slope[task, i]:
                if not abs(moved) <= rows.parameters[0] * curvature[task, i]:
                    return math.inf
                total += (moved - slope[task, i]) ** 2 / curvature[task, i]
    return total / 2


@hot
def evaluate_logistic(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    """`targets` holds the majority's signs, then the minority's shares, then their entropies."""
    weights, tasks, total = rows.weights, len(z), 0.0
    for task in range(tasks):
        own, signs, first, second = z[task], rows.targets[task], slope[task], curvature[task]
        minority, entropy = rows.targets[tasks + task], rows.targets[2 * tasks + task]
        for i in range(len(own)):
            margin = signs[i] * own[i]
            odds = exp(-abs(margin))
            likelier = 1 / (1 + odds)
            miss = odds * likelier if margin > 0 else likelier
            first[i] = weights[i] * signs[i] * (minority[i] - miss)
            second[i] = weights[i] * odds * likelier * likelier
            linear = (minority[i] if margin > 0 else minority[i] - 1) * margin
            total += weights[i] * (log1p_of_fraction(odds) + linear - entropy[i])
    return abs(total)


@hot
def evaluate_poisson(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    """`targets` holds the counts b and then their logarithms, with zero for ln 0."""
    weights, tasks, total = rows.weights, len(z), 0.0
    for task in range(tasks):
        own, first, second = z[task], slope[task], curvature[task]
        counts, logs = rows.targets[task], rows.targets[tasks + task]
        for i in range(len(own)):
            # Near the saturated model, b·(eᵗ − 1 − t) with t = z − ln b loses far fewer digits.
            excess = own[i] - logs[i] if weights[i] > 0 else 0.0
            ratio = exp(excess)
            rate = counts[i] * ratio if counts[i] > 0 else ratio
            first[i], second[i] = weights[i] * (rate - counts[i]), weights[i] * rate
            total += weights[i] * (counts[i] * (ratio - 1 - excess) if counts[i] > 0 else ratio)
    return abs(total)


@hot
def evaluate_tweedie(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    """`targets` holds b to the power `rise` and then ln b, with zeros where b is zero."""
    weights, tasks, total = rows.weights, len(z), 0.0
    rise, fall = rows.parameters[0], rows.parameters[1]
    for task in range(tasks):
        own, first, second = z[task], slope[task], curvature[task]
        sizes, logs = rows.targets[task], rows.targets[tasks + task]
        for i in range(len(own)):
            excess = own[i] - logs[i] if weights[i] > 0 else 0.0
            rising, falling = exp(rise * excess), exp(-fall * excess) if sizes[i] > 0 else 0.0
            factor = weights[i] * (sizes[i] if sizes[i] > 0 else 1.0)
            first[i] = factor * (rising - falling)
            second[i] = factor * (rise * rising + fall * falling)
            height = ((rising - 1) / rise if rise > 0 else excess) + (falling - 1) / fall
            total += factor * (height if sizes[i] > 0 else rising / rise)
    return abs(total)


@hot
def evaluate_multinomial(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    """`targets` holds the class indices, and then three rows to work in."""
    labels, top, rest, lead = rows.targets[0], rows.targets[1], rows.targets[2], rows.targets[3]
    weights, n, total = rows.weights, z.shape[1], 0.0
    for i in range(n):
        top[i], rest[i] = z[0, i], 0.0
    for task in range(1, len(z)):
        for i in range(n):
            top[i] = z[task, i] if z[task, i] > top[i] else top[i]
    # Summing the other classes keeps what p − 1 would lose in a confident row.
    for task in range(len(z)):
        own, second = z[task], curvature[task]
        for i in range(n):
            second[i] = exp(own[i] - top[i])
            rest[i] += second[i] if labels[i] != task else 0.0
    for i in range(n):
        label = int(labels[i])
        lead[i], behind = curvature[label, i], top[i] - z[label, i]
        total += weights[i] * (math.log1p(rest[i] + (lead[i] - 1)) + behind)
    for task in range(len(z)):
        first, second = slope[task], curvature[task]
        for i in range(n):
            share = weights[i] / (rest[i] + lead[i])
            second[i] *= share
            first[i] = second[i] if labels[i] != task else -share * rest[i]
    return total
