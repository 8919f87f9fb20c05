"""The kernels again, for the commonest case: one real plane under isotropic total variation.

With two loops for each row they take half the time of the general ones, whose arguments they share.
"""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit.penalties.variation._kernels import Combination, Stencil, row_kernel


@row_kernel
def chambolle_pock_steps(
    stencil: Stencil,
    radii: Array,
    b: Array,
    x: Array,
    y: Array,
    schedule: Array,
    bounds: Array,
    extrapolated: Array,
    zeros: Array,
) -> None:
    """Do what the general kernel of this name does. `zeros` is scratch space of one row."""
    rows, last, lower, upper = x.shape[1], x.shape[2] - 1, bounds[0], bounds[1]
    one = x.dtype.type(1)
    for e in range(len(zeros)):
        zeros[e] = 0
    for step in range(len(schedule)):
        share, theta, sigma = schedule[step, 0], schedule[step, 1], schedule[step, 2]
        for i in range(rows + 1):
            if i < rows:
                given, row, ahead = b[0, i], x[0, i], extrapolated[0, i % 2]
                above, down, right = y[0, i - 1] if i else zeros, y[0, i], y[1, i]
                old, target = row[0], given[0] + down[0] - above[0] + right[0]
                new = min(max(old + share * (target - old), lower), upper)
                row[0], ahead[0] = new, new + theta * (new - old)
                left, right, ahead = right, right[1:], ahead[1:]
                given, row, above, down = given[1:], row[1:], above[1:], down[1:]
                for e in range(len(row)):
                    old, target = row[e], given[e] + down[e] - above[e] + right[e] - left[e]
                    new = min(max(old + share * (target - old), lower), upper)
                    row[e], ahead[e] = new, new + theta * (new - old)
            if i:
                here, below = extrapolated[0, (i - 1) % 2], extrapolated[0, min(i, rows - 1) % 2]
                down, right, radius = y[0, i - 1], y[1, i - 1], radii[(i - 1) % len(radii)]
                beside = here[1:]
                for e in range(len(beside)):
                    p = down[e] + sigma * (below[e] - here[e])
                    q = right[e] + sigma * (beside[e] - here[e])
                    length = math.sqrt(p * p + q * q)
                    kept = radius[e] / length if length > radius[e] else one
                    down[e], right[e] = kept * p, kept * q
                moved = down[last] + sigma * (below[last] - here[last])
                down[last] = min(max(moved, -radius[last]), radius[last])


@row_kernel
def denoising_sums(
    stencil: Stencil,
    radii: Array,
    b: Array,
    x: Array,
    y: Array,
    bounds: tuple[float, float],
    images: Array,
    field: Array,
    target: Array,
    start: int,
    stop: int,
) -> tuple[float, float, float, float]:
    """Do what the general kernel of this name does. `target` is scratch space of one row."""
    fit = variation = coupling = slack = 0.0
    last = x.shape[2] - 1
    for i in range(start, stop):
        given, row, below = b[0, i], x[0, i], x[0, min(i + 1, x.shape[1] - 1)]
        down, right, weights, beside = y[0, i], y[1, i], radii[i % len(radii)], x[0, i, 1:]
        # The field is zero in the last row, which therefore serves as the one above the first.
        above, left, later = y[0, i - 1], right[:last], target[1:]
        target[0] = 0.0
        for e in range(last):
            p, q = np.float64(below[e]) - row[e], np.float64(beside[e]) - row[e]
            variation += weights[e] * math.sqrt(p * p + q * q)
            coupling += down[e] * p + right[e] * q
            later[e] = left[e]
        p = np.float64(below[last]) - row[last]
        variation += weights[last] * abs(p)
        coupling += down[last] * p
        for e in range(len(row)):
            free = given[e] + down[e] - above[e] + right[e] - target[e]
            best = min(max(free, bounds[0]), bounds[1])
            fit += (row[e] - given[e]) ** 2
            slack += (row[e] - best) * ((row[e] - best) + 2 * (best - free))
    return fit / 2, variation, coupling, slack / 2


@row_kernel
def combine(
    stencil: Stencil,
    radii: Array,
    y: Array,
    x: Array,
    factors: Combination,
    out: Array,
    adjoint_factor: float,
    image: Array,
    shares: Array,
    start: int,
    stop: int,
) -> None:
    """Do what the general kernel of this name does."""
    a, b, c, d = factors
    last = x.shape[2] - 1
    for i in range(max(start - 1, 0) if adjoint_factor else start, stop):
        o, radius = i % out.shape[1], radii[i % len(radii)]
        down, right, new_down, new_right = y[0, i], y[1, i], out[0, o], out[1, o]
        if b or d:
            # x may be any array when it is not needed, and its differences then must not count.
            source = x if c or d else y
            here, below = source[0, i], source[0, min(i + 1, x.shape[1] - 1)]
            beside = here[1:]
            for e in range(last):
                dp, dq = below[e] - here[e], beside[e] - here[e]
                p, q = down[e] + c * dp, right[e] + c * dq
                length = math.sqrt(p * p + q * q)
                kept = b * radius[e] / length if length > radius[e] else b
                new_down[e] = a * down[e] + kept * p + d * dp
                new_right[e] = a * right[e] + kept * q + d * dq
            dp = below[last] - here[last]
            clipped = min(max(down[last] + c * dp, -radius[last]), radius[last])
            new_down[last], new_right[last] = a * down[last] + b * clipped + d * dp, 0.0
        else:
            for e in range(len(down)):
                new_down[e], new_right[e] = a * down[e], a * right[e]
        if adjoint_factor and i >= start:
            row, above, inflow = image[0, i], out[0, 1 - o if i else o], 1.0 if i else 0.0
            row[0] += adjoint_factor * (inflow * above[0] - new_down[0] - new_right[0])
            row, above, own, later = row[1:], above[1:], new_down[1:], new_right[1:]
            for e in range(last):
                row[e] += adjoint_factor * (inflow * above[e] - own[e] + new_right[e] - later[e])
