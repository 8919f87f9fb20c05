"""Half-steps: how one factor is improved while the other is fixed, by what its penalty offers."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from proxkit._core.arrays import EPS, Array, Shape, blend, inner, norm
from proxkit._core.penalty import Penalty, Set, has_iterative_prox
from proxkit._core.term import offers, shape_of
from proxkit.factorization._data import Data
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._factor_penalty import FactorPenalty, plain_terms, recognise
from proxkit.factorization._hals import SETTLED, squared_moves, sweep_components
from proxkit.factorization._row_solvers import solve_rows
from proxkit.factorization._split_prox import SplitProx

_PROX_STEPS = 20


class HalfStep(ABC):
    """A factor's penalty g with a way to lower q + g. Factors have one component to a row."""

    form: FactorPenalty | None

    confined: bool
    """Whether g is a constraint that fixes the factor's scale."""

    shrinks: bool
    """Whether g is a penalty that a smaller factor would lower."""

    positive: bool
    """Whether g keeps the factor non-negative."""

    @abstractmethod
    def improve(self, q: FactorLoss, x: Array) -> Array:
        """Return a feasible point, no worse than x if x is feasible. It may overwrite x."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return g at a feasible x."""

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """Return argmin ½‖x − v‖² + step·g(x)."""

    @abstractmethod
    def nearest(self, v: Array) -> Array:
        """Return a feasible point at or near v."""

    def squared_residual(self, q: FactorLoss, x: Array) -> float:
        """Return the squared length of a proximal gradient step, weighted by the curvature."""
        curvature = q.lipschitz or _TINY
        move = self.prox(x - q.grad(x) / curvature, 1 / curvature) - x
        return curvature * inner(move, move)


# The curvature to assume when the other factor is zero, so that a step only minimises g.
_TINY = 1e-100


class _ClosedForm(HalfStep):
    form: FactorPenalty

    def __init__(self, form: FactorPenalty) -> None:
        self.form, self.positive = form, form.positive
        self.confined = form.radius < math.inf
        weighted = form.has_l2 or bool(form.l1[np.isfinite(form.l1)].any())
        self.shrinks = weighted and not self.confined

    def nearest(self, v: Array) -> Array:
        fixed = np.where(np.isinf(self.form.l1), math.inf, 0.0)
        bare = replace(self.form, l1=fixed, l2=np.zeros((len(v), 1)))
        return bare.minimiser(v, 1.0)

    def value(self, x: Array) -> float:
        return float(self.form.costs(x).sum())

    def prox(self, v: Array, step: float) -> Array:
        return self.form.minimiser(v / step, 1 / step)

    def squared_residual(self, q: FactorLoss, x: Array) -> float:
        form, curvature = self.form, q.diagonal
        if form.radius < math.inf:
            curvature = curvature.max(axis=None if form.whole else 1, keepdims=True)
        linear = curvature * x
        linear -= q.grad(x)
        move = form.minimiser(linear, curvature)
        move -= x
        squared_residual = inner(move, (curvature + form.l2) * move)
        if form.has_l1 and not curvature.all():
            # Where the loss is flat, the whole ℓ1 term could be saved.
            squared_residual += 2 * form.costs(np.where(curvature > 0, 0, x))[0].sum()
        return squared_residual


class _Coordinates(_ClosedForm):
    """Coordinate descent, by whichever kernel is cheaper for the factor's present density."""

    def __init__(self, form: FactorPenalty, sweeps: int) -> None:
        super().__init__(form)
        self._sweeps = sweeps

    def improve(self, q: FactorLoss, x: Array) -> Array:
        form = self.form
        if form.radius == math.inf and (
            q.incomplete is not None or form.entrywise or _is_sparse(x)
        ):
            solve_rows(q, x, form.l1, form.l2, form.positive, self._sweeps)
        else:
            l1, l2 = form.l1[:, 0], form.l2[:, 0]
            sweep_components(q.gram, q.cross, x, l1, l2, form.positive, form.radius, self._sweeps)
        return x

    def squared_residual(self, q: FactorLoss, x: Array) -> float:
        form = self.form
        if self.confined or form.entrywise or q.incomplete is not None or not q.diagonal.all():
            return super().squared_residual(q, x)
        weights = (q.diagonal[:, 0], form.l1[:, 0], form.l2[:, 0])
        return squared_moves(x, q.times(x), q.cross, *weights, form.positive)


def _is_sparse(x: Array) -> bool:
    # Row by row, an entry costs as much as 12 of a sweep's operations and a nonzero 3k.
    sample = x[:, :: max(1, x.shape[1] // 64)]
    return bool(12 + 3 * len(x) * np.count_nonzero(sample) / sample.size < len(x))


class _Linear(_ClosedForm):
    """The closed form (G + l2 + μ)x = cross, where μ is the multiplier of a Frobenius ball."""

    def improve(self, q: FactorLoss, x: Array) -> Array:
        hessian = q.gram + np.diag(self.form.l2[:, 0])
        if self.form.radius < math.inf:
            values, vectors = _positive_part(hessian)
            target = vectors.conj().T @ q.cross
            shift = _multiplier(values, np.linalg.norm(target, axis=1), self.form.radius)
            return self.nearest((vectors / (values + shift)) @ target)
        # A unit diagonal keeps small components clear of the cut-off.
        size = np.sqrt(hessian.diagonal().real)[:, None]
        size[size == 0] = 1
        values, vectors = _positive_part(hessian / size / size.T)
        vectors = vectors / size
        x += (vectors / values) @ vectors.conj().T @ (q.cross - hessian @ x)
        return x


def _positive_part(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 16 * len(values) * EPS * values[-1]
    return values[kept], vectors[:, kept]


def _multiplier(values: Array, sizes: Array, radius: float) -> float:
    """Return the least μ ≥ 0 with ‖sizes/(values + μ)‖ ≤ radius.

    One over that norm is concave in μ, so Newton's method on it rises to the root.
    """
    shift = 0.0
    for _ in range(100):
        parts = sizes / (values + shift)
        length = float(np.linalg.norm(parts))
        if length <= radius * (1 + 4 * EPS):
            break
        shift += (length / radius - 1) / float(((parts / length) ** 2 / (values + shift)).sum())
    return shift


class _Proximal(HalfStep):
    """Accelerated proximal gradient steps, which need only a prox."""

    def improve(self, q: FactorLoss, x: Array) -> Array:
        curvature = q.lipschitz or _TINY
        grad = q.grad(x)
        ahead, grad_ahead, best, first_move = x, grad, math.inf, 0.0
        for count in range(_PROX_STEPS):
            new = self.prox(ahead - grad_ahead / curvature, 1 / curvature)
            new_grad = q.grad(new)
            value = 0.5 * inner(new, new_grad - q.cross) + self.value(new)
            # The first step has no momentum, so it is safe.
            if count and not value <= best:
                break
            move = inner(new - x, new - x)
            weight = 1 + count / (count + 3)
            ahead, grad_ahead = blend(x, new, weight), blend(grad, new_grad, weight)
            x, grad, best, first_move = new, new_grad, value, first_move or move
            if move <= SETTLED * first_move:
                break
        return x


class _ClosedFormProximal(_ClosedForm, _Proximal):
    """A known form that no kernel takes, such as a ball on data with missing entries."""


class _AnyPenalty(_Proximal):
    """Any other penalty, which sees the factor as the user does."""

    form = None

    def __init__(self, g: Penalty, transposed: bool, probe: Array) -> None:
        self.g, self._transposed = g, transposed
        # An iterative projection from very far away would take long.
        distance = 30 if has_iterative_prox(g) else 1e6
        near, far = self.nearest(probe), self.nearest(-distance * probe)
        self.positive = probe.dtype.kind != "c" and min(near.min(), far.min()) >= 0
        # A cone, such as a bound on the number of nonzeros, leaves the scale free.
        self.confined = isinstance(g, Set) and norm(far) < math.sqrt(distance) * norm(near)
        self.shrinks = not any(isinstance(term, Set) for term in plain_terms(g))

    def nearest(self, v: Array) -> Array:
        if not isinstance(self.g, Set) and math.isfinite(self.value(v)):
            return v
        return self.prox(v, EPS * inner(v, v) / v.size or EPS)

    def squared_residual(self, q: FactorLoss, x: Array) -> float:
        squared_residual = super().squared_residual(q, x)
        # A prox that was not found proves nothing.
        return (
            math.inf
            if isinstance(self.g, SplitProx) and not self.g.outcomes[-1]
            else squared_residual
        )

    def _turned(self, x: Array) -> Array:
        return np.ascontiguousarray(x.T if self._transposed else x)

    def value(self, x: Array) -> float:
        return float(self.g(self._turned(x)))

    def prox(self, v: Array, step: float) -> Array:
        given = self._turned(v)
        x = np.array(self.g.prox(given, step), v.dtype)
        if x.shape != given.shape:
            raise ValueError(f"the prox of {self.g!r} turned shape {given.shape} into {x.shape}")
        return self._turned(x)


def half_step(g: Penalty, name: str, shape: Shape, data: Data) -> HalfStep:
    """Choose the half-step for the factor called `name`, "left" or "right", of this shape."""
    if not isinstance(g, Penalty):
        raise TypeError(f"{name} must be a pk.Penalty, a pk.Set or None, but is {g!r}")
    if shape_of(g) not in (None, shape):
        raise ValueError(f"the {name} factor has shape {shape}, but {g!r} needs {shape_of(g)}")
    form = recognise(g, shape, component_axis=int(name == "left"))
    if form is None:
        g = g if offers(g, "prox") else SplitProx(g)
        probe = np.cos(np.arange(math.prod(shape), dtype=data.values.dtype)).reshape(shape)
        return _AnyPenalty(g, name == "left", probe.T if name == "left" else probe)
    real, complete = data.dtype.kind != "c", data.pattern is None
    if form.positive and not real:
        raise ValueError(f"{name}={g!r} does not take complex numbers, but B is {data.dtype}")
    free = form.radius == math.inf
    if complete and (free or form.whole) and not (form.has_l1 or form.positive or form.entrywise):
        return _Linear(form)
    if real and (free or (complete and not form.whole and not form.entrywise)):
        # Sweeps may cost about as much as the product with B that precedes them.
        affordable = data.values.size // math.prod(shape)
        return _Coordinates(form, min(max(affordable, 5), 100))
    return _ClosedFormProximal(form)
