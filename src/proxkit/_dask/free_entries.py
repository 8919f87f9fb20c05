"""Dual points for unpenalised coordinates, as `FreeColumns` finds them in memory."""

import numpy as np

from proxkit._core.arrays import EPS, Array
from proxkit._core.dual import DualPoint
from proxkit._dask import tasks
from proxkit._dask.evaluator import Evaluation, Evaluator
from proxkit._dask.tasks import Predictor

# Beyond this many unknowns in one system, the residual certifies instead.
_MAX_FREE = 2000
# A Gram matrix squares the condition number, which repeated steps make up for.
_MAX_REFINEMENTS = 4


class _System:
    """Newton's equations for the entries x[features, columns].

    `gram` is their Hessian, bordered by that of the intercepts `own`.
    """

    def __init__(
        self, evaluator: Evaluator, features: Array, columns: Array, own: Array, gram: Array
    ) -> None:
        self._entries, self._own, m = (features, columns), own, len(features)
        self._centres, corner = evaluator.centres[features], gram[m:, m:]
        squares = gram.diagonal()[:m].real
        self._lengths = np.sqrt(squares + corner.real.max() * np.abs(self._centres) ** 2)
        # How far the best intercepts fall for a unit step in each entry.
        self._lean = np.linalg.pinv(corner, rtol=1e-13) @ gram[m:, :m] * evaluator.has_intercept
        hessian = gram[:m, :m] - gram[:m, m:] @ self._lean
        diagonal = hessian.diagonal().real
        scales = 1 / np.sqrt(np.where(diagonal > 64 * EPS * squares, diagonal, np.inf))
        values, vectors = np.linalg.eigh(hessian * np.outer(scales, scales))
        kept = values > 16 * EPS * m**0.5 * values[-1]
        self._factor = scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])

    def step(self, grad: Array, move: Array, shift: Array) -> None:
        """Add the step that cancels `grad` to `move`, and that of the intercepts to `shift`."""
        step = -self._factor @ (self._factor.conj().T @ grad[self._entries])
        move[self._entries] += step
        shift[self._own] -= self._lean @ step
        np.subtract.at(shift, self._entries[1], self._centres * step)

    def is_solved(self, grad: Array, x: Array, size: float) -> bool:
        """Say whether `grad` is what rounding leaves, for residuals of this `size`."""
        size += float(self._lengths @ np.abs(x[self._entries]))
        return bool((np.abs(grad[self._entries]) <= 16 * EPS * size * self._lengths).all())


def _systems(evaluator: Evaluator, at: Evaluation, free: Array) -> list[_System] | None:
    """Return a system for each column of x, or one for all if the columns are classes."""
    if evaluator.row_loss.diagonal:
        chosen = [np.flatnonzero(mask) for mask in free.T]
        if max(map(len, chosen)) > _MAX_FREE:
            return None
        grams = evaluator.free_grams(at, chosen).items()
        parts = [(chosen[k], np.full(len(chosen[k]), k), np.array([k]), gram) for k, gram in grams]
    else:
        features, classes = np.flatnonzero(free.any(axis=1)), np.arange(free.shape[1])
        if len(features) * len(classes) > _MAX_FREE:
            return None
        options = {"features": features, "centres": evaluator.centres}
        gram = evaluator.total(tasks.coupled_gram, at=at.predictor, **options)
        places, columns = np.nonzero(free[features])
        k, j = np.append(columns, classes), np.append(places, np.full(len(classes), -1))
        parts = [(features[places], columns, classes, gram[k[:, None], j[:, None], k, j])]
    if not all(np.isfinite(part[3]).all() for part in parts):
        return None
    return [_System(evaluator, *part) for part in parts]


def balanced_dual(
    evaluator: Evaluator, at: Evaluation, free: Array, exact: bool
) -> DualPoint | None:
    """Return ∇ℓ after a Newton step on the free entries, or None if Aᴴu does not vanish there."""
    p = len(free)
    systems = _systems(evaluator, at, free.reshape(p, -1))
    if systems is None:
        return None
    x, grad = at.x.reshape(p, -1), at.grad.reshape(p, -1)
    move, shift = np.zeros_like(grad), np.zeros_like(grad[0])
    # The larger of the residuals at x and at zero sets the rounding of the gradient.
    size = np.sqrt(2 * max(max(at.value, evaluator.at_zero.value) - evaluator.lower_bound, 0.0))
    for _ in range(_MAX_REFINEMENTS):
        for system in systems:
            system.step(grad, move, shift)
        change = Predictor(move.reshape(free.shape), shift.reshape(free.shape[1:]))
        dual = evaluator.dual(at, change, exact)
        grad = dual.grad.reshape(p, -1)
        if all(system.is_solved(grad, x, size) for system in systems):
            return dual.vanishing(free, at.x)
    return None
