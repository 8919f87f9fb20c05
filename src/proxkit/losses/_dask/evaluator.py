"""The client's side of a loss on Dask: it asks for passes, and remembers what they found."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxkit._core.arrays import Array, Shape, double_dtype
from proxkit._core.lazy import lazy
from proxkit._core.point import Dual
from proxkit.losses._dask.survey import Survey
from proxkit.losses._dask.tasks import Predictor, Sums
from proxkit.losses._rows import Rows

# Solvers, paths and estimators each come back to a point that they have just left.
_KEPT_EVALUATIONS = 4
_KEPT_OFFSETS = 4096


@dataclass(frozen=True, eq=False)
class Evaluation:
    """f and its gradient at x, with the best offset there."""

    x: Array
    offset: Array
    value: float
    grad: Array

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.x, self.offset)


class Evaluator(ABC):
    """`kind` is the loss's `Rows` on no rows, and `shape` is that of x."""

    def __init__(self, survey: Survey, kind: Rows, shape: Shape, intercept: bool) -> None:
        self.survey, self.kind, self.shape, self.intercept = survey, kind, shape, intercept
        # Subtracting a centre would fill a sparse block.
        self.centres = np.zeros(shape[0]) if survey.is_sparse else survey.means
        self.recent: tuple[Evaluation, ...] = ()
        self._offsets: dict[bytes, Array] = {}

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
    def dual(self, at: Evaluation, change: Predictor | None, exact: bool) -> Dual:
        """Return ∇ℓ as a dual point, after a first-order `change` in x if there is one.

        The conjugate is a close upper bound that needs no pass, unless it must be `exact`.
        """

    @abstractmethod
    def free_grams(self, at: Evaluation, free: list[Array]) -> dict[int, Array]:
        """Return what `tasks.free_grams` does, for the Hessian that `dual` moves by."""

    @lazy
    def at_zero(self) -> Evaluation:
        dtype = np.result_type(self.survey.means, self.survey.target_means)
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
        if self.intercept and not self.kind.quadratic:
            if len(self._offsets) > _KEPT_OFFSETS:
                self._offsets = {}
            self._offsets.update({_digest(at.x): at.offset for at in found})
        return found

    def offset(self, x: Array) -> Array:
        """Return the best offset at x, which needs no pass at the points of a recent path."""
        if not self.intercept:
            return np.zeros(self.shape[1:])
        known = self._offsets.get(_digest(x))
        return self.evaluate(x).offset if known is None else known

    def total(self, task: Any, **arguments: Any) -> Any:
        """Run a pass."""
        return self.survey.passes.total(task, kind=self.kind, **arguments)

    def centred(self, sums: Sums) -> Array:
        """Return Aᴴu as if A's columns had mean zero, so that rounding in Σu is not amplified."""
        if not self.intercept:
            return np.asarray(sums["pull"])
        return np.asarray(sums["pull"] - np.multiply.outer(self.survey.means.conj(), sums["total"]))


def _digest(x: Array) -> bytes:
    # Adding zero turns −0 into 0.
    return hashlib.blake2b((x + 0.0).tobytes(), digest_size=16).digest()
