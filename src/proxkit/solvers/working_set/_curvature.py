"""The loss's Hessian in the predictions."""

import math

import numpy as np

from proxkit._core.native.arrays import Indices, RowIndices, Table, Vector, aligned_empty
from proxkit._core.native.dense import add_multiple, fill
from proxkit._core.native.kernels import hot, linked
from proxkit._core.native.record import Record
from proxkit.losses._row_kernels import RowKernels
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._design import weighted_inner


class Curvature(Record):
    """The loss's Hessian D in the predictions at one point, and room to form AᵀDA.

    Within a task, D is diag(`roots`)². Across two tasks it is zero, or for the softmax minus the
    product of their rows of `across`. `diagonal` is the loss's own description.
    """

    loss: RowKernels
    diagonal: Table
    roots: Table
    across: Table

    scratch: Vector
    column: Vector
    row_starts: Indices
    owners: RowIndices

    def __init__(self, loss: RowKernels, tasks: int) -> None:
        n = len(loss.weights)
        super().__init__(
            loss=loss, diagonal=np.empty((tasks + loss.extra_rows, n)), roots=np.empty((tasks, n))
        )
        if loss.is_softmax:
            self.across = np.empty((tasks, n))
        if loss.couples_rows:
            self.column = np.empty(n)

    def reserve(self, doubles: int, is_sparse: int) -> None:
        """Make `scratch` hold so many numbers."""
        self.scratch = np.empty(0)  # So that the old and the new are not held together.
        ample = min(tuning.SCRATCH_HEADROOM * doubles, tuning.GATHERED_ENTRIES // 2)
        self.scratch = aligned_empty(max(doubles, ample), "f8")
        if is_sparse or len(self.owners):
            self.owners = np.empty(len(self.scratch), np.uint32)
            self.row_starts = np.empty(self.roots.shape[1] + 2, np.int64)


@linked
def set_damped_curvature(
    curvature: Curvature, value: float, slope: Table, second: Table, damping: float
) -> None:
    """Take no row's curvature below `damping` times that of the parabola through the loss's value
    and slope, so that flat stretches, such as Huber's tails, give a step of finite length."""
    secant = weighted_inner(curvature.loss.inverse_weights, slope, slope) / (2 * value)
    is_damped = 0 < secant < math.inf and not curvature.loss.is_quadratic
    set_curvature(curvature, second, damping * secant if is_damped else 0.0)


@hot
def set_curvature(curvature: Curvature, second: Table, floor: float) -> None:
    """Take the loss's second derivatives, with none below `floor` times its row's weight."""
    diagonal, roots, weights = curvature.diagonal, curvature.roots, curvature.loss.weights
    tasks, n = roots.shape
    for task in range(len(diagonal)):
        source, target, least = second[task], diagonal[task], floor if task < tasks else -math.inf
        for i in range(n):
            target[i] = least * weights[i] if source[i] < least * weights[i] else source[i]
    if curvature.loss.is_softmax:
        _set_softmax_roots(diagonal, roots, curvature.across)
        return
    for task in range(tasks):
        source, target = diagonal[task], roots[task]
        for i in range(n):
            target[i] = math.sqrt(source[i])


@hot
def _set_softmax_roots(diagonal: Table, roots: Table, across: Table) -> None:
    masses = across[0]  # Until the first task, which is done last, overwrites them.
    fill(masses, 0.0)
    for task in range(len(roots)):
        add_multiple(1.0, diagonal[task], masses)
    for task in range(len(roots) - 1, -1, -1):
        own, root, shared = diagonal[task], roots[task], across[task]
        for i in range(len(own)):
            share = own[i] / masses[i] if masses[i] > 0 else 0.0
            root[i] = math.sqrt(share * abs(masses[i] - own[i]))
            shared[i] = math.sqrt(share * own[i])


@hot
def apply_curvature(second: Table, is_softmax: bool, change: Table) -> None:
    """Multiply a change in the predictions by the Hessian of which `second` is the description."""
    for i in range(change.shape[1] if is_softmax else 0):
        mass = mean = 0.0
        for task in range(len(change)):
            mass, mean = mass + second[task, i], mean + second[task, i] * change[task, i]
        for task in range(len(change)):
            change[task, i] -= mean / mass if mass > 0 else 0.0
    for task in range(len(change)):
        own, bend = change[task], second[task]
        for i in range(len(own)):
            own[i] *= bend[i]
