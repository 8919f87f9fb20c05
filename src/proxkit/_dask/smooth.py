"""Losses on Dask that are not quadratic: a pass for each point, and more for its intercept."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxkit._core.arrays import Array, Shape, inner, norm
from proxkit._core.dual import DualPoint
from proxkit._dask import tasks
from proxkit._dask.evaluator import Evaluation, Evaluator
from proxkit._dask.intercept import search, solve_intercepts
from proxkit._dask.summary import DataSummary
from proxkit._dask.tasks import Predictor, Sums
from proxkit.losses._rows import RowLoss

# The scale s that makes a dual point feasible is known only after the pass. So the pass takes
# ℓ*(s·u) at these, and convexity bounds it between them, most tightly where s nears one.
_SCALES = np.array([0.7, 0.99, 0.9999])

# The most entries of the mixed derivatives, which number features × classes².
_MAX_CROSS = 200_000

# What is left of the search for an intercept, as a share of the loss. The mixed derivatives
# correct the gradient for the last step, so that both figures leave an error of rounding size.
_SETTLED, _SETTLED_WITHOUT_CROSS = 1e-14, 1e-27


@dataclass(frozen=True, eq=False)
class SecondOrder(Evaluation):
    """`rises` is ℓ*(s·u) − ℓ*(u) at the scales; the rest is as `tasks.evaluate` returns it."""

    rises: Array
    hessian: Array | None = None
    cross: Array | None = None

    def pushed(self, step: Array) -> Any:
        """Return the change in the centred gradient for a step in the intercepts."""
        if self.cross is None:
            return 0.0
        is_diagonal = self.cross.shape[1] == 1
        change = self.cross[:, 0] * step if is_diagonal else self.cross @ step
        return change.reshape(self.x.shape)

    def followed(self, move: Array) -> Any:
        """Return the step of the best intercepts for a small move, with centred columns."""
        if self.cross is None or self.hessian is None:
            return 0.0
        if self.cross.shape[1] == 1:
            right = (self.cross[:, 0] * move.reshape(len(move), -1)).sum(axis=0)
        else:
            right = np.tensordot(move, self.cross, 2)
        return -solve_intercepts(self.hessian, right).reshape(self.x.shape[1:])


class SmoothEvaluator(Evaluator):
    """`start` is near the best intercept at zero."""

    _lower_bound: float | None = None

    def __init__(
        self,
        summary: DataSummary,
        row_loss: RowLoss,
        shape: Shape,
        has_intercept: bool,
        start: Array,
    ) -> None:
        super().__init__(summary, row_loss, shape, has_intercept)
        self._start = start
        self._has_cross = row_loss.diagonal or shape[0] * shape[1] ** 2 <= _MAX_CROSS
        # The curvature that a dual point's step gives to rows of weight one that have none.
        self._floor = 1e-12 * (row_loss.curvature_bound or 0.0)

    @property
    def lower_bound(self) -> float:
        if self._lower_bound is None:
            self.evaluate(np.zeros(self.shape))
        assert self._lower_bound is not None
        return self._lower_bound

    def _pass(self, points: list[Predictor]) -> list[Sums]:
        options = {"scales": _SCALES, "has_intercept": self.has_intercept, "cross": self._has_cross}
        found = self.total(tasks.evaluate, points=points, **options)
        self._lower_bound = bound = found["lower_bound"]
        return [{**found[place], "lower_bound": bound} for place in range(len(points))]

    def _evaluate(self, xs: list[Array]) -> list[Evaluation]:
        if not self.has_intercept:
            zero = np.zeros(self.shape[1:])
            pairs = zip(xs, self._pass([Predictor(x, zero) for x in xs]), strict=True)
            return [
                SecondOrder(x, zero, at["value"], at["gradient"], at["conjugate_rises"])
                for x, at in pairs
            ]
        settled = _SETTLED if self._has_cross else _SETTLED_WITHOUT_CROSS
        searches = [search(self._guess(x), settled) for x in xs]
        waiting = {place: next(steps) for place, steps in enumerate(searches)}
        found: dict[int, Evaluation] = {}
        while waiting:
            answers = self._pass([Predictor(xs[place], c) for place, c in waiting.items()])
            for place, sums in zip(list(waiting), answers, strict=True):
                try:
                    waiting[place] = searches[place].send(sums)
                except StopIteration as end:
                    del waiting[place]
                    found[place] = self._corrected(xs[place], *end.value)
        return [found[place] for place in range(len(xs))]

    def _guess(self, x: Array) -> Array:
        """Extend the best intercept from the nearest known point."""
        known = [
            at for at in self.recent if isinstance(at, SecondOrder) and math.isfinite(at.value)
        ]
        if not known:
            return np.asarray(self._start - self.summary.means @ x)
        near = min(known, key=lambda at: norm(at.x - x))
        move = x - near.x
        return np.asarray(near.intercept - self.summary.means @ move + near.followed(move))

    def _corrected(self, x: Array, intercept: Array, sums: Sums, step: Array) -> SecondOrder:
        """Take the last step of the intercepts to first order."""
        hessian, cross = sums["hessian"], sums.get("cross")
        if cross is not None:
            shape = hessian.diagonal()[None] if cross.shape[1] == 1 else hessian
            cross = cross - np.multiply.outer(self.summary.means, shape)
        intercept = intercept + step
        if not self.row_loss.diagonal:
            intercept = (
                intercept - intercept.mean()
            )  # A common shift of the classes changes nothing.
        value = sums["value"] + float(np.vdot(sums["total"], step)) / 2
        at = SecondOrder(
            x,
            np.asarray(intercept),
            value,
            self.centred(sums),
            sums["conjugate_rises"],
            hessian,
            cross,
        )
        at.grad[...] += at.pushed(np.ravel(step))
        return at

    def hessian_product(self, at: Evaluation, v: Array) -> Array:
        assert isinstance(at, SecondOrder)
        change = Predictor(v, at.followed(v) - self.summary.means @ v)
        sums = self.total(tasks.curved, at=at.predictor, change=change)
        if at.hessian is not None and at.cross is None:
            change = Predictor(v, change.intercept - solve_intercepts(at.hessian, sums["total"]))
            sums = self.total(tasks.curved, at=at.predictor, change=change)
        return self.centred(sums)

    def dual(self, at: Evaluation, change: Predictor | None, exact: bool) -> DualPoint:
        assert isinstance(at, SecondOrder)

        def measured(scales: Array) -> Sums:
            options = {"change": change, "floor": self._floor, "scales": scales}
            return dict(self.total(tasks.dual, at=at.predictor, **options))

        if change is None:
            grad, top = at.grad, inner(at.grad, at.x) - at.value
            conjugates = top + np.append(at.rises, 0.0)
        else:
            sums = measured(np.append(_SCALES, 1.0))
            grad, conjugates = self.centred(sums), sums["conjugates"]

        def conjugate(scale: float) -> float:
            if exact and scale < 1:
                return float(measured(np.array([scale]))["conjugates"][0])
            # ℓ*(0) = −inf ℓ.
            return _chord(scale, [0.0, *_SCALES, 1.0], [-self.lower_bound, *conjugates])

        return DualPoint(grad, conjugate)

    def free_grams(self, at: Evaluation, free: list[Array]) -> dict[int, Array]:
        options = {"floor": self._floor, "free": free, "centres": self.centres}
        return dict(self.total(tasks.free_grams, at=at.predictor, **options))


def _chord(at: float, nodes: list[float], values: list[float]) -> float:
    """Interpolate linearly between values that may be infinite."""
    right = int(np.searchsorted(nodes, at))
    if nodes[right] == at:
        return float(values[right])
    share = (nodes[right] - at) / (nodes[right] - nodes[right - 1])
    return float(share * values[right - 1] + (1 - share) * values[right])
