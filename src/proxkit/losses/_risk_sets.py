"""Cox's partial likelihood and its Hessian, each in a few passes over the rows in time order.

The rows go by stratum and falling time, in blocks: one censored row, or the events that tie, which
come after the rows censored at their time. A block's risk set is then its stratum up to its end.
Each event has one term: its *mass*, the mean weight of its block, times the logarithm of the risk
set's total w·exp(z), in which its own block counts by the share *kept*. Breslow keeps the whole,
and Efron 1, 1 − 1/d, ..., 1/d of d ties.

The Hessian is a sum of variances over the risk sets. As in Welford's update, a variance is a sum of
squared *contrasts*: of each tied row with the mean of those before it in its block, and of each
block with the mean of the blocks before it. So ∇²ℓ = BᵀB, with one scaled contrast for each row.
"""

import math

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Indices, Table, Vector
from proxkit._core.native.elementary import exp
from proxkit._core.native.kernels import exported, hot, inlined, linked
from proxkit.losses._row_kernels import RowKernels

# The rows of `targets`, in time order. Those from _RISK on are scratch.
_WEIGHT, _OBSERVED, _MASS, _KEPT, _OPENS, _RISK, _DECAY, _TIED, _OWN, _ALL = range(10)
# The rows of `curvature`. The first is in the data's order: each row's expected number of events.
# A contrast's new side has the share _NEW of its risk and the old side _OLD; _ROOT is its scale.
_EXPECTED, _NEW, _OLD, _ROOT = range(4)

# How far z may rise above the shift that keeps exp(z − shift) in range.
_HEADROOM = 200.0


class RiskSets:
    """The rows in blocks. Those of weight zero, or at risk of no event, are in none."""

    def __init__(self, outcomes: Array, weights: Array, efron: bool) -> None:
        time, event, stratum = outcomes[:, 0], outcomes[:, 1] * (weights > 0), outcomes[:, 2]
        strata = stratum.astype(np.intp)
        earliest = np.full(strata.max(initial=0) + 1, math.inf)
        np.minimum.at(earliest, strata[event > 0], time[event > 0])
        is_idle = (weights == 0) | (time < earliest[strata])
        order = np.lexsort((event, -time, stratum, is_idle))
        used = order[: len(order) - np.count_nonzero(is_idle)]
        time, event, own = time[used], event[used], weights[used]
        opens = np.diff(stratum[used], prepend=math.nan) != 0
        is_tied = ~opens & (np.diff(time, prepend=math.nan) == 0) & (np.roll(event, 1) > 0)
        starts, block = np.flatnonzero(~is_tied), np.cumsum(~is_tied) - 1
        count, total = np.bincount(block)[block], np.bincount(block, own)[block]
        kept = 1 - (np.arange(len(used)) - starts[block]) / count if efron else np.ones(len(used))
        mass = event * total / count
        self.lower_bound = float(mass @ np.log(kept * total))
        self._columns = np.array([own, event * own, mass, kept, opens])
        self._weights, self._order = weights, np.concatenate([order, starts, [len(used)]])

    def kernels(self) -> RowKernels:
        """Return a record with scratch of its own."""
        targets = np.empty((_ALL + 1, self._columns.shape[1]))
        targets[:_RISK] = self._columns
        return RowKernels(
            evaluate=evaluate, fenchel_gap=fenchel_gap, whiten=whiten, curve=curve,
            couples_rows=True, extra_rows=_ROOT, targets=targets, weights=self._weights,
            order=self._order, parameters=np.array([self.lower_bound]),
        )  # fmt: skip


@inlined
def _starts(rows: RowKernels) -> Indices:
    """Return where each block starts, and the last ends. These follow the order of the rows."""
    return rows.order[len(rows.weights) :]


@exported
def evaluate(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    observed = _shift(rows, z[0])
    _exponentiate(rows.targets[_WEIGHT], rows.targets[_RISK])
    logs = _sum_risks(rows, curvature)
    _sum_hazards(rows, slope[0], curvature)
    value = logs - observed - rows.parameters[0]
    return 0.0 if value < 0 else value


@linked
def _shift(rows: RowKernels, z: Vector) -> float:
    """Write z − shift to _RISK and each block's rescaling to _DECAY; sum it over the events."""
    order, starts, columns = rows.order, _starts(rows), rows.targets
    shifted, decay, opens, events = (
        columns[_RISK],
        columns[_DECAY],
        columns[_OPENS],
        columns[_OBSERVED],
    )
    shift = total = 0.0
    for b in range(len(starts) - 1):
        first, end = starts[b], starts[b + 1]
        peak = z[order[first]]
        for j in range(first + 1, end):
            peak = z[order[j]] if z[order[j]] > peak else peak
        decay[b] = 1.0
        if opens[first] != 0 or peak > shift + _HEADROOM:
            decay[b] = 0.0 if opens[first] != 0 else math.exp(shift - peak)
            shift = peak
        for j in range(first, end):
            shifted[j] = z[order[j]] - shift
            total += events[j] * shifted[j]
    return total


@hot
def _exponentiate(weights: Vector, values: Vector) -> None:
    for j in range(len(values)):
        values[j] = weights[j] * exp(values[j])


@linked
def _sum_risks(rows: RowKernels, curvature: Table) -> float:
    """Go back in time, summing the risk; return Σ mass·ln(total risk).

    A block's step of the cumulative hazard is _OWN for itself, and _ALL for the rest at risk.
    """
    starts, columns = _starts(rows), rows.targets
    risk, mass, kept = columns[_RISK], columns[_MASS], columns[_KEPT]
    new, old = curvature[_NEW], curvature[_OLD]
    rest = logs = 0.0
    for b in range(len(starts) - 1):
        first, end = starts[b], starts[b + 1]
        rest, tied = rest * columns[_DECAY, b], risk[first]
        for j in range(first + 1, end):
            new[j], old[j] = _shares(risk[j], tied)
            tied += risk[j]
        new[first], old[first] = _shares(tied, rest)
        own = every = between = 0.0
        for j in range(first, end if mass[first] > 0 else first):
            total = rest + kept[j] * tied
            logs, step = logs + mass[j] * math.log(total), mass[j] / total
            own, every = own + kept[j] * step, every + step
            between += kept[j] * tied * step * (rest / total)
        columns[_TIED, b], columns[_OWN, b], columns[_ALL, b] = tied, own, every
        curvature[_ROOT, first], rest = between, rest + tied
    return logs


@inlined
def _shares(new: float, old: float) -> tuple[float, float]:
    total = new + old
    return (new / total, old / total) if total > 0 else (0.0, 1.0)


@linked
def _sum_hazards(rows: RowKernels, slope: Vector, curvature: Table) -> None:
    """Go forward in time, summing the hazard, which gives the slopes and the contrasts' scales."""
    order, starts, columns = rows.order, _starts(rows), rows.targets
    risk, events = columns[_RISK], columns[_OBSERVED]
    expected, old, root = curvature[_EXPECTED], curvature[_OLD], curvature[_ROOT]
    hazard = 0.0
    for b in range(len(starts) - 2, -1, -1):
        first, felt = starts[b], hazard + columns[_OWN, b]
        root[first] = math.sqrt(root[first] + hazard * columns[_TIED, b] * old[first])
        for j in range(first + 1, starts[b + 1]):
            root[j] = math.sqrt(risk[j] * felt * old[j])
        for j in range(first, starts[b + 1]):
            expected[order[j]], slope[order[j]] = risk[j] * felt, risk[j] * felt - events[j]
        hazard = (hazard + columns[_ALL, b]) * columns[_DECAY, b]
    for j in range(len(risk), len(slope)):
        expected[order[j]] = slope[order[j]] = 0.0


@linked
def whiten(rows: RowKernels, curvature: Table, column: Vector) -> None:
    order, starts = rows.order, _starts(rows)
    new, old, root = curvature[_NEW], curvature[_OLD], curvature[_ROOT]
    rest = 0.0
    for b in range(len(starts) - 1):
        first = starts[b]
        tied = column[order[first]]
        for j in range(first + 1, starts[b + 1]):
            value = column[order[j]]
            column[order[j]], tied = root[j] * (value - tied), old[j] * tied + new[j] * value
        column[order[first]] = root[first] * (tied - rest)
        rest = old[first] * rest + new[first] * tied
    for j in range(rows.targets.shape[1], len(column)):
        column[order[j]] = 0.0


@exported
def curve(rows: RowKernels, curvature: Table, column: Vector) -> None:
    whiten(rows, curvature, column)
    order, starts = rows.order, _starts(rows)
    new, old, root = curvature[_NEW], curvature[_OLD], curvature[_ROOT]
    rest = 0.0
    for b in range(len(starts) - 2, -1, -1):
        first = starts[b]
        contrast = root[first] * column[order[first]]
        tied, rest = new[first] * rest + contrast, old[first] * rest - contrast
        for j in range(starts[b + 1] - 1, first, -1):
            contrast = root[j] * column[order[j]]
            column[order[j]], tied = new[j] * tied + contrast, old[j] * tied - contrast
        column[order[first]] = tied


@exported
def fenchel_gap(
    rows: RowKernels, slope: Table, curvature: Table, dual: Table, scale: float
) -> float:
    """Bound the gap by δᵀ∇²ℓ·δ, for the δ with ∇²ℓ·δ = scale·dual − slope.

    Each event's term is the log-sum-exp of a distribution p over its risk set. scale·dual is the
    slope that the distributions p·(1 + δ − E δ) would give, so the gap is at most their
    Kullback-Leibler divergence from p, and that at most their χ². They are distributions while no
    δ lies more than one below a mean; that distance is the `depth`. The dual point must sum to
    zero in each stratum and vanish outside the blocks, as slopes and products with ∇²ℓ do.
    """
    order, starts, opens = rows.order, _starts(rows), rows.targets[_OPENS]
    own, other = slope[0], dual[0]
    new, old, root = curvature[_NEW], curvature[_OLD], curvature[_ROOT]
    gap = rest = depth = deepest = 0.0
    for b in range(len(starts) - 1):
        first = starts[b]
        tied, tied_depth = scale * other[order[first]] - own[order[first]], 0.0
        for j in range(first + 1, starts[b + 1]):
            move = scale * other[order[j]] - own[order[j]]
            flow = old[j] * move - new[j] * tied
            contrast = flow / (root[j] * root[j]) if flow != 0 else 0.0
            gap, tied = gap + flow * contrast, tied + move
            tied_depth = max(tied_depth + new[j] * contrast, -old[j] * contrast)
        if opens[first] != 0:
            rest, depth = tied, tied_depth
        else:
            flow = old[first] * tied - new[first] * rest
            contrast = flow / (root[first] * root[first]) if flow != 0 else 0.0
            gap, rest = gap + flow * contrast, rest + tied
            depth = max(depth + new[first] * contrast, tied_depth - old[first] * contrast)
            # Under Efron's rule the mean may be as high as that of the rest alone.
            deepest = max(deepest, tied_depth - contrast)
        deepest = max(deepest, depth)
    return gap if deepest <= 1 and gap >= 0 else math.inf
