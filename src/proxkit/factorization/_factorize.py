"""The front door of the factorisations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxkit._core.arrays import EPS, Array, as_double, epsilon
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.checks import check_integer, check_number
from proxkit._core.penalty import Penalty
from proxkit._core.result import Report, State, Status, warn
from proxkit.factorization._alternating import alternating_iterates
from proxkit.factorization._data import Data, make_data
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._half_steps import HalfStep, half_step
from proxkit.factorization._iterate import FactorIterate, FactorProblem, loss_and_rounding
from proxkit.factorization._start import make_start
from proxkit.penalties import Zero
from proxkit.solve._loop import Controls, describe, run
from proxkit.solvers._base import Limits

_LIMITS = Limits("alternating", max_iter=10_000)


@dataclass(frozen=True, kw_only=True, eq=False)
class Factorization(Report):
    """Factors with B ≈ left @ right.

    Attributes
    ----------
    left, right : ndarray
        The factors, of shapes (m, rank) and (rank, n).
    fun : float
        The objective F.
    residual : float
        The scale-free stationarity measure that `factorize` describes.
    gap : None
        The problem is not convex, so it has no duality gap.
    success : bool
        Whether residual ≤ tol.
    status, message, nit, solver, history
        As in `Result`. `history.size` counts the components in use.
    """

    left: Array = field(repr=False)
    right: Array = field(repr=False)


def factorize(
    B: Any,
    rank: int,
    *,
    left: Penalty | None = None,
    right: Penalty | None = None,
    mask: Any = None,
    init: str | tuple[Any, Any] = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    random_state: Any = 0,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> Factorization:
    """Find a stationary point of F(L, R) = ½‖B − LR‖² + left(L) + right(R).

    F never rises from one iteration to the next, beyond rounding.

    Parameters
    ----------
    B : array_like or sparse matrix of shape (m, n)
        Sparse input stays sparse; the entries that it does not store are zeros.
    rank : int
        The number of components, which may exceed m and n.
    left, right : Penalty or Set, optional
        The terms on L, of shape (m, rank), and on R, of shape (rank, n). If one is a penalty,
        bound or penalise the other too: otherwise rescaling the factors cancels it.
    mask : array_like or sparse matrix of bool, optional
        True where B is observed. Other entries of B are ignored and may be NaN.
    init : str or (left, right), default "auto"
        "svd", "random", or "nndsvd", the non-negative parts of the SVD, whose zeros "nndsvda"
        fills with a typical entry and "nndsvdar" with small random ones. "auto" is "nndsvd" if
        both factors are non-negative, and "svd" otherwise. Of a pair, one may be None.
    tol : float, default 1e-4
        The solve has converged when residual ≤ tol. The residual is the length of a proximal
        gradient step in both factors, weighted by the curvature, over √(2F). Its square is about
        the share of F that such a step would save, whatever the units of B.
    max_iter : int, default 10000
        The most rounds, each of which updates both factors.
    max_time : float, optional
        The most seconds, checked after each round.
    random_state : int, Generator, RandomState or None, default 0
        The seed of the random starts, and of the approximate SVD of a large or sparse B.
    callback : callable, optional
        As in `minimize`; ``state.x`` is the pair (left, right).
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Factorization

    Warns
    -----
    ConvergenceWarning
        On any ending but convergence or a stop by the callback.
    UserWarning
        If a row or column of B has no observed entry.
    """
    controls = Controls(max_iter, max_time, callback, progress)
    return factorize_data(make_data(B, mask), rank, left, right, init, tol, controls, random_state)


def factorize_data(
    data: Data,
    rank: int,
    left: Penalty | None,
    right: Penalty | None,
    init: Any,
    tol: float,
    controls: Controls,
    random_state: Any,
) -> Factorization:
    """Do the work of `factorize` on checked data."""
    rank, tol = check_integer(rank, "rank", at_least=1), check_number(tol, "tol", at_least=0)
    terms = [Zero() if g is None else g for g in (left, right)]
    # Single precision cannot hold a tighter answer, so none is sought.
    reachable = tol if epsilon(data.dtype) == EPS else max(tol, epsilon(data.dtype))
    model = _model(data, rank, terms, reachable)
    _warn_of_empty_lines(data)
    with single_threaded_blas():
        start = make_start(model, rank, init, generator(random_state))
        outcome = run(_LIMITS, alternating_iterates(start), reachable, controls)
    pair, status, cause = outcome.iterate, outcome.status, outcome.cause
    assert isinstance(pair, FactorIterate)
    certificate = pair.certificate
    factors = [np.array(factor, data.dtype, order="C") for factor in pair.factors()]
    if data.dtype != pair.x.dtype:
        penalty = sum(float(g(factor)) for g, factor in zip(terms, factors, strict=True))
        certificate = replace(certificate, fun=loss_of(data, *factors) + penalty)
    if status is Status.CONVERGED and reachable > tol and pair.size():
        status, cause = Status.STALLED, f"the precision of {data.dtype} cannot hold this tolerance"
    message = describe(status, cause, certificate, tol) + _cancellation_note(model)
    if status not in (Status.CONVERGED, Status.STOPPED):
        warn(message)
    return Factorization(
        left=factors[0],
        right=factors[1],
        fun=certificate.fun,
        gap=None,
        residual=certificate.residual,
        status=status,
        message=message,
        nit=outcome.nit,
        solver=_LIMITS.name,
        history=outcome.history,
    )


def generator(random_state: Any) -> np.random.Generator:
    """Turn any kind of seed into a generator."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be a non-negative integer, a generator or None, "
            f"but is {random_state!r}"
        ) from None


def loss_of(data: Data, left: Array, right: Array) -> float:
    """Return ½‖B − left·right‖² over the observed entries."""
    x, y = (np.ascontiguousarray(as_double(factor)) for factor in (left.T, right))
    with single_threaded_blas():
        return loss_and_rounding(data, x, y, FactorLoss.of(data.T, x))[0]


def _model(data: Data, rank: int, terms: list[Penalty], tol: float) -> FactorProblem:
    m, n = data.shape
    left = half_step(terms[0], "left", (m, rank), data)
    right = half_step(terms[1], "right", (rank, n), data)

    # The factor that is solved second is extrapolated, which suits a dense or small one.
    def priority(block: HalfStep, size: int) -> tuple[bool, bool, int]:
        return not block.confined, bool(block.form and block.form.has_l1), size

    if priority(left, m) >= priority(right, n):
        return FactorProblem(data, left, right, False, tol)
    return FactorProblem(data.T, right, left, True, tol)


def _warn_of_empty_lines(data: Data) -> None:
    if data.pattern is None:
        return
    for name, side in (("row", data), ("column", data.T)):
        if len(empty := np.flatnonzero(side.observed_per_row() == 0)):
            listed = ", ".join(map(str, empty[:10])) + ", ..." * (len(empty) > 10)
            warn(
                f"no entry is observed in {name}{'s' * (len(empty) > 1)} {listed}, so the data "
                "says nothing about the factors there",
                UserWarning,
            )


def _cancellation_note(model: FactorProblem) -> str:
    for one, other in ((model.first, model.second), (model.second, model.first)):
        if one.shrinks and other.form is not None and not (other.shrinks or other.confined):
            return (
                " Only one factor is penalised and the other is unbounded, so rescaling them "
                "cancels the penalty: bound the other, for example by sets.L2Ball."
            )
    return ""
