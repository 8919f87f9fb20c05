"""The state of a solve or a path: one record, shared by Python and the kernels."""

import numpy as np

from proxkit._core.native.arrays import Indices, Table, Vector, aligned_empty
from proxkit._core.native.record import Record
from proxkit.losses._row_kernels import RowKernels
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._curvature import Curvature
from proxkit.solvers.working_set._design import BY_COLUMN, SPARSE, Design
from proxkit.solvers.working_set._model import Model
from proxkit.solvers.working_set._packed import PackedColumns
from proxkit.solvers.working_set._selection import Selection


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
    slope: Table
    second: Table  # The loss's second derivatives.
    dual: Table  # The slope, balanced. The model's gradient is Aᵀ·dual.
    dual_length: float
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
    is_stuck: bool
    value_at_zero: float
    gradient_norm_at_zero: float

    # A block's strength is the λ below which it would leave zero. Outside the working set it is
    # at most the latest measure, `selection.strength`, plus `slack`.
    is_screened: bool
    screened_dual: Table
    slack: Vector
    sensitivity: Vector
    strongest_outside: float
    column_norms: Vector
    listed_features: Indices
    listed_tasks: Indices
    listed_gradient: Vector
    whole_gradient: Vector  # Of each entry outside, when it was last measured.
    tiles: Vector  # Room for copies in single precision.
    has_coarse_product: bool  # Whether screening starts from a rough product, with its bound.

    # The Hessian.
    needs_curvature: bool
    is_fresh: bool
    regret: float  # What stale steps have cost since it was formed.
    damping: float
    sample: int  # How many rows it is formed from, while a sample will do; then zero.
    is_sampled: bool
    itemsize: int  # Its precision: 4 or 8 bytes.
    needs_double: bool
    needs_gram: bool
    reweightings: int
    working_copy: Design  # Exact, for a design stored by row.
    uses_copy: bool

    # For balancing the dual point on entries other than the intercepts.
    exact_curvature: Curvature
    free_gram: Table

    # The points before this one on a path.
    past_lambdas: Vector
    past_duals: Table
    past_count: int
    is_extrapolated: bool
    spent: float

    def reserve_working_copy(self, count: int) -> None:
        """Make `working_copy` an empty copy with room for so many columns."""
        design = self.design
        if self.working_copy is not None:
            self.working_copy.lines = np.empty((0, 0))  # So that the two are not held together.
        room, length = min(count + count // 3 + 64, design.p + 1), -(-design.n // 16) * 16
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
            likely = design.p // 2 if model.penalty.is_grouped else min(design.p // 2, 2 * design.n)
            model.packed.reserve(design, count, likely, itemsize == 8)
            model.stride = model.packed.lines.shape[1]
        length = (tasks + self.loss.is_softmax) * model.stride * itemsize // 8
        model.state = aligned_empty(length, "f8")
        model.own_states = aligned_empty(2 * model.can_share * length, "f8").reshape(-1, length)
        model.sweep_states = np.empty((tuning.ANDERSON_DEPTH, length))
        model.bend = aligned_empty((1 + self.loss.is_softmax) * tasks * model.stride, "f8")
        model.state[:] = model.bend[:] = 0

    def reserve_coarse_copy(self) -> None:
        design, length = self.design, -(-self.design.n // 64) * 64
        design.coarse = aligned_empty(design.p * length, "i1").reshape(design.p, length)
        design.coarse_units, design.coarse_errors = np.empty((2, design.p))
        self.tiles = aligned_empty(length, "f8")

    def release_sweep_columns(self) -> None:
        self.model.packed, self.model.state = PackedColumns(), np.empty(0)

    def reserve_balancing(self, count: int) -> None:
        if not len(self.free_gram):
            self.exact_curvature = Curvature(self.loss, len(self.z))
        self.free_gram = np.empty((count, count))
