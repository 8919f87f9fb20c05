"""Cox's proportional hazards model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import EPS, Array, Shape, as_double, inner, norm
from proxkit._core.checks import check_array, check_choice, check_mask, check_unmasked, is_dask
from proxkit._core.dual import DualPoint
from proxkit._core.lazy import lazy
from proxkit._core.linear_map import adjoint_product
from proxkit._core.loss import Loss
from proxkit.losses._free_entries import FreeColumns, is_within_reach
from proxkit.losses._linear import LinearLoss
from proxkit.losses._linear_form import InMemoryForm, LinearPoint
from proxkit.losses._risk_sets import RiskSets, curve, evaluate, fenchel_gap
from proxkit.losses._row_kernels import RowKernels
from proxkit.losses._rows import RowLoss, unshifted
from proxkit.operators._convert import to_operator

# What a Newton step may leave of the slope along the free columns, as a share of its terms.
_BALANCED = 64 * EPS

NOT_ON_DASK = "Cox does not take Dask data, since a risk set spans all the blocks; compute it first"


class Hazards:
    """The partial likelihood at one z: its `height` above its lower bound, and its `slope`."""

    def __init__(self, sets: RiskSets, z: Array) -> None:
        self._rows = rows = sets.kernels()
        self._slope, self._curvature = (
            np.empty((1, len(z))),
            np.empty((1 + rows.extra_rows, len(z))),
        )
        self.height = evaluate(rows, _as_table(z), self._slope, self._curvature)
        self.slope, self.expected = self._slope[0], self._curvature[0]

    def hessian_product(self, v: Array) -> Array:
        product = np.array(v, np.float64)
        curve(self._rows, self._curvature, product)
        return product

    def fenchel_gap(self, u: Array, scale: float) -> float:
        """Bound ℓ(z) + ℓ*(scale·u) − ⟨scale·u, z⟩, for u = `slope` + a Hessian product."""
        return fenchel_gap(self._rows, self._slope, self._curvature, _as_table(u), float(scale))


def _as_table(vector: Array) -> Array:
    return np.array(vector, np.float64, ndmin=2)


class CoxRows(RowLoss):
    """`targets` has the columns time, event and stratum. ℓ is not a sum over the rows.

    Weights that are all `factor` times as large would add a constant, which is taken off.
    """

    diagonal = False

    def __init__(self, targets: Array, weights: Array | None, efron: bool, factor: float) -> None:
        super().__init__(targets, weights)
        self.efron, self.factor = efron, factor

    @property
    def shape(self) -> Shape:
        return self.targets.shape[:1]

    @lazy
    def sets(self) -> RiskSets:
        return RiskSets(self.targets, self.weighted(np.ones(self.shape)), self.efron)

    @lazy
    def observed(self) -> Array:
        """The weighted number of events of each row."""
        return self.weighted(self.targets[:, 1])

    @property
    def lower_bound(self) -> float:
        return self.sets.lower_bound - math.log(self.factor) * float(self.observed.sum())

    def kernels(self) -> RowKernels:
        return self.sets.kernels()

    def value(self, z: Array) -> float:
        return Hazards(self.sets, z).height + self.lower_bound

    def derivative(self, z: Array) -> Array:
        return np.asarray(Hazards(self.sets, z).slope)

    def curvature(self, z: Array) -> Array:
        """Return a diagonal that is above the Hessian."""
        return np.asarray(Hazards(self.sets, z).expected)

    def hessian_product(self, z: Array, v: Array) -> Array:
        return Hazards(self.sets, z).hessian_product(v)

    def conjugate(self, u: Array) -> float:
        """Bound ℓ*, which has no closed form. `CoxPoint.dual` does so closely near a gradient."""
        return math.inf if u.any() else -self.lower_bound

    def best_intercept(self, z: Array) -> Array:
        return np.zeros(())


class CoxPoint(LinearPoint):
    """A point that shares one pass over the risk sets among its figures."""

    @lazy
    def _rows(self) -> CoxRows:
        rows = unshifted(self.form.row_loss)
        assert isinstance(rows, CoxRows)
        return rows

    @lazy
    def _hazards(self) -> Hazards:
        offset = self.form.offset
        return Hazards(self._rows.sets, self.image if offset is None else self.image + offset)

    @lazy
    def value(self) -> float:
        return self._hazards.height + self.form.lower_bound

    def _new_slope(self) -> Array:
        return np.asarray(self._hazards.slope)

    def curved(self, change: Array) -> Array:
        return self._hazards.hessian_product(change)

    def dual(self, free: Array | None) -> DualPoint | None:
        slope, grad = self.slope(), self.grad
        if free is not None:
            if (balanced := self._balanced(free)) is None:
                return None
            slope, grad = balanced, as_double(adjoint_product(self.form.A, balanced))
        pairing, hazards = inner(slope, self.image), self._hazards

        def conjugate(s: float) -> float:
            # ℓ* is convex, and at zero it is minus the lower bound.
            chord = (1 - s) * hazards.height + (s * hazards.fenchel_gap(slope, 1) if s else 0.0)
            return min(hazards.fenchel_gap(slope, s), chord) + s * pairing - self.value

        dual = DualPoint(grad, conjugate)
        return dual if free is None else dual.vanishing(free, self.x)

    def _balanced(self, free: Array) -> Array | None:
        """Return the slope after a Newton step on the free columns, or None if out of reach."""
        A, size = self.form.A, len(self.image)
        if not is_within_reach(A, int(free.sum())):
            return None
        # A constant changes nothing, and with it the basis is of centred columns.
        basis = FreeColumns(A, self._rows, intercept=True).basis(free, np.ones(size))
        curved = np.column_stack([self.curved(column) for column in basis.T])
        inverse = np.linalg.pinv(basis.T @ curved, rtol=1e-13, hermitian=True)
        slope = self.slope()
        for _ in range(3):  # Later passes remove the rounding of the first.
            slope = slope - curved @ (inverse @ (slope @ basis))
        rounding = _BALANCED * math.sqrt(size) * norm(self._rows.observed)
        return slope if norm(slope @ basis) <= rounding else None


def survival_outcomes(time: Any, event: Any, strata: Any) -> Array:
    """Check the columns time, event and stratum, and return them as numbers."""
    if any(map(is_dask, (time, event, strata))):
        raise ValueError(NOT_ON_DASK)
    time = check_array(time, "time", real=True, ndim=1)
    event = check_mask(event, "event")
    labels = np.zeros(len(time)) if strata is None else np.asarray(check_unmasked(strata, "strata"))
    for name, column in (("event", event), ("strata", labels)):
        if column.shape != time.shape:
            raise ValueError(f"{name} has shape {column.shape}, but time has shape {time.shape}")
    try:
        if (labels != labels).any():
            raise TypeError
        codes = np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise ValueError("strata must label every row, but has missing or mixed labels") from None
    return np.column_stack([as_double(time), event, codes])


class Cox(LinearLoss):
    """Minus the log partial likelihood of the proportional hazards model, at z = Ax + o.

    Without ties, f(x) = Σᵢ eventᵢ·wᵢ (ln Σⱼ wⱼ exp(zⱼ) − zᵢ), where j runs over the rows of i's
    stratum with timeⱼ ≥ timeᵢ. A constant in z changes nothing, so there is no intercept. After
    one sort, a gradient takes O(n) besides its products with A.

    Parameters
    ----------
    A : array_like, sparse matrix or linear operator
        The design, of shape (n, p). It is not copied, and sparse input is never made dense.
    time : array_like of shape (n,)
        The time of each row's event or censoring. Only their order matters.
    event : array_like of shape (n,)
        True or 1 for an event, and False or 0 for a censored row.
    weights : array_like of shape (n,), optional
        The non-negative row weights w; one by default.
    offset : array_like of shape (n,), optional
        A given term o of the log hazard.
    strata : array_like of shape (n,), optional
        A label for each row. Each stratum has a baseline hazard of its own.
    ties : "efron" or "breslow", default "efron"
        Under Breslow's rule, d tied events are all wholly in each other's sums, and whole weights
        act as repeated rows. Under Efron's, they count by 1, 1 − 1/d, ..., 1/d in d sums, each of
        which has their mean weight, as in R's ``coxph``.
    """

    _factor = 1.0

    def __init__(
        self,
        A: Any,
        time: ArrayLike,
        event: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        ties: str = "efron",
    ) -> None:
        self.ties = check_choice(ties, "ties", "efron", "breslow")
        outcomes = survival_outcomes(time, event, strata)
        if is_dask(A) or is_dask(getattr(A, "array", None)):
            raise ValueError(NOT_ON_DASK)
        A = to_operator(A, "A", outcomes.shape[:1])
        if A.output_shape != outcomes.shape[:1]:
            raise ValueError(
                f"time has {len(outcomes)} entries, but A's output has shape {A.output_shape}"
            )
        super().__init__(A, outcomes, weights=weights, offset=offset)
        self._dtype = self._solution_dtype(np.dtype(bool))  # Times say nothing about precision.

    def __repr__(self) -> str:
        return f"Cox({self.A!r}, {self.b[:, 1].sum():.0f} events, ties={self.ties!r})"

    def _row_loss(self, b: Array, weights: Array | None) -> RowLoss:
        flat = None if weights is None else weights.ravel()
        rows = CoxRows(b, flat, self.ties == "efron", self._factor)
        if not rows.observed.any():
            among = " of positive weight" * (weights is not None)
            raise ValueError(f"there is no event: every row{among} is censored")
        return rows

    def _scaled(self, factor: float) -> Loss:
        return LinearLoss._scaled(self._with(_factor=factor * self._factor), factor)

    def _at(self, x: Array) -> CoxPoint:
        assert isinstance(self._form, InMemoryForm)
        return CoxPoint(self, x, self._form)

    def _at_zero(self, zero: Array) -> CoxPoint:
        return self._at(zero).with_image(zero, np.zeros(len(self.b)))
