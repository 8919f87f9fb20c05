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
from proxkit._core.native.elementary import exp, log1p_of_fraction
from proxkit._core.native.kernels import exported, hot, inlined, linked
from proxkit.losses._row_kernels import RowKernels

# The rows of `targets`, in time order. _OPENS marks a stratum's first row, and _FOLLOWS all of a
# block's but the first. Those from _RISK on are scratch, which the kernels that write them explain.
_WEIGHT, _OBSERVED, _MASS, _KEPT, _OPENS, _FOLLOWS = range(6)
_RISK, _DECAY, _REST, _BEFORE, _BLOCK, _STEP, _OWN, _PRIOR = range(6, 14)
# The rows of `curvature`. The first is in the data's order: each row's expected number of events.
# A contrast's new side has the share _NEW of its risk and the old side _OLD; _ROOT is its scale.
_EXPECTED, _NEW, _OLD, _ROOT = range(4)

# How far z may rise above the shift that keeps exp(z − shift) in range.
_HEADROOM = 200.0
_LN2 = math.log(2)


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
        self._columns = np.array([own, event * own, mass, kept, opens, is_tied])
        first = starts[block]
        self._weights, self._order = weights, np.concatenate([order, first, first + count - 1])

    def kernels(self) -> RowKernels:
        """Return a record with scratch of its own."""
        targets = np.empty((_PRIOR + 1, self._columns.shape[1]))
        targets[:_RISK] = self._columns
        return RowKernels(
            len(self._weights), self._weights,
            evaluate=evaluate, fenchel_gap=fenchel_gap, whiten=whiten, curve=curve,
            couples_rows=True, extra_rows=_ROOT, targets=targets,
            order=self._order, parameters=np.array([self.lower_bound]),
        )  # fmt: skip


@inlined
def _ends(rows: RowKernels, which: int) -> Indices:
    """Return the first (0) or last (1) row of each row's block. These follow the rows' order."""
    return rows.order[len(rows.weights) + which * rows.targets.shape[1] :]


@exported
def evaluate(rows: RowKernels, z: Table, slope: Table, curvature: Table) -> float:
    """The passes go row by row without branching on the blocks, so that most of them vectorise."""
    columns = rows.targets
    shift, is_in_range = _gather(rows, z[0])
    if not is_in_range:
        _shift_by_block(rows)
    observed = _exponentiate(columns, shift if is_in_range else 0.0)
    _sum_risks(columns)
    logs = _event_terms(columns, _ends(rows, 1), curvature)
    _sum_hazards(columns, curvature[_ROOT])
    _row_terms(rows, slope[0], curvature)
    value = logs - observed - rows.parameters[0]
    return 0.0 if value < 0 else value


@hot
def _gather(rows: RowKernels, z: Vector) -> tuple[float, bool]:
    """Put z in _RISK; return one of its entries, and whether all are near that one."""
    order, columns = rows.order, rows.targets
    risk, decay, opens = columns[_RISK], columns[_DECAY], columns[_OPENS]
    for j in range(len(risk)):
        risk[j] = z[np.uint64(order[j])]
    shift, far = z[order[0]], 0
    for j in range(len(risk)):
        decay[j], far = 1 - opens[j], far + (abs(risk[j] - shift) > _HEADROOM)
    return shift, far == 0


@linked
def _shift_by_block(rows: RowKernels) -> None:
    """Take from z a shift that follows its running maximum, and rescale sums there by _DECAY."""
    columns, last = rows.targets, _ends(rows, 1)
    z, decay, shift = columns[_RISK], columns[_DECAY], 0.0
    for j in range(len(z)):
        if columns[_FOLLOWS, j] == 0:
            peak = z[j]
            for tied in range(j, last[j] + 1):
                peak = max(peak, z[tied])
            if decay[j] == 0 or peak > shift + _HEADROOM:
                decay[j], shift = math.exp(shift - peak) if decay[j] != 0 else 0.0, peak
        z[j] -= shift


@hot
def _exponentiate(columns: Table, shift: float) -> float:
    """Turn _RISK into w·exp(z − shift), and return the events' sum of w·(z − shift)."""
    risk, weights, events, total = columns[_RISK], columns[_WEIGHT], columns[_OBSERVED], 0.0
    for j in range(len(risk)):
        exponent = _less(risk[j], shift)
        risk[j], total = weights[j] * exp(exponent), total + events[j] * exponent
    return total


@hot
def _sum_risks(columns: Table) -> None:
    """Sum the risk of the blocks before each row's (_REST), and of the rows _BEFORE it in that."""
    risk, decay, follows = columns[_RISK], columns[_DECAY], columns[_FOLLOWS]
    rests, befores, rest, tied = columns[_REST], columns[_BEFORE], 0.0, 0.0
    for j in range(len(risk)):
        before = follows[j] * tied
        rest = decay[j] * rest + (decay[j] - follows[j]) * tied
        rests[j], befores[j], tied = rest, before, before + risk[j]


@hot
def _event_terms(columns: Table, last: Indices, curvature: Table) -> float:
    """Find each _BLOCK's risk, each event's _STEP of the hazard, and the contrasts' shares.

    _ROOT gets each event's part in the contrast of its own block. Returns Σ mass·ln(total risk).
    """
    risk, rest, before, block = columns[_RISK], columns[_REST], columns[_BEFORE], columns[_BLOCK]
    mass, kept, follows, step = columns[_MASS], columns[_KEPT], columns[_FOLLOWS], columns[_STEP]
    new, old, root, logs = curvature[_NEW], curvature[_OLD], curvature[_ROOT], 0.0
    for j in range(len(risk)):
        block[j] = before[np.uint64(last[j])] + risk[np.uint64(last[j])]
    for j in range(len(risk)):
        logs += mass[j] * _log(rest[j] + kept[j] * block[j])
    for j in range(len(risk)):
        step[j], root[j] = _hazard_step(mass[j], rest[j], kept[j] * block[j])
    for j in range(len(risk)):
        inner, outer = follows[j], 1 - follows[j]
        new[j], old[j] = _shares(inner * risk[j] + outer * block[j], before[j] + outer * rest[j])
    return logs


@hot
def _sum_hazards(columns: Table, between: Vector) -> None:
    """Sum the steps of earlier times (_PRIOR), and within each block its _OWN and `between`."""
    step, kept, decay, follows = columns[_STEP], columns[_KEPT], columns[_DECAY], columns[_FOLLOWS]
    priors, owns, prior, own, carried = columns[_PRIOR], columns[_OWN], 0.0, 0.0, 0.0
    for j in range(len(step) - 1, -1, -1):
        own, carried = own + kept[j] * step[j], carried + between[j]
        priors[j], owns[j], between[j] = prior, own, carried
        prior, own, carried = decay[j] * (prior + step[j]), follows[j] * own, follows[j] * carried


@hot
def _row_terms(rows: RowKernels, slope: Vector, curvature: Table) -> None:
    """Find each row's expected events and slope, and the scale of its contrast."""
    order, first, last, columns = rows.order, _ends(rows, 0), _ends(rows, 1), rows.targets
    risk, block, events = columns[_RISK], columns[_BLOCK], columns[_OBSERVED]
    priors, owns, follows = columns[_PRIOR], columns[_OWN], columns[_FOLLOWS]
    expected, old, root = curvature[_EXPECTED], curvature[_OLD], curvature[_ROOT]
    for j in range(len(risk)):
        prior, row = priors[np.uint64(last[j])], np.uint64(order[j])
        mean = risk[j] * (prior + owns[np.uint64(first[j])])
        expected[row], slope[row] = mean, _less(mean, events[j])
        outer = root[j] + prior * block[j] * old[j]
        root[j] = follows[j] * mean * old[j] + (1 - follows[j]) * outer
    for j in range(len(risk)):
        root[j] = math.sqrt(root[j])
    for j in range(len(risk), len(slope)):
        expected[order[j]] = slope[order[j]] = 0.0


@inlined
def _less(value: float, other: float) -> float:
    """Subtract before anything else, which a caller that reorders its sums might not."""
    return value - other


@inlined
def _hazard_step(mass: float, rest: float, own: float) -> tuple[float, float]:
    inverse = 1 / (rest + own)
    return mass * inverse, mass * (own * inverse) * (rest * inverse)


@inlined
def _shares(new: float, old: float) -> tuple[float, float]:
    """A pair whose risk has underflowed counts as its old side."""
    is_lost = new + old < 1e-300
    inverse = 1 / (new + old + is_lost)
    return new * inverse, (old + is_lost) * inverse


@inlined
def _log(x: float) -> float:
    """Return ln x for a normal x, from its exponent and its fraction. NaN and infinity give NaN."""
    bits = np.float64(x).view(np.int64)
    fraction = np.int64(bits & ((1 << 52) - 1) | (1023 << 52)).view(np.float64)
    return float(((bits >> 52) - 1023) * _LN2 + log1p_of_fraction(fraction - 1) + (x - x))


@linked
def whiten(rows: RowKernels, curvature: Table, column: Vector) -> None:
    order, last, size = rows.order, _ends(rows, 1), rows.targets.shape[1]
    new, old, root = curvature[_NEW], curvature[_OLD], curvature[_ROOT]
    rest, first = 0.0, 0
    while first < size:
        tied = column[order[first]]
        for j in range(first + 1, last[first] + 1):
            value = column[order[j]]
            column[order[j]], tied = root[j] * (value - tied), old[j] * tied + new[j] * value
        column[order[first]] = root[first] * (tied - rest)
        rest, first = old[first] * rest + new[first] * tied, last[first] + 1
    for j in range(size, len(column)):
        column[order[j]] = 0.0


@exported
def curve(rows: RowKernels, curvature: Table, column: Vector) -> None:
    whiten(rows, curvature, column)
    order, first_of, end = rows.order, _ends(rows, 0), rows.targets.shape[1]
    new, old, root = curvature[_NEW], curvature[_OLD], curvature[_ROOT]
    rest = 0.0
    while end > 0:
        first = first_of[end - 1]
        contrast = root[first] * column[order[first]]
        tied, rest = new[first] * rest + contrast, old[first] * rest - contrast
        for j in range(end - 1, first, -1):
            contrast = root[j] * column[order[j]]
            column[order[j]], tied = new[j] * tied + contrast, old[j] * tied - contrast
        column[order[first]], end = tied, first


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
    order, last, opens = rows.order, _ends(rows, 1), rows.targets[_OPENS]
    own, other = slope[0], dual[0]
    new, old, root = curvature[_NEW], curvature[_OLD], curvature[_ROOT]
    gap = rest = depth = deepest = 0.0
    first = 0
    while first < len(opens):
        tied, tied_depth = scale * other[order[first]] - own[order[first]], 0.0
        for j in range(first + 1, last[first] + 1):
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
        deepest, first = max(deepest, depth), last[first] + 1
    return gap if deepest <= 1 and gap >= 0 else math.inf
