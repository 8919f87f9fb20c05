"""A tall least-squares problem, restated on p + 1 rows.

If RᵀR is the Gram matrix of [A b], with the intercept eliminated, then ‖Ax + c − b‖ = ‖R·(x, −1)‖
at the best c. One pass over the rows then serves a whole path. The Gram matrix is rounded, so each
gap is charged with what that can change in the objective.
"""

import math

import numpy as np

from proxkit._core.native.arrays import Indices, Table, Vector
from proxkit._core.native.dense import extend_cholesky
from proxkit._core.native.kernels import exported
from proxkit._core.separable import SeparableForm
from proxkit.losses._least_squares import SquaredRows
from proxkit.losses._linear_form import InMemoryForm
from proxkit.operators._matrix import DenseMatrix, SparseMatrix
from proxkit.solvers._base import PathSegment
from proxkit.solvers.working_set import _tuning as tuning
from proxkit.solvers.working_set._curvature import set_curvature
from proxkit.solvers.working_set._engine import Engine
from proxkit.solvers.working_set._gram import fill_gram
from proxkit.solvers.working_set._state import State

# An entry of the Gram matrix is known to this share of its two columns' norms.
_GRAM_ROUNDING = 2e-13
SOLVED_SHARE = 0.9
"""The share of the tolerance that is left to the restated problem."""


def compression_pays(form: InMemoryForm, penalty: SeparableForm, points: int, tol: float) -> bool:
    """Say whether a path of so many points should be restated."""
    if not form.row_loss.quadratic or len(form.shape) > 1 or tol < tuning.FINEST_COMPRESSED:
        return False
    n, p = form.A.shape
    stored = form.A.array.nnz if isinstance(form.A, SparseMatrix) else n * p
    if stored < max(tuning.TALL * p * p, tuning.FEWEST_COMPRESSED):
        return False
    # A direction that rounding takes out of the Gram matrix is harmless only if it is penalised.
    is_penalised = np.all(penalty.l1) or np.all(penalty.group_weight)
    return bool(is_penalised) and p <= min(tuning.COLUMNS_PER_POINT * points, tuning.MODEST_GRAM)


class Compression:
    """`form` is the restated loss, or None if the Gram matrix is out of range."""

    def __init__(self, form: InMemoryForm, penalty: SeparableForm) -> None:
        engine, p, first = Engine(form, penalty, True), form.shape[0], int(form.has_intercept)
        features = np.concatenate([[p] * first, np.arange(p)]).astype(int)
        factor, squares = np.zeros((first + p + 1,) * 2), np.empty((2, first + p + 1))
        with engine.team:
            _factor_gram(engine.state, features, np.zeros_like(features), factor, squares[0],
                         squares[1])  # fmt: skip
        engine.team.dismiss()
        squares, factor = squares[0], np.tril(factor)
        factor[squares == 0] = 0
        self._norms, self._size = np.sqrt(squares[first:-1]), math.sqrt(squares[-1])
        # A dependent column's pivot has been raised, which shows in the length of its row.
        change = np.abs(np.einsum("ij,ij->i", factor, factor) - squares)
        self._error = _GRAM_ROUNDING + np.max(change / np.where(squares > 0, squares, 1))
        # The intercept's column of the factor holds what the centres have left of the means.
        state = engine.state
        self._means = state.design.centres + (factor[1:-1, 0] / factor[0, 0] if first else 0)
        self._first_intercept = (state.model.x[:first] + state.intercept_step[:first])[None]
        self.form = None
        is_in_range = np.abs(np.log(squares[squares > 0])) < tuning.DOUBLE_RANGE
        is_lost = (squares[first:-1] == 0) & (state.whole_gradient != 0)
        if self._error < 1 and is_in_range.all() and not is_lost.any():
            A, b = DenseMatrix(factor[first:-1, first:].copy().T, "A"), factor[-1, first:]
            self.form = InMemoryForm(A, b, None, None, False, SquaredRows)

    def charged(self, segment: PathSegment, tol: float) -> PathSegment:
        """Add the rounding to the gaps, and keep the points before the first that it fails."""
        points, entries, values, count = *segment[:3], len(segment.fun)
        size = self._size + np.bincount(points, np.abs(values) * self._norms[entries], count)
        rounding = self._error * size * size
        passes = rounding <= (1 - SOLVED_SHARE) * tol * segment.fun
        moves = np.bincount(points, values * self._means[entries], count)
        whole = segment._replace(
            gap=segment.gap + rounding, intercepts=self._first_intercept - moves[:, None]
        )
        return whole.first(int(np.cumprod(passes).sum()))


@exported
def _factor_gram(
    state: State, features: Indices, tasks: Indices, gram: Table, squares: Vector, work: Vector
) -> None:
    """Factor the Gram matrix of the columns and of b, whose products are the gradient at zero."""
    design, curvature, last = state.design, state.model.curvature, len(features)
    set_curvature(curvature, state.row_hessian, 0.0)
    fill_gram(gram, design, curvature, features, tasks, 0, design.n)
    for e in range(state.model.intercepts, last):
        gram[last, e] = -state.whole_gradient[features[e]]
    gram[last, last] = 2 * (state.value - state.intercept_gain)
    for e in range(last + 1):
        squares[e] = gram[e, e]
        gram[e, e] = 1.0 if squares[e] == 0 else squares[e]
    extend_cholesky(design.team, gram, 0, last + 1, tuning.LEAST_PIVOT, work)
