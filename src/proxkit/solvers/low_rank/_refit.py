"""The least squared error at a given point's rank."""

import math
from typing import Any

import numpy as np

from proxkit._core.arrays import epsilon
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.checks import check_array
from proxkit._core.result import warn
from proxkit.certificates._certificate import ROUNDING
from proxkit.losses._observed import ObservedEntries
from proxkit.operators._low_rank import LowRankMatrix, as_dtype, truncated
from proxkit.solvers.low_rank._entries import Entries
from proxkit.solvers.low_rank._factors import Factors, factored
from proxkit.solvers.low_rank._newton import FixedRank

_MAX_STEPS = 200


def refit(f: ObservedEntries, x: Any, *, tol: float = 1e-10, max_iter: int | None = None) -> Any:
    """Minimise a real f over the matrices of x's rank, by Newton steps on both factors from x.

    It returns x's kind, dense or factored, and warns unless the gradient along those matrices
    falls to `tol` times the gradient at zero.
    """
    is_factored = isinstance(x, LowRankMatrix)
    start = x if is_factored else factored(check_array(x, "x", real=True, ndim=2))
    if not is_factored:
        noise = math.sqrt(max(start.shape)) * epsilon(start.dtype) * start.s.max(initial=0)
        start = truncated(start, int(np.count_nonzero(start.s > 4 * noise)))
    entries, steps = Entries.of(f), _MAX_STEPS if max_iter is None else max_iter
    with single_threaded_blas():
        fit, damping = Factors.of(entries, start), 0.0
        scale = math.sqrt(entries.squared_norm or 2 * fit.objective(0.0))
        asked = max(tol, ROUNDING) * scale
        for count in range(steps + 1):
            model = FixedRank(fit, 0.0)
            slope = model.slope()
            if slope <= asked or count == steps:
                break
            fit, damping = model.step(damping)
    if not slope <= asked:
        warn(
            f"The refit has not converged in {steps} steps: the gradient is "
            f"{slope * entries.unit:.3g}, against {asked * entries.unit:.3g} (tol={tol:g}). "
            f"The entries may be too few to determine a matrix of rank {start.rank}: start from "
            "a lower rank, or raise max_iter."
        )
    answer = as_dtype(fit.matrix(), f.values.dtype)
    return answer if is_factored else answer.toarray()
