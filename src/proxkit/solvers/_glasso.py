"""The graphical lasso, by block coordinate ascent on its dual."""

import itertools
import math
from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.compile import vector_kernel
from proxkit._core.gram_lasso import minimise_on_support, set_slopes
from proxkit._core.lazy import lazy
from proxkit._core.separable import separable_form
from proxkit.certificates._certificate import Certificate
from proxkit.certificates._problem import Problem
from proxkit.losses._log_det import (
    LogDet,
    LogDetPoint,
    cholesky_factor,
    inverse,
    log_det,
    symmetric_part,
)
from proxkit.sets._thresholding import largest_ratio
from proxkit.solvers._base import CertifiedIterate, Iterate, Iterates, Solver

# A column's lasso ends once a sweep gains this share of what its first did, and this share of the
# Schur complement; or else at rounding.
_FORCING, _SAFE, _ROUNDING = 1e-3, 1e-5, 1e-24
_MAX_SWEEPS = 1000
# An entry of a Cholesky factor costs this many multiply-adds besides its own.
_FACTOR_OVERHEAD = 60
# A pass is checked if it gained less than this many tolerances, or else after a few have been made.
_NEAR, _FEW_PASSES = 10.0, 10
# A compiled call cannot be interrupted.
_COLUMNS_PER_CALL = 256


class Glasso(Solver):
    """Friedman, Hastie and Tibshirani's method for `LogDet` with an ℓ1 penalty of weights Λ.

    It maximises the dual, ln det W + p over |W − S| ≤ Λ, one column of W at a time. Column j
    becomes Wβ, where β minimises ½βᵀWβ − ⟨Sⱼ, β⟩ + Σₖ Λⱼₖ|βₖ| with βⱼ = 0, and column j of
    X = W⁻¹ is a multiple of eⱼ − β. An iteration is one pass over the columns.
    """

    name = "glasso"
    _max_iter = 10_000
    _patience = 20
    _continues_itself = True

    def _refusal(self, problem: Problem) -> str | None:
        if not isinstance(problem.f, LogDet):
            return "it needs the loss LogDet"
        form = separable_form(problem.g, problem.shape)
        if (
            form is None
            or form.positive
            or form.concave
            or np.any(form.l2)
            or form.groups is not None
        ):
            return f"{problem.g!r} is not an ℓ1 penalty"
        return None

    def _iterates(self, problem: Problem, x0: Array) -> Iterates:
        point, weights = _point(problem, x0), _weights(problem)
        S, size = point.loss.S, len(x0)
        if not (variances := S.diagonal() + weights.diagonal()).all():
            raise ValueError(
                f"there is no minimum, since variable {variances.argmin()} has variance zero and "
                "its diagonal entry is not penalised"
            )
        if point.factor is None:
            point = _point(problem, np.diag(1 / variances))
        start = _certificate(problem, point, point.covariance, weights)
        yield CertifiedIterate(point.x, start)
        W, diagonal = _feasible_covariance(S, weights, point.covariance)
        betas = np.eye(size) - point.x / point.x.diagonal()[:, None]
        for count in itertools.count():
            gain = 0.0
            for first in range(0, size, _COLUMNS_PER_CALL):
                last = min(first + _COLUMNS_PER_CALL, size)
                gain += _update_columns(S, weights, W, betas, diagonal, first, last)
            x = np.diag(diagonal) - symmetric_part(betas * diagonal[:, None])
            worth_checking = False if count < _FEW_PASSES else None
            if gain <= _NEAR * problem.tol * (abs(start.fun) + size):
                worth_checking = True
            yield _Pass(problem, weights, x, W.copy(), worth_checking)

    def _assess(self, problem: Problem, x: Any) -> Certificate:
        point = _point(problem, x)
        return _certificate(problem, point, point.covariance, _weights(problem))

    def _lambda_max(self, problem: Problem) -> float:
        """Return the least λ at which X is diagonal, since it is never zero."""
        S = _point(problem, problem.zeros()).loss.S
        return largest_ratio(np.abs(S - np.diag(S.diagonal())), _weights(problem))


class _Pass(Iterate):
    """The X and W after a pass. A check costs more than the pass, so it waits until it is due."""

    def __init__(
        self, problem: Problem, weights: Array, x: Array, W: Array, worth_checking: bool | None
    ) -> None:
        self._problem, self._weights, self._x, self._W = problem, weights, x, W
        self.worth_checking = worth_checking

    @lazy
    def _point(self) -> LogDetPoint:
        point = _point(self._problem, self._x)
        # The columns come from different W, and early on they may not fit together.
        if point.factor is None and (factor := cholesky_factor(self._W)) is not None:
            return _point(self._problem, inverse(factor))
        return point

    @lazy
    def x(self) -> Array:
        return self._point.x

    def certify(self) -> Certificate:
        return _certificate(self._problem, self._point, self._W, self._weights)


def _point(problem: Problem, x: Array) -> LogDetPoint:
    point = problem.at(x)
    assert isinstance(point, LogDetPoint)
    return point


def _weights(problem: Problem) -> Array:
    """Return Λ. On symmetric X, only the symmetric part of the penalty's weights counts."""
    form = separable_form(problem.g, problem.shape)
    assert form is not None
    return np.ascontiguousarray(symmetric_part(np.broadcast_to(form.l1, problem.shape)))


def _feasible_covariance(S: Array, weights: Array, guess: Array) -> tuple[Array, Array]:
    """Return a positive definite W, and the diagonal of its inverse.

    It is within Λ of S, if such a W is found on the way from S to `guess` or to a diagonal.
    """
    variances = S.diagonal() + weights.diagonal()
    for toward in (guess, np.diag(variances)):
        way = np.where(weights > 0, toward - S, 0)
        np.fill_diagonal(way, 0)
        W = S + way / max(largest_ratio(np.abs(way), weights), 1)
        np.fill_diagonal(W, variances)
        if (factor := cholesky_factor(W)) is not None:
            return W, inverse(factor).diagonal().copy()
    return np.diag(variances), 1 / variances


def _certificate(problem: Problem, point: LogDetPoint, W: Array, weights: Array) -> Certificate:
    """Certify X with the W next to a given one that meets complementary slackness.

    The gap is then of second order in the error of X.
    """
    S = point.loss.S
    slack = np.where(point.x == 0, np.clip(W - S, -weights, weights), np.copysign(weights, point.x))
    bound = log_det(cholesky_factor(S + slack)) + len(S)
    # ‖∇²f(X)‖ is the square of the largest eigenvalue of X⁻¹, which its trace bounds.
    step = 1 / float(np.sum(S.diagonal() + weights.diagonal())) ** 2
    return problem.certify(point, step, bound)


@vector_kernel
def _update_columns(
    S: Array, weights: Array, W: Array, betas: Array, diagonal: Array, first: int, last: int
) -> float:
    """Update some columns of W, their β and X's diagonal; return about how much the dual gains."""
    p, gain = len(S), 0.0
    slope, work = np.empty(p), (np.empty((p, p)), np.empty(p, np.int64), np.empty(p), np.empty(p))
    for j in range(first, last):
        own_gain, schur = _column_lasso(W, S[j], weights[j], diagonal, j, betas[j], slope, work)
        if schur > 0:  # W stays positive definite.
            gain, diagonal[j] = gain + own_gain / schur, 1 / schur
            for k in range(p):
                if k != j:
                    W[j, k] = W[k, j] = S[j, k] - slope[k]
    return gain


@vector_kernel
def _column_lasso(
    W: Array,
    target: Array,
    l1: Array,
    diagonal: Array,
    j: int,
    beta: Array,
    slope: Array,
    work: tuple[Array, Array, Array, Array],
) -> tuple[float, float]:
    """Improve β, and leave slope = target − Wβ. Return the first sweep's gain, and Wⱼⱼ − βᵀWβ.

    A sweep's moves are about the slopes' violations, which are errors in W. So they are measured
    by X's diagonal, and against the Schur complement, which must stay positive.

    Coordinate descent is slow where W is ill conditioned, so Newton steps on the support follow
    whenever the sweeps have cost as much as those do.
    """
    _, support, signs, _ = work
    p, size, spent, first, schur = len(W), 0, 0, 0.0, 0.0
    set_slopes(W, target, beta, slope)
    for sweep in range(_MAX_SWEEPS):
        if spent >= size * size * (size // 3 + _FACTOR_OVERHEAD) > 0:
            minimise_on_support(W, l1, False, beta, slope, 0, size, work)
            set_slopes(W, target, beta, slope)
            spent = 0
        gain, size = 0.0, 0
        for k in range(p):
            if k == j or (beta[k] == 0 and abs(slope[k]) <= l1[k]):
                continue
            linear = slope[k] + W[k, k] * beta[k]
            new = (linear - min(max(linear, -l1[k]), l1[k])) / W[k, k]
            change, beta[k] = new - beta[k], new
            gain += diagonal[k] * (W[k, k] * change) ** 2
            for i in range(p):
                slope[i] -= change * W[k, i]
            if new != 0:
                support[size], signs[k] = k, math.copysign(1.0, new)
                size += 1
        first, schur = first if sweep else gain, W[j, j]
        for k in support[:size]:
            schur -= (target[k] - slope[k]) * beta[k]
        if gain <= min(_FORCING * first, _SAFE * abs(schur)) or gain <= _ROUNDING * abs(schur):
            break
        spent += size * p
    return first, schur
