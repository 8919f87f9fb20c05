"""Frank-Wolfe over the nuclear ball, on the factors of x."""

from collections.abc import Callable
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, double_dtype, inner, norm
from proxkit._core.checks import check_array
from proxkit._core.linalg import numerical_rank, svd
from proxkit._core.loss import Loss, Point, is_opaque, is_quadratic, point_at
from proxkit.certificates._problem import Problem
from proxkit.losses._observed import ObservedEntries
from proxkit.operators._low_rank import LowRankMatrix, from_svd, zero_matrix
from proxkit.sets import NuclearBall
from proxkit.sets._base import check_fits
from proxkit.sets._singular import top_pair
from proxkit.solvers._base import Iterates, PointIterate
from proxkit.solvers._fista import FISTA
from proxkit.solvers._line_search import line_minimum
from proxkit.solvers.frank_wolfe._iterate import AtomIterate, oracle_certificate

_INNER_STEPS = 5

Evaluate = Callable[[Array, Array], tuple[float, Any]]


def start(problem: Problem, x0: Any, name: str) -> LowRankMatrix:
    """Return x0 as double-precision factors."""
    assert isinstance(problem.g, NuclearBall)
    check_fits(problem.g, problem.shape)
    dtype = double_dtype(problem.dtype)
    if x0 is None:
        return zero_matrix(problem.shape, dtype)
    if isinstance(x0, LowRankMatrix):
        u, s, vt = x0.u.astype(dtype), x0.s.astype(float), x0.vt.astype(dtype)
    else:
        u, s, vt = svd(check_array(x0, name).astype(dtype))
    return _matrix(u, np.diag(s), vt)


def _evaluator(f: Loss) -> Evaluate:
    """Return (left, right) ↦ f and ∇f at left @ right. Observed entries keep ∇f sparse."""
    if not isinstance(f, ObservedEntries):

        def dense(left: Array, right: Array) -> tuple[float, Any]:
            point = point_at(f, left @ right)
            return point.value, point.grad

        return dense
    starts = np.searchsorted(f.rows, np.arange(f.shape[0] + 1)).astype(f.cols.dtype)

    def sparse(left: Array, right: Array) -> tuple[float, Any]:
        product = from_svd(left, np.ones(len(right)), np.asfortranarray(right))
        misfit = product.at(f.rows, f.cols) - f.values
        return inner(misfit, misfit) / 2, scipy.sparse.csr_array((misfit, f.cols, starts), f.shape)

    return sparse


class _OnSpan(Loss):
    """M ↦ f(U·M·Vᴴ), for orthonormal U and V."""

    def __init__(self, f: Loss, evaluate: Evaluate, u: Array, vt: Array) -> None:
        self._evaluate, self._u, self._vt = evaluate, u, vt
        self.convex, self._quadratic = f.convex, is_quadratic(f)

    def value_and_grad(self, x: ArrayLike) -> tuple[float, Array]:
        value, grad = self._evaluate(self._u @ np.asarray(x), self._vt)
        return value, self._u.conj().T @ (grad @ self._vt.conj().T)

    def __call__(self, x: ArrayLike) -> float:
        return self.value_and_grad(x)[0]

    def grad(self, x: ArrayLike) -> Array:
        return self.value_and_grad(x)[1]


def iterates(
    problem: Problem, x: LowRankMatrix, is_exact: bool, reoptimize: int, drop: float
) -> Iterates:
    """Yield the iterates; the arguments are `FrankWolfe`'s options."""
    ball, evaluate = problem.g, _evaluator(problem.f)
    assert isinstance(ball, NuclearBall)
    if is_opaque(problem.f):
        at_zero = problem.gradient_norm_at_zero
    else:
        at_zero = _frobenius(evaluate(x.u[:, :0], x.vt[:0])[1])
    if x.s.sum() > ball.radius:
        x = _matrix(x.u, np.diag(x.s * (ball.radius / x.s.sum())), x.vt)
    for k in count():
        value, grad = evaluate(x.u * x.s, x.vt)
        left, top, right = top_pair(grad)
        turn = grad @ x.vt.conj().T
        descent = inner(x.u * x.s, turn) + ball.radius * top
        slopes, lengths = (_frobenius(grad), at_zero), (float(x.s.sum()), ball.radius)
        certificate = oracle_certificate(problem, value, descent, lengths, slopes)
        point = problem.at(x.toarray()) if is_opaque(problem.f) else None
        certificate = problem.with_loss_height(certificate, point)
        yield AtomIterate(x, certificate, partial(_atoms, x, ball.radius), x.s / (ball.radius or 1))
        lefts, rights = [x.u, left[:, None]], [x.vt.T, right[:, None]]
        rotates = is_exact and reoptimize and (k + 1) % reoptimize == 0
        if rotates:  # The directions in which the gradient turns the held singular vectors.
            lefts, rights = [*lefts, turn], [*rights, grad.T @ x.u.conj()]
        u, vt = np.linalg.qr(np.hstack(lefts))[0], np.linalg.qr(np.hstack(rights))[0].T
        span = _OnSpan(problem.f, evaluate, u, vt)
        point = point_at(span, ((u.conj().T @ x.u) * x.s) @ (x.vt @ vt.conj().T))
        atom = point_at(span, -ball.radius * np.outer(u.conj().T @ left, right @ vt.conj().T))
        point = point.toward(atom, line_minimum(point, atom, 1.0) if is_exact else 2 / (k + 2))
        if rotates:
            point = _reoptimised(point, ball)
        x = _matrix(u, _lightened(point, drop * (value - point.value) if is_exact else 0.0), vt)


def _reoptimised(point: Point, ball: NuclearBall) -> Point:
    small = Problem(point.loss, ball, point.x.shape, point.x.dtype)
    last = next(islice(FISTA(monotone=True)._iterates(small, point.x), _INNER_STEPS, None))
    assert isinstance(last, PointIterate)
    return last.point


def _lightened(point: Point, allowance: float) -> Array:
    """Drop the smallest singular values while f rises by at most `allowance`."""
    if not allowance > 1e-13 * abs(point.value):
        return point.x
    u, s, vt = svd(point.x)
    kept = point.x
    for rank in range(np.count_nonzero(s > len(s) * EPS * s[0]) - 1, 0, -1):
        lighter = (u[:, :rank] * (s[:rank] * (s.sum() / s[:rank].sum()))) @ vt[:rank]
        if point.loss(lighter) > point.value + allowance:
            break
        kept = lighter
    return kept


def _matrix(u: Array, core: Array, vt: Array) -> LowRankMatrix:
    left, s, right = svd(core)
    rank = numerical_rank(s)
    return from_svd(u @ left[:, :rank], s[:rank], right[:rank] @ vt)


def _frobenius(grad: Any) -> float:
    return norm(grad if isinstance(grad, np.ndarray) else grad.data)


def _atoms(x: LowRankMatrix, radius: float) -> list[LowRankMatrix]:
    size = np.array([radius])
    return [from_svd(x.u[:, [i]], size, x.vt[[i]]) for i in range(x.rank)]
