"""The working set, with the quadratic model of the loss and the penalty on it."""

import math
from typing import Annotated, TypeAlias

import numpy as np

from proxkit._core.arrays import Array, Shape
from proxkit._core.native.arrays import Flags, IndexTable, RealTable, Table, Vector
from proxkit._core.native.kernels import hot, inlined, linked
from proxkit._core.native.record import Record, RowsOf
from proxkit._core.native.team import Team
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import CONVEX, MCP, Blocks, at, member, span
from proxkit.solvers.working_set._copies import LINE_OF_SINGLES
from proxkit.solvers.working_set._curvature import Curvature
from proxkit.solvers.working_set._design import Design
from proxkit.solvers.working_set._packed import PackedColumns

REMEMBERED = 2
"""How many points before the latest one a path's prediction uses."""

_DEPTH, _WORK_ROWS = tuning.ANDERSON_DEPTH, 10

EntryRow: TypeAlias = Annotated[Array, RowsOf("by_entry")]
IndexRow: TypeAlias = Annotated[Array, RowsOf("indices")]
ScratchRow: TypeAlias = Annotated[Array, RowsOf("scratch")]


class Model(Record):
    """Q(y) = gradientᵀ(y − x) + ½(y − x)ᵀH(y − x) + penalty(y), over `size` working entries.

    Entry e is features[e] in tasks[e]. Working block b is blocks[b] of `penalty`, and has the
    entries starts[b] to starts[b + 1]. Each intercept is a block of its own, numbered −1.
    """

    penalty: Blocks
    size: int
    block_count: int
    intercepts: int
    indices: IndexTable
    features: IndexRow
    tasks: IndexRow
    blocks: IndexRow
    starts: IndexRow
    weight: Vector  # Of each working group.

    by_entry: Table  # So that an entry's figures are moved as a whole.
    x: EntryRow
    gradient: EntryRow
    norms: EntryRow  # Of the weighted columns.
    diagonal: EntryRow  # Of H.
    majorant: EntryRow  # A diagonal above each group's block of H.
    kink: EntryRow  # The weight of ℓ1, MCP or SCAD at the current λ.
    l1: EntryRow  # The slope of its tangent.
    l2: EntryRow
    lower: EntryRow
    upper: EntryRow
    past_x: Annotated[Array, RowsOf("by_entry", REMEMBERED)]
    past_gradient: Annotated[Array, RowsOf("by_entry", REMEMBERED)]

    scratch: Table  # Its rows are lost when the working set changes.
    is_free: ScratchRow  # One or zero; see `_certificate.py`.
    optimal_gradient: ScratchRow  # The nearest gradient at which x would be optimal.
    dual_gradient: ScratchRow  # The gradient at the dual point that certifies.
    trial: ScratchRow  # The y that the model's solvers move.
    trial_gradient: ScratchRow  # The quadratic's gradient at y, less what is `pending`.
    before_reweighting: ScratchRow
    sweep_points: Annotated[Array, RowsOf("scratch", _DEPTH + 1)]
    sweep_gradients: Annotated[Array, RowsOf("scratch", _DEPTH)]
    # A kernel may keep a row of this across a call only if the callee leaves that row alone.
    work: Annotated[Array, RowsOf("scratch", _WORK_ROWS)]
    sweep_pending: Table
    small: Table  # For Anderson's coefficients.

    # H is known for the first `known` entries, as a Gram matrix or as the columns behind it.
    curvature: Curvature  # The loss's, as it was when H was begun.
    known: int
    uses_gram: bool
    gram: RealTable
    within_group: Table  # Row e has entry e's products with its own group.
    columns: Design  # Read in place if it is sparse, and otherwise through `packed`.
    packed: PackedColumns
    row_curvature: Vector  # The D of H = AᵀDA, in the columns' precision.
    pending: Vector  # DAd, for the moves d that `trial_gradient` has not followed yet.
    stride: int  # From one task's part of either to the next.
    curvature_stride: int  # Zero if all tasks share the first part of `row_curvature`.
    can_share: bool  # Whether two cores may share a sweep over the columns.
    own_pending: Table  # One for each of them.
    is_coupled: bool  # Whether their moves have got in each other's way.
    sweep_order: IndexRow  # Of the blocks, while H is held as columns.
    visits: IndexRow
    inverse_relaxation: float  # The factor on H's diagonal in a coordinate step.
    is_softmax: bool

    # LLᵀ = (H + diag l2)[order, order], with L the lower triangle of `factor`.
    team: Team
    factor: Table
    factor_size: int
    order: IndexRow
    in_factor: Flags

    sweep_cost: float
    spent: float  # On the latest solve.

    def __init__(
        self, penalty: Blocks, intercepts: int, team: Team, is_path: bool = False,
        **fields: object,
    ) -> None:  # fmt: skip
        super().__init__(
            penalty=penalty, team=team, uses_gram=True, small=np.empty((_DEPTH + 1, _DEPTH)),
            intercepts=intercepts, **fields,
        )  # fmt: skip
        self._headroom = tuning.HEADROOM_ON_PATH if is_path else tuning.HEADROOM
        self._most = penalty.size + intercepts
        self.reserve(max(tuning.FIRST_ENTRIES, intercepts))

    def reserve(self, size: int) -> None:
        """Make room for so many entries."""
        room, rows = min(max(size, 2 * len(self.weight)), self._most) + 1, self.rows_of
        self.by_entry = _widened(self.by_entry, (rows["by_entry"], room))
        self.indices = _widened(self.indices, (rows["indices"], room))
        self.weight, self.in_factor = _widened(self.weight, room), _widened(self.in_factor, room)
        self.scratch = np.empty((rows["scratch"], max(room, self.penalty.largest, _DEPTH)))
        if self.penalty.is_grouped and self.penalty.tasks == 1:
            known, self.within_group = self.within_group, np.empty((room, self.penalty.largest))
            self.within_group[: len(known), : known.shape[1]] = known

    def reserve_gram(self, size: int, itemsize: int) -> None:
        """Make room for a Gram matrix of so many entries, and keep the part that is known."""
        kept = self.gram[: self.known, : self.known] if self.known else None
        del self.gram  # So that the old and the new are not held together.
        self.gram = np.empty((self._roomy(size),) * 2, f"f{itemsize}")
        if kept is not None:
            self.gram[: self.known, : self.known] = kept

    def reserve_factor(self, size: int) -> None:
        """Make room for a factor of so many entries, and keep the present one."""
        known = self.factor_size
        kept = self.factor[:known, :known].copy() if known else None
        del self.factor
        self.factor = np.empty((self._roomy(size),) * 2)
        if kept is not None:
            self.factor[:known, :known] = kept

    def _roomy(self, size: int) -> int:
        # An odd number of cache lines to a row spreads a column over the cache.
        line, pair = LINE_OF_SINGLES, 2 * LINE_OF_SINGLES
        return min(int((size + pair) * self._headroom + line) // pair * pair + line, self._most)


def _widened(array: Array, shape: int | Shape) -> Array:
    wider = np.zeros(shape, array.dtype)
    if array.size:
        wider[..., : array.shape[-1]] = array
    return wider


@linked
def add_intercepts(model: Model, p: int) -> None:
    """Begin the working set with the intercepts, whose feature is p, one past the last column."""
    for e in range(model.intercepts):
        model.features[e], model.tasks[e], model.blocks[e] = p, e, -1
        model.starts[e + 1], model.lower[e], model.upper[e] = e + 1, -math.inf, math.inf
    model.size = model.block_count = model.intercepts


@linked
def set_lam(model: Model, lam: float, first_block: int) -> None:
    """Load `lam` times the penalty, on the working blocks from `first_block` on."""
    penalty, kink, l2, lower, upper = model.penalty, model.kink, model.l2, model.lower, model.upper
    for b in range(max(first_block, model.intercepts), model.block_count):
        place, _ = span(penalty, model.blocks[b])
        if penalty.is_grouped:
            model.weight[b] = lam * penalty.weight[model.blocks[b]]
        for e in range(model.starts[b], model.starts[b + 1]):
            entry = member(penalty, place + e - model.starts[b])
            if model.in_factor[e] and l2[e] != lam * at(penalty.l2, entry):
                drop_factor(model)
            kink[e], l2[e] = lam * at(penalty.l1, entry), lam * at(penalty.l2, entry)
            lower[e], upper[e] = at(penalty.lower, entry), at(penalty.upper, entry)
            if kink[e] == math.inf:
                kink[e] = lower[e] = upper[e] = 0.0
    linearise_penalty(model, model.x)


@linked
def drop_factor(model: Model) -> None:
    for i in range(model.factor_size):
        model.in_factor[model.order[i]] = False
    model.factor_size = 0


@linked
def linearise_penalty(model: Model, y: Vector) -> None:
    """Set `l1` to the weights of the ℓ1 norm that touches MCP or SCAD from above at y."""
    penalty, kink, l1 = model.penalty, model.kink, model.l1
    for e in range(model.size):
        slope = kink[e]
        if penalty.concavity == MCP:
            slope = kink[e] - abs(y[e]) / penalty.gamma
        elif penalty.concavity != CONVEX and abs(y[e]) > kink[e]:
            slope = (penalty.gamma * kink[e] - abs(y[e])) / (penalty.gamma - 1)
        l1[e] = penalty.factor * slope if slope > 0 else 0.0


@linked
def penalty_value(model: Model, y: Vector) -> float:
    """Return the penalty at a y within the bounds."""
    penalty, kink, l2, value = model.penalty, model.kink, model.l2, 0.0
    for e in range(model.size):
        size = abs(y[e])
        value += l2[e] * size * size / 2
        if penalty.concavity == CONVEX:
            value += kink[e] * size
            continue
        size = size if size < penalty.gamma * kink[e] else penalty.gamma * kink[e]
        bent = size * size / penalty.gamma
        if penalty.concavity != MCP:
            bent = (size - kink[e]) ** 2 / (penalty.gamma - 1) if size > kink[e] else 0.0
        value += penalty.factor * (kink[e] * size - bent / 2)
    if penalty.is_grouped:
        for b in range(model.block_count):
            value += model.weight[b] * group_norm(model, b, y)
    return value


@linked
def penalty_change(model: Model, old: Vector, new: Vector) -> float:
    """Return the change in the penalty's tangent, with less rounding than its values have."""
    change = 0.0
    for e in range(model.size):
        change += model.l1[e] * (abs(new[e]) - abs(old[e]))
        change += model.l2[e] * (new[e] - old[e]) * (new[e] + old[e]) / 2
    for b in range(model.block_count if model.penalty.is_grouped else 0):
        change += model.weight[b] * (group_norm(model, b, new) - group_norm(model, b, old))
    return change


@hot
def group_norm(model: Model, block: int, y: Vector) -> float:
    own, squares = y[model.starts[block] : model.starts[block + 1]], 0.0
    for i in range(len(own)):
        squares += own[i] * own[i]
    return math.sqrt(squares)


@inlined
def clip(value: float, lower: float, upper: float) -> float:
    return lower if value < lower else upper if value > upper else value


@inlined
def soft_threshold(value: float, threshold: float) -> float:
    return value - clip(value, -threshold, threshold)


@inlined
def is_at_breakpoint(y: float, l1: float, lower: float, upper: float) -> bool:
    """Say whether an entry's penalty is not smooth at y."""
    return (y == 0 and l1 > 0) or not lower < y < upper
