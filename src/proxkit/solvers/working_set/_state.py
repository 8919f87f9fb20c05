"""The state of a solve or a path: one record, shared by Python and the kernels."""

from typing import Annotated, TypeAlias

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import CACHE_LINE, IndexTable, Table, Vector, aligned_empty
from proxkit._core.native.record import Record, RowsOf
from proxkit.losses._row_kernels import RowKernels
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._curvature import Curvature
from proxkit.solvers.working_set._design import BY_COLUMN, SPARSE, Design
from proxkit.solvers.working_set._model import Model
from proxkit.solvers.working_set._packed import PackedColumns
from proxkit.solvers.working_set._selection import Selection

BlockRow: TypeAlias = Annotated[Array, RowsOf("by_block")]
ListRow: TypeAlias = Annotated[Array, RowsOf("listed")]


class State(Record):
    """Minimising ℓ(Ax + c + offset) + λ·g(x). Tables have a row for each task."""

    design: Design
    loss: RowKernels
    lower_bound: float  # Of ℓ, from which `value` and `objective` are measured.
    model: Model
    selection: Selection
    tol: float
    is_path: bool

    # At the current x.
    z: Table
    value: float
    slope: Table  # ∇ℓ(z).
    row_hessian: Table  # ∇²ℓ(z), as `RowKernels` describes it.
    dual: Table  # The slope, balanced. The model's gradient is Aᵀ·dual.
    dual_length: float
    dual_version: int  # Counts the dual points.
    intercept_step: Vector  # The Newton step in the intercepts that the balancing stands for.
    intercept_gain: float  # By how much that step would lower the objective.
    change: Table  # Room for a change in z.

    # How good x is.
    objective: float
    error: float  # What coordinate steps on the working set would gain.
    expected_gap: float  # If nothing outside the working set is violated.
    decrease: float  # In the latest step.
    gap: float  # Infinite without a bound.
    residual: float
    is_checked: bool  # Whether the two figures above are of the current x.
    has_passed: bool
    is_stuck: bool  # Whether an exact step gained nothing, so that rounding has been reached.
    value_at_zero: float
    gradient_norm_at_zero: float

    # A block's strength is the λ below which it would leave zero. Outside the working set it is
    # at most the latest measure, `selection.strength`, plus `slack`.
    screened_dual: Table
    screened_version: int
    by_block: Table
    slack: BlockRow
    sensitivity: BlockRow  # By how much `slack` grows for each unit that the dual point moves.
    strongest_outside: float  # A bound on all their strengths, at the latest screening.
    column_norms: Vector
    listed: IndexTable  # Room for a list of entries.
    listed_features: ListRow
    listed_tasks: ListRow
    listed_gradient: Vector
    whole_gradient: Vector  # Of each entry outside, when it was last measured.
    tiles: Vector  # Room for copies in single precision.
    has_coarse_product: bool  # Whether screening starts from a rough product, with its bound.

    # What the line search has learnt.
    damping: float
    reweightings: int  # How many weighted ℓ1 problems the next model of MCP or SCAD may take.

    # The Hessian, which `_hessian.py` keeps.
    needs_curvature: bool  # Whether the next step forms it anew.
    is_fresh: bool  # Whether it belongs to the point that this step began at.
    regret: float  # What stale steps have cost since it was formed.
    sample: int  # How many rows it is formed from, while a sample will do; then zero.
    is_sampled: bool
    itemsize: int  # Its precision: 4 or 8 bytes.
    needs_double: bool  # Whether single precision has failed. This and the next are for good.
    needs_gram: bool  # Whether sweeps over the columns have been too slow.

    working_copy: Design  # Of the working columns, for a design stored by row.
    uses_copy: bool

    # For balancing the dual point on entries other than the intercepts.
    exact_curvature: Curvature
    free_gram: Table

    # The points before this one on a path.
    past_lambdas: Vector
    past_duals: Table
    past_count: int
    is_extrapolated: bool  # Whether the next step starts from their extrapolation.
    spent: float  # The estimated cost of this call so far.

    def reserve_working_copy(self, count: int) -> None:
        """Make `working_copy` an empty copy with room for so many columns."""
        design = self.design
        if self.working_copy is not None:
            self.working_copy.lines = np.empty((0, 0))  # So that the two are not held together.
        room = min(int(tuning.COPY_HEADROOM * count) + tuning.SPARE_COLUMNS, design.p + 1)
        length = _whole_lines(design.n, 8)
        self.working_copy = Design(
            storage=BY_COLUMN, n=design.n, p=design.p, team=design.team, ones=design.ones,
            room=room, centres=np.zeros(design.p), slots=np.full(design.p + 1, -1),
            lines=aligned_empty(room * length, "f8").reshape(room, length),
        )  # fmt: skip

    def reserve_sweep_columns(self, count: int, itemsize: int) -> None:
        """Give the model the columns to sweep over: the sparse design, or an empty dense copy."""
        model, design, tasks = self.model, self.design, len(self.z)
        model.gram = model.factor = np.empty((0, 0))
        model.columns, model.packed = design, PackedColumns()
        if design.storage == SPARSE:
            model.stride, itemsize = design.n, 8
        else:
            # Only groups or a ridge let the support be much larger than the rank.
            likely = int(tuning.LIKELY_SHARE * design.p)
            if not model.penalty.is_grouped:
                likely = min(likely, tuning.LIKELY_PER_ROW * design.n)
            model.packed.reserve(design, count, likely, itemsize == 8)
            model.stride = model.packed.lines.shape[1]
        length = (tasks + self.loss.is_softmax) * model.stride * itemsize // 8
        model.pending = aligned_empty(length, "f8")
        model.own_pending = aligned_empty(2 * model.can_share * length, "f8").reshape(-1, length)
        model.sweep_pending = np.empty((tuning.ANDERSON_DEPTH, length))
        model.row_curvature = aligned_empty((1 + self.loss.is_softmax) * tasks * model.stride, "f8")
        model.pending[:] = model.row_curvature[:] = 0

    def reserve_coarse_copy(self) -> None:
        design, length = self.design, _whole_lines(self.design.n, 1)
        design.coarse = aligned_empty(design.p * length, "i1").reshape(design.p, length)
        design.coarse_units, design.coarse_errors = np.empty((2, design.p))
        self.tiles = aligned_empty(length, "f8")

    def release_sweep_columns(self) -> None:
        self.model.packed, self.model.pending = PackedColumns(), np.empty(0)

    def reserve_balancing(self, count: int) -> None:
        if not len(self.free_gram):
            self.exact_curvature = Curvature(self.loss, len(self.z))
        self.free_gram = np.empty((count, count))


def _whole_lines(count: int, itemsize: int) -> int:
    """Round a count of numbers up to whole cache lines."""
    each = CACHE_LINE // itemsize
    return -(-count // each) * each
