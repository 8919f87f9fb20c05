"""The positive roots of quadratics and of increasing sums of powers, accurate at every scale."""

import math
from collections.abc import Iterable

import numpy as np

from proxkit._core.arrays import Array, read_only
from proxkit._core.compile import kernel
from proxkit._core.threads import in_parallel


@kernel
def _log_root(logs: Array, powers: Array, rising: Array, count: int) -> float:
    """Solve log Σ_rising = log Σ_falling in y = log x, where each side is nearly a line."""
    # Start where the largest term of one side meets the largest of the other.
    y = math.inf
    for i in range(count):
        if rising[i]:
            crossing = -math.inf
            for j in range(count):
                if not rising[j]:
                    crossing = max(crossing, (logs[j] - logs[i]) / (powers[i] - powers[j]))
            y = min(y, crossing)
    if not math.isfinite(y):
        return y
    low, high = -math.inf, math.inf
    for iteration in range(200):
        top = -math.inf
        for k in range(count):
            top = max(top, logs[k] + powers[k] * y)
        up = down = up_slope = down_slope = 0.0
        for k in range(count):
            term = math.exp(logs[k] + powers[k] * y - top)
            if rising[k]:
                up, up_slope = up + term, up_slope + powers[k] * term
            else:
                down, down_slope = down + term, down_slope + powers[k] * term
        low, high = (low, y) if up > down else (y, high)
        move = -math.log(up / down) / (up_slope / up - down_slope / down)
        if abs(move) * (1 + up_slope / up - down_slope / down) < 1e-7:
            return y + move
        y += move
        if not low < y < high or (iteration > 20 and math.isfinite(high - low)):
            y = (low + high) / 2
            if not low < y < high:
                break
    return y


@kernel
def _roots(factors: Array, exponents: Array, targets: Array, out: Array) -> None:
    count = len(factors)
    logs, powers, rising = np.empty(count + 1), np.zeros(count + 1), np.empty(count + 1, np.bool_)
    for k in range(count):
        logs[k], powers[k], rising[k] = math.log(abs(factors[k])), exponents[k], exponents[k] > 0
    for i in range(len(targets)):
        target = targets[i]
        logs[count], rising[count] = math.log(abs(target)), target < 0
        x = math.exp(_log_root(logs, powers, rising, count + (target != 0)))
        # A last step in x itself recovers the digits that the logarithms lost.
        surplus, slope = -target, 0.0
        for k in range(count):
            term = factors[k] * x ** exponents[k]
            surplus, slope = surplus + term, slope + exponents[k] * term
        out[i] = x - x * (surplus / slope) if abs(surplus) < 1e-6 * slope else x


def power_root(terms: Iterable[tuple[float, float]], targets: Array) -> Array:
    """Solve Σ c·xᵖ = target for x > 0, given terms (c, p) whose c has the sign of p.

    The result is zero where the sum is always too large, and infinite where it is always too small.
    """
    kept = [term for term in terms if term[0]]
    if not kept:
        return np.where(targets > 0, math.inf, 0.0)
    factors, exponents = (np.array(column, float) for column in zip(*kept, strict=True))
    flat = read_only(np.ascontiguousarray(targets).ravel())
    out = np.empty(flat.shape)
    in_parallel(
        lambda start, stop: _roots(factors, exponents, flat[start:stop], out[start:stop]),
        len(flat),
        200 * len(flat),
    )
    return out.reshape(np.shape(targets))


def quadratic_root(b: Array, c: float | Array) -> Array:
    """Return the non-negative root of x² − bx − c = 0, for c ≥ 0, without cancellation."""
    larger = (np.hypot(b, 2 * np.sqrt(c)) + np.abs(b)) / 2
    return np.where(b >= 0, larger, c / np.where(larger > 0, larger, 1))
