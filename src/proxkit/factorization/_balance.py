"""Rescaling of components between two penalised factors, which leaves their product alone."""

import numpy as np

from proxkit._core.arrays import Array
from proxkit.factorization._iterate import FactorProblem


def balancing_scales(model: FactorProblem, x: Array, y: Array) -> tuple[Array, float] | None:
    """Return the column s that minimises first(x/s) + second(s·y), and what it saves.

    Half-steps alone would shift a component's scale very slowly. The result is None unless both
    penalties are elastic nets.
    """
    forms = model.first.form, model.second.form
    if forms[0] is None or forms[1] is None:
        return None
    if not (model.first.shrinks and model.second.shrinks):
        return None
    costs = np.vstack([forms[0].costs(x), forms[1].costs(y)])
    live = costs[:2].any(axis=0) & costs[2:].any(axis=0)
    costs, powers = costs[:, live], np.array([[-1.0], [-2.0], [1.0], [2.0]])
    logs = np.zeros(costs.shape[1])
    for _ in range(50):
        slopes = costs * np.exp(powers * logs) * np.abs(powers)
        # The log of the ratio of the two slopes rises by 2 to 4 for each unit of log s.
        step = np.log(slopes[:2].sum(axis=0) / slopes[2:].sum(axis=0)) / 3
        logs += step
        if not (np.abs(step) > 1e-3 * np.abs(logs) + 1e-12).any():
            break
    scales = np.ones((len(x), 1))
    scales[live, 0] = np.exp(logs)
    return scales, -float((costs * np.expm1(powers * logs)).sum())
