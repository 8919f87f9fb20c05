"""The Python side of the compiled method: it builds the state, and reads points out of it."""

import math
from typing import cast

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import aligned_empty
from proxkit._core.native.team import Team
from proxkit._core.separable import SeparableForm
from proxkit._core.threads import thread_count
from proxkit.losses._linear_form import InMemoryForm
from proxkit.operators._matrix import StoredMatrix
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._blocks import Blocks
from proxkit.solvers.working_set._coarse import room_for_tiles
from proxkit.solvers.working_set._curvature import Curvature
from proxkit.solvers.working_set._design import BY_COLUMN, BY_ROW, SPARSE, Design
from proxkit.solvers.working_set._hessian import starts_in_double
from proxkit.solvers.working_set._model import REMEMBERED, Model
from proxkit.solvers.working_set._screening import forget_strengths
from proxkit.solvers.working_set._selection import Selection
from proxkit.solvers.working_set._start import load_point, settle, start_at_zero
from proxkit.solvers.working_set._state import State


def design_of(matrix: StoredMatrix, team: Team) -> Design:
    """Describe a matrix to the kernels, with centres of zero."""
    n, p = matrix.array.shape
    design = Design(n=n, p=p, team=team, centres=np.zeros(p), ones=np.empty((1, n)))
    design.ones.fill(1.0)
    if not isinstance(array := matrix.array, np.ndarray):
        if not array.has_canonical_format:
            array = array.copy()
            array.sum_duplicates()
        design.storage, design.values = SPARSE, np.ascontiguousarray(array.data)
        design.rows = np.ascontiguousarray(array.indices, np.int32).view(np.uint32)
        design.starts = array.indptr.astype(np.int64)
        return design
    if array.flags.f_contiguous or n * p <= tuning.TRANSPOSED_ENTRIES:
        design.storage, design.lines = BY_COLUMN, np.ascontiguousarray(array.T)
    else:
        design.storage, design.lines = BY_ROW, array
        design.partial_sums = np.empty((3 * team.size, p))
    return design


class Engine:
    """A state with its loss. It stands at x = 0 until it is started."""

    def __init__(self, form: InMemoryForm, penalty: SeparableForm, is_path: bool) -> None:
        matrix = cast(StoredMatrix, form.A)
        self.form, blocks = form, Blocks(penalty, form.shape)
        (n, p), tasks, size = matrix.array.shape, blocks.tasks, blocks.size
        tiny = tuning.TINY_GRAM_ON_PATH if is_path else tuning.TINY_GRAM
        self.team = Team(1 if n * size * size < tiny else thread_count())
        design, loss = design_of(matrix, self.team), form.row_loss.kernels()
        rows, sums = np.empty((5, tasks, n)), np.empty((3, p))
        takes_all = _takes_all(design, blocks)
        room = blocks.count if takes_all else _least_room(design) * blocks.count // p
        sample = 0 if is_path or loss.couples_rows else _sample(design)
        model = Model(
            blocks, tasks * form.has_intercept, self.team, is_path,
            curvature=Curvature(loss, tasks), is_softmax=loss.is_softmax,
            can_share=design.storage != SPARSE and self.team.size > 1 and not loss.is_softmax,
        )  # fmt: skip
        self.state = state = State(
            design=design, loss=loss, lower_bound=form.lower_bound, model=model, is_path=is_path,
            selection=Selection(blocks, n, room, takes_all, is_path),
            z=rows[0], slope=rows[1], dual=rows[2], screened_dual=rows[3], change=rows[4],
            row_hessian=np.empty((tasks + loss.extra_rows, n)), intercept_step=np.zeros(tasks),
            by_block=np.empty((2, blocks.count)), column_norms=sums[1],
            listed=np.empty((2, size + tasks), int), listed_gradient=np.empty(size),
            whole_gradient=sums[2] if tasks == 1 else np.empty(size),
            needs_curvature=True, damping=tuning.FIRST_DAMPING,
            sample=sample,
            needs_double=not (sample or is_path) and starts_in_double(design, loss, blocks),
            itemsize=8, reweightings=tuning.MOST_REWEIGHTINGS,
            has_coarse_product=_has_coarse_product(design, tasks),
        )  # fmt: skip
        if state.has_coarse_product and tasks == 1:
            state.reserve_coarse_copy()
        if tasks > 1:
            state.tiles = aligned_empty(self.team.size * room_for_tiles(tasks), "f8")
        if is_path:
            state.past_lambdas = np.zeros(REMEMBERED + 1)
            state.past_duals = np.zeros((REMEMBERED * tasks, n))
        if not loss.is_quadratic:
            self._fit_intercepts(np.zeros(form.row_loss.shape))
        with self.team:
            start_at_zero(state, sums)

    def _fit_intercepts(self, image: Array) -> None:
        model = self.state.model
        if model.intercepts:
            model.x[: model.intercepts] = self.form.row_loss.best_intercept(image)

    def start(self, x: Array | None, lam: float, tol: float, continuation: bool) -> None:
        """Move from zero to x, or stay if there is none, and aim for `lam` times the penalty."""
        state = self.state
        state.tol = tol
        state.is_stuck, state.past_count, state.decrease = False, 0, math.inf
        with self.team:
            if x is not None:
                load_point(state, x.ravel())
                self._fit_intercepts(state.z.T.reshape(self.form.row_loss.shape))
            settle(state, lam, x is not None)
        if continuation:
            state.selection.lam = math.inf

    def replace_penalty(self, penalty: SeparableForm) -> bool:
        """Keep the point and the Hessian under another penalty, if it has the same blocks."""
        old, new = self.state.model.penalty, Blocks(penalty, self.form.shape)
        same = ("starts", "members", "lower", "upper")
        if not all(np.array_equal(getattr(old, name), getattr(new, name)) for name in same):
            return False
        self.state.model.penalty = new
        forget_strengths(self.state)
        return True

    def nonzeros(self) -> tuple[Array, Array]:
        """Return copies of the working entries' places in the flattened x, and of their values."""
        model = self.state.model
        used = slice(model.intercepts, model.size)
        places, tasks = model.features[used].copy(), len(self.state.z)
        return places if tasks == 1 else places * tasks + model.tasks[used], model.x[used].copy()


def _takes_all(design: Design, blocks: Blocks) -> bool:
    """Say whether the Gram matrix of every entry costs less than finding a working set."""
    work = design.n * blocks.size**2
    return not blocks.concavity and blocks.size <= tuning.FEW_ENTRIES and work < tuning.SMALL_GRAM


def _has_coarse_product(design: Design, tasks: int) -> bool:
    """Say whether screening should begin in low precision: with several tasks to save operations,
    and with one to save the traffic of a wide design that no cache holds."""
    if design.storage != BY_COLUMN:
        return tasks > tuning.MANY_TASKS_BY_ROW and design.storage != SPARSE
    if tasks > 1:
        return tasks > tuning.MANY_TASKS
    is_large = design.n * design.p > tuning.COARSE_ENTRIES
    return is_large and tuning.COARSE_ROWS < design.n < tuning.COARSE_ASPECT * design.p


def sample_size(entries: int) -> int:
    """Return how many rows estimate a Gram matrix well enough for the first steps."""
    return tuning.SAMPLE_BASE + tuning.SAMPLE_PER_ENTRY * entries


def _sample(design: Design) -> int:
    """Return the size of the sample that tall, dense data begins with, or zero for other data."""
    size = sample_size(design.p)
    is_dear = design.p > tuning.FEW_ENTRIES and design.storage != SPARSE
    most = int(tuning.SAMPLED_SHARE * design.n)
    return min(tuning.AMPLE_SAMPLE * size, most) if is_dear and size < most else 0


def _least_room(design: Design) -> int:
    """Return how many features may always join in a round: about a pass's worth of work."""
    if design.storage == SPARSE:
        columns = len(design.rows) / max(np.diff(design.starts).max(), 1)  # Were all the fullest.
        room = min(tuning.SPARSE_ROOM * columns, tuning.MOST_ROOM * design.p)
        return max(tuning.LEAST_ROOM, int(room))
    if sample_size(design.p) < tuning.SAMPLED_SHARE * design.n:
        return design.p
    room = min(tuning.ROOM_PER_ROOT * math.sqrt(design.p), tuning.ROOM_PER_ROW * design.n)
    return max(tuning.LEAST_ROOM, int(room))
