"""The alternating scheme: two half-steps a round, extrapolated under a safeguard."""

import math

from proxkit._core.arrays import Array, blend
from proxkit._core.result import Status
from proxkit.factorization._balance import balancing_scales
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._iterate import FactorIterate, FactorProblem
from proxkit.factorization._replacement import with_unused_replaced, with_weakest_replaced
from proxkit.solvers._base import Breakdown, Iterates

_GROWTH, _CUT = 1.1, 1.5


def alternating_iterates(x0: FactorIterate) -> Iterates:
    """Run alternating minimisation with extrapolation, after Ang and Gillis.

    ŷ = y + β(y − y_old);  x ← argmin F(x, ŷ);  y ← argmin F(x, y), both warm and inexact. A round
    that would raise F is redone with ŷ = y and β shrinks; otherwise β grows toward one.
    """
    previous = pair = x0
    beta, nit, check_due, replacement_due = 0.5, 0, 0, 1
    while True:
        # A round saves a few times the squared residual, so a small saving foretells the end.
        near = previous.fun - pair.fun <= 4.5 * pair.model.tol**2 * pair.squared_unit
        checked = near or nit >= check_due
        if nit >= replacement_due and pair.unused().any():
            replacement_due = 2 * nit
            if (renewed := _renewed(pair)) is not None:
                previous = pair = renewed
        if checked:
            check_due = nit + min(max(1, nit // 2), 20)
            # Idle components always get another chance before the end.
            for _ in range(len(pair.x)):
                if not pair.settled or (renewed := _renewed(pair)) is None:
                    break
                previous = pair = renewed
        pair.worth_checking = checked
        yield pair
        nit += 1
        new = None if previous is pair else _extrapolated(pair, previous, beta)
        if new is not None:
            beta = min(1.0, beta * _GROWTH) if new.fun <= pair.fun else beta / _CUT
        if new is None or not new.fun <= pair.fun + pair.rounding:
            new = _plain(pair)
        previous, pair = _balanced(pair, new)


def _round(
    model: FactorProblem, x: Array, y: Array, for_x: FactorLoss | None = None
) -> FactorIterate:
    """Take both half-steps from x and y, which may be overwritten."""
    x = model.first.improve(for_x or FactorLoss.of(model.data, y), x)
    for_y = FactorLoss.of(model.data.T, x)
    return FactorIterate(model, x, model.second.improve(for_y, y), for_y)


def _plain(pair: FactorIterate) -> FactorIterate:
    new = _round(pair.model, pair.x.copy(), pair.y.copy(), pair.for_x)
    if not math.isfinite(new.fun):
        raise Breakdown(Status.DIVERGED, f"the objective became {new.fun:.3g}")
    if new.fun > pair.fun + 64 * pair.rounding:
        raise Breakdown(Status.STALLED, "a half-step raised the objective, so a prox is inexact")
    return new


def _extrapolated(pair: FactorIterate, previous: FactorIterate, beta: float) -> FactorIterate:
    x, y = blend(previous.x, pair.x, 1 + beta), blend(previous.y, pair.y, 1 + beta)
    # The product with B is linear in y, so the extrapolated one is free.
    cross = blend(previous.for_x.cross, pair.for_x.cross, 1 + beta)
    return _round(pair.model, x, y, FactorLoss.of(pair.model.data, y, cross))


def _renewed(pair: FactorIterate) -> FactorIterate | None:
    """Try new directions for idle components, and return the result only if it is better."""
    if pair.unused().any():
        trial = _round(pair.model, *with_unused_replaced(pair))
        return (
            trial if trial.size() > pair.size() and trial.fun < pair.fun - pair.rounding else None
        )
    if (start := with_weakest_replaced(pair)) is None:
        return None
    trial = _round(pair.model, *start)
    trial = _round(pair.model, trial.x, trial.y)
    # A gain that ordinary rounds would also make must not keep the solve going.
    margin = max(0.01 / len(pair.x), 4 * pair.model.tol**2) * pair.squared_unit
    return trial if trial.fun < pair.fun - margin else None


def _balanced(previous: FactorIterate, pair: FactorIterate) -> tuple[FactorIterate, FactorIterate]:
    """Rescale the components, if that saves more than the last round did."""
    found = balancing_scales(pair.model, pair.x, pair.y)
    if found is None or not found[1] > max(previous.fun - pair.fun, pair.rounding):
        return previous, pair
    return previous.rescaled(found[0]), pair.rescaled(found[0])
