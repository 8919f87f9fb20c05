"""The client's side of a loss on Dask: it asks for passes, and remembers what they found."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxkit._core.arrays import Array, Shape, double_dtype
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._dask.summary import DataSummary
from proxkit._dask.tasks import Predictor, Sums
from proxkit.losses._rows import RowLoss

# Solvers, paths and estimators each come back to a point that they have just left.
_KEPT_EVALUATIONS = 4
_KEPT_INTERCEPTS = 4096


@dataclass(frozen=True, eq=False)
class Evaluation:
    """f and its gradient at x, with the best intercept there."""

    x: Array
    intercept: Array
    value: float
    grad: Array

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.x, self.intercept)


class Evaluator(ABC):
    """`row_loss` is the loss's `RowLoss` on no rows, and `shape` is that of x."""

    def __init__(
        self, summary: DataSummary, row_loss: RowLoss, shape: Shape, has_intercept: bool
    ) -> None:
        self.summary, self.row_loss, self.shape, self.has_intercept = (
            summary,
            row_loss,
            shape,
            has_intercept,
        )
        # Subtracting a centre would fill a sparse block.
        self.centres = np.zeros(shape[0]) if summary.is_sparse else summary.means
        self.recent: tuple[Evaluation, ...] = ()
        self._intercepts: dict[bytes, Array] = {}

    @property
    @abstractmethod
    def lower_bound(self) -> float:
        """A number that f is never below."""

    @abstractmethod
    def _evaluate(self, xs: list[Array]) -> list[Evaluation]:
        """Evaluate at points that are not known."""

    @abstractmethod
    def hessian_product(self, at: Evaluation, v: Array) -> Array:
        """Return ∇²f(x)·v."""

    @abstractmethod
    def dual(self, at: Evaluation, change: Predictor | None, exact: bool) -> DualPoint:
        """Return ∇ℓ as a dual point, after a first-order `change` in x if there is one.

        The conjugate is a close upper bound that needs no pass, unless it must be `exact`.
        """

    @abstractmethod
    def free_grams(self, at: Evaluation, free: list[Array]) -> dict[int, Array]:
        """Return what `tasks.free_grams` does, for the Hessian that `dual` moves by."""

    @lazy
    def at_zero(self) -> Evaluation:
        dtype = np.result_type(self.summary.means, self.summary.target_means)
        return self._remembered([np.zeros(self.shape, double_dtype(dtype))])[0]

    def evaluate(self, x: Array, *others: Array) -> Evaluation:
        """Evaluate at x. If that takes a pass, the `others` come along and are remembered."""
        if not x.any():
            return self.at_zero
        known = (at for at in self.recent if at.x.dtype == x.dtype and np.array_equal(at.x, x))
        return next(known, None) or self._remembered([x, *others])[0]

    def _remembered(self, xs: list[Array]) -> list[Evaluation]:
        # Copies, since a user may change an array after a call.
        with np.errstate(all="ignore"):
            found = self._evaluate([x.copy() for x in xs])
        self.recent = (*found, *self.recent)[:_KEPT_EVALUATIONS]
        if self.has_intercept and not self.row_loss.quadratic:
            if len(self._intercepts) > _KEPT_INTERCEPTS:
                self._intercepts = {}
            self._intercepts.update({_digest(at.x): at.intercept for at in found})
        return found

    def intercept(self, x: Array) -> Array:
        """Return the best intercept at x, which needs no pass at the points of a recent path."""
        if not self.has_intercept:
            return np.zeros(self.shape[1:])
        known = self._intercepts.get(_digest(x))
        return self.evaluate(x).intercept if known is None else known

    def total(self, task: Any, **arguments: Any) -> Any:
        """Run a pass."""
        return self.summary.passes.total(task, row_loss=self.row_loss, **arguments)

    def centred(self, sums: Sums) -> Array:
        """Return Aᴴu as if A's columns had mean zero, so that rounding in Σu is not amplified."""
        if not self.has_intercept:
            return np.asarray(sums["gradient"])
        return np.asarray(
            sums["gradient"] - np.multiply.outer(self.summary.means.conj(), sums["total"])
        )


def _digest(x: Array) -> bytes:
    # Adding zero turns −0 into 0.
    return hashlib.blake2b((x + 0.0).tobytes(), digest_size=16).digest()
