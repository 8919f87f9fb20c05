"""FISTA on the dual of a strongly convex problem."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, inner, norm
from proxkit._core.loss import Loss, NoLoss
from proxkit.certificates.problem import Problem
from proxkit.losses._linear import LinearLoss, LinearPoint
from proxkit.solvers._newton import newton_points
from proxkit.solvers.splitting.base import Snapshot, SplittingSolver
from proxkit.solvers.splitting.curvature import diagonal_hessian
from proxkit.solvers.splitting.pieces import Mapped, Pair, Piece, Split

# A prox with a step this much longer than 1/m is the gradient of the conjugate, to rounding.
_ENDLESS = 1e18


class DualGradient(SplittingSolver):
    """FISTA on the dual, min_y s*(−Σ Kᵢᴴyᵢ) + Σ hᵢ*(yᵢ), with x = ∇s*(−Σ Kᵢᴴyᵢ).

    s is the strongly convex part. It is either f = (m/2)‖x − c‖², as in denoising, together with
    one term of g that acts on x itself; or a strongly convex term of g such as `ElasticNet`, and
    then f = ℓ(Ax) is one of the hᵢ(Kᵢx). The dual starts at zero, whatever x0 is.
    """

    name = "dual"

    def _refusal(self, problem: Problem) -> str | None:
        split = Split(problem)
        if reason := split.refusal():
            return reason
        if isotropic_curvature(problem):
            return None
        if _strongest(split) is None:
            return "it needs a strongly convex g, or a multiple of ‖x − c‖² as f"
        if not isinstance(problem.f, LinearLoss | NoLoss):
            return f"it needs f of the form ℓ(Ax), but f is {problem.f!r}"
        return None

    def _snapshots(self, split: Split, x0: Array, stiffness: float) -> Iterator[Snapshot]:
        modulus, base, minimiser = _strongly_convex_part(split)
        terms: list[Mapped] = [piece for piece in split.pieces if piece is not base]
        if isinstance(split.problem.f, LinearLoss) and not isotropic_curvature(split.problem):
            terms.append(_Fit(split.problem.f, split.problem))
        steps = [modulus / (len(terms) * term.size**2) for term in terms]
        duals = ahead = [np.zeros_like(term.forward(x0)) for term in terms]
        count, zero = 0, np.zeros_like(x0)
        while True:
            pulls = (term.backward(y) for term, y in zip(terms, ahead, strict=True))
            at_base = minimiser(sum(pulls, zero))
            pairs: dict[Mapped | None, Pair] = {base: at_base}
            for term, step, y in zip(terms, steps, ahead, strict=True):
                pairs[term] = term.split(term.forward(at_base.z) + y / step, step)
            yield Snapshot(at_base.z, [pairs[piece] for piece in split.pieces])
            moves = [pairs[term].y - y for term, y in zip(terms, duals, strict=True)]
            duals = [pairs[term].y for term in terms]
            uphill = zip(ahead, duals, moves, steps, strict=True)
            count = 0 if sum(inner(a - y, move) / t for a, y, move, t in uphill) > 0 else count + 1
            ahead = [y + move * (count / (count + 3)) for y, move in zip(duals, moves, strict=True)]


def isotropic_curvature(problem: Problem) -> float:
    """Return m if f is (m/2)‖x − c‖² plus a constant, and otherwise zero."""
    diagonal = diagonal_hessian(problem)
    if diagonal is None or diagonal.min() < (1 - 1e-11) * diagonal.max():
        return 0.0
    return float(diagonal.mean())


def _strongest(split: Split) -> Piece | None:
    direct = (piece for piece in split.pieces if piece.K is None and piece.h._strong_convexity)
    return max(direct, key=lambda piece: piece.h._strong_convexity, default=None)


def _strongly_convex_part(split: Split) -> tuple[float, Piece | None, Callable[[Array], Pair]]:
    """Return s's modulus, its piece of g, and p ↦ argmin s(x) + ⟨p, x⟩ with that piece's y."""
    problem = split.problem
    if modulus := isotropic_curvature(problem):
        home, slope = split.home, problem.f._at_zero(problem.zeros()).grad

        def denoised(pull: Array) -> Pair:
            v = (slope + pull) / -modulus
            return Pair(v, v) if home is None else home.split(v, modulus)

        return modulus, home, denoised
    base = _strongest(split)
    assert base is not None
    step = _ENDLESS / base.h._strong_convexity
    return base.h._strong_convexity, base, lambda pull: Pair(base.prox(pull * -step, step), -pull)


class _Fit(Mapped):
    """The loss ℓ(Ax) as a term, with ℓ's prox by Newton's method."""

    def __init__(self, f: LinearLoss, problem: Problem) -> None:
        super().__init__(f.A, problem)
        self._f = f
        self._last: Array | None = None

    def prox(self, v: Array, step: float) -> Array:
        near = _Near(self._f, v)
        start = near._at(np.zeros_like(v) if self._last is None else self._last - v)
        bend = 1 / step + self._f._rows.curvature(near.rows_at(start.x).prediction)
        for point in islice(newton_points(start, 1 / step, lambda r: r / bend), 50):
            error = norm((point.grad + point.x / step) / bend)
            if error <= 1e-13 * norm(point.x) + 1e-15 * norm(v):
                break
        self._last = v + point.x
        return self._last


class _Near(Loss):
    """d ↦ ℓ(v + d)."""

    def __init__(self, f: LinearLoss, v: Array) -> None:
        self._f, self._v, self._quadratic = f, v, f._quadratic

    def rows_at(self, d: ArrayLike) -> LinearPoint:
        return LinearPoint(self._f, self._v, image=self._v + np.asarray(d))

    def __call__(self, x: ArrayLike) -> float:
        return self.rows_at(x).value

    def grad(self, x: ArrayLike) -> Array:
        return self.rows_at(x).slope()

    def hessian_product(self, x: ArrayLike, v: ArrayLike) -> Array:
        return self.rows_at(x).curved(np.asarray(v))
