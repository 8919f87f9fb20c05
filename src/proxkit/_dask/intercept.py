"""The best intercept at an x, by Newton's method with a pass for each step."""

import math
from collections.abc import Generator

import numpy as np

from proxkit._core.arrays import EPS, Array
from proxkit._dask.tasks import Sums

_MAX_STEPS = 100
_MAX_TRIALS = 60
# A trial is taken once the slope along the step has fallen to this share.
_FLAT_ENOUGH = 0.3

Search = Generator[Array, Sums, tuple[Array, Sums, Array]]


def solve_intercepts(hessian: Array, right: Array) -> Array:
    """Solve with the Hessian in the intercepts, leaving alone those that change nothing."""
    if np.count_nonzero(hessian) == np.count_nonzero(diagonal := hessian.diagonal()):
        return np.asarray(right / np.where(diagonal > 0, diagonal, math.inf))
    return np.asarray(np.linalg.lstsq(hessian, right, rcond=1e-13)[0])


def _newton_step(sums: Sums, height: float) -> Array:
    slope = np.ravel(sums["total"])
    if (np.abs(slope) <= 8 * EPS * np.ravel(sums["spread"])).all():
        return np.zeros_like(slope)
    # The ridge lets directions without curvature lead, and vanishes with the slope.
    ridge = 1e-6 * float(slope @ slope) / height
    return solve_intercepts(sums["hessian"] + ridge * np.eye(len(slope)), -slope)


def _is_finite(sums: Sums) -> bool:
    return math.isfinite(sums["value"]) and bool(np.isfinite(sums["hessian"]).all())


def search(intercept: Array, settled: float) -> Search:
    """Yield intercepts and receive their sums; return the last of each, and the step that remains.

    That step would lower the loss by at most `settled` times its height above the lower bound.
    """
    sums = yield intercept
    if not _is_finite(sums) and np.isfinite(sums["top"].value).all():
        intercept = intercept - sums["top"].value
        sums = yield intercept
    for _ in range(_MAX_STEPS):
        if not _is_finite(sums):
            break
        value = sums["value"]
        height = max(value - sums["lower_bound"], EPS * abs(value), 1e-300)
        step = _newton_step(sums, height).reshape(intercept.shape)
        fall = -float(np.vdot(sums["total"], step))
        if fall <= settled * height or np.abs(step).max() <= 8 * EPS * np.abs(intercept).max():
            return intercept, sums, step
        low, high, length = 0.0, math.inf, min(1.0, 2 * height / fall)
        for _ in range(_MAX_TRIALS):
            trial = intercept + length * step
            there = yield trial
            slope = float(np.vdot(there["total"], step))
            fell = there["value"] <= value + 1e-12 * (abs(value) + height)
            if fell and abs(slope) <= _FLAT_ENOUGH * fall:
                break
            low, high = (length, high) if fell and slope < 0 else (low, length)
            length = 4 * length if high == math.inf else (low + high) / 2
        else:
            break
        intercept, sums = trial, there
    # Without its intercept the point has no value, so no solver accepts or certifies it.
    return intercept, {**sums, "value": math.inf}, np.zeros_like(intercept)
