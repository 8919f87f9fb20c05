"""A penalty of a linear map of x."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxkit._core.arrays import Array, Shape, as_double, double_dtype, epsilon, inner, norm
from proxkit._core.checks import as_floating, check_number
from proxkit._core.lazy import lazy
from proxkit._core.linalg import gaussian
from proxkit._core.linear_map import adjoint_product, entries_of, has_exact_adjoint, product
from proxkit._core.operator import Operator
from proxkit._core.penalty import (
    HasSplitting,
    Penalty,
    Set,
    SplitTerms,
    Wrapper,
    is_indicator,
    split_terms,
)
from proxkit._core.piecewise import HasPiecewiseForm, PiecewiseForm, piecewise_form
from proxkit._core.result import warn
from proxkit._core.term import offers, shape_of, suggested_shape
from proxkit.operators._convert import to_operator
from proxkit.operators._gradient import differenced_axes
from proxkit.penalties._group import L21
from proxkit.penalties._wrapping import ImageSet, check_penalty, value_near
from proxkit.sets._base import complex_result_message

# Published wavelet filters are orthogonal only to about this.
_FRAME_TOLERANCE = 1e-10


class _Frame:
    """What random probes show of K. Scaled copies of a penalty share one."""

    def __init__(self, K: Operator) -> None:
        self._K = K

    @lazy
    def _fit(self) -> tuple[float, float]:
        """The c of KKᴴ ≈ cI, and the relative error of that."""
        K = self._K
        if K.shape[0] > K.shape[1] or not has_exact_adjoint(K):
            return 0.0, math.inf
        probe = gaussian(np.random.default_rng(0), K.output_shape, double_dtype(K.dtype))
        image = product(K, adjoint_product(K, probe))
        c = inner(probe, image) / inner(probe, probe)
        return (c, norm(image - c * probe) / norm(image)) if c > 0 else (0.0, math.inf)

    @property
    def constant(self) -> float:
        """The c of KKᴴ = cI, or zero if there is none."""
        return self._fit[0] if self._fit[1] <= _FRAME_TOLERANCE else 0.0

    @property
    def defect(self) -> float:
        return self._fit[1] if self.constant else 0.0

    @property
    def invertible(self) -> bool:
        """Whether KᴴK = cI too."""
        return self._K.shape[0] == self._K.shape[1] and self.constant > 0


class Composed(Wrapper, HasSplitting, HasPiecewiseForm):
    """The penalty x ↦ g(Kx).

    When KKᴴ = cI, which a random probe detects, the prox is v + Kᴴ(prox_{ctg}(Kv) − Kv)/c; when K
    is also square, the conjugate, dual norm and ball follow from g's. For any other K, `minimize`
    takes a splitting method.

    Parameters
    ----------
    g : Penalty
        A penalty or set.
    K : array_like, sparse matrix or linear operator
        Anything that `proxkit.operators.aslinear` takes.
    """

    def __init__(self, g: Penalty, K: Any) -> None:
        super().__init__(check_penalty(g, "g"))
        self.K = to_operator(K, "K", takes_approximate=True)
        # A gap needs the true adjoint. Written past the guard, since the base class has set this.
        object.__setattr__(self, "convex", g.convex and has_exact_adjoint(self.K))
        if isinstance(g, L21) and g.axis == 1 and differenced_axes(self.K) is not None:
            warn(
                "L21 takes its norms along axis 1 here, which is an axis of x. Total variation "
                "takes them across the directions of the Gradient: use L21(weight, axis=0), or TV.",
                UserWarning,
            )
        self._frame = _Frame(self.K)
        self._entrywise, self._sign_invariant, self._strong_convexity = False, False, 0.0
        if (needed := shape_of(g)) is not None:
            outputs = self.K.output_shape
            if outputs not in (needed, needed[:-1]):
                raise ValueError(f"K gives shape {outputs}, but {g!r} needs {needed}")
            self._shape = self.K.input_shape + needed[len(outputs) :]

    def _around(self, g: Penalty) -> Composed:
        return self._with(g=g, _indicator=is_indicator(g))

    def _image(self, x: Array) -> Array:
        return np.asarray(self.K @ as_double(x))

    def _preimage(self, y: Array, like: Array) -> Array:
        """Return Kᴴy/c in the dtype of `like`."""
        x = adjoint_product(self.K, y) / self._frame.constant
        if x.dtype.kind == "c" and like.dtype.kind != "c":
            if norm(x.imag) > _FRAME_TOLERANCE * max(norm(x), norm(like)):
                raise ValueError(complex_result_message(self))
            x = x.real
        return np.asarray(x, like.dtype)

    def __call__(self, x: ArrayLike) -> float:
        """Return g(Kx)."""
        x = as_floating(x, "x")
        image = self._image(x)
        if (value := self.g(image)) != math.inf:
            return value
        size = max(norm(image), math.sqrt(self._frame.constant) * norm(x))
        slack = max(1e-13, 4 * epsilon(x.dtype), 10 * self._frame.defect)
        return value_near(self.g, image, slack * size)

    def prox(self, v: ArrayLike, step: float = 1.0) -> Array:
        """Return the prox, when KKᴴ = cI."""
        if not self._offers("prox"):
            raise NotImplementedError(
                f"{self!r} has a closed-form prox only when g has one and KKᴴ = cI; "
                "minimize() solves the other cases by a splitting method"
            )
        v, c = as_floating(v, "v"), self._frame.constant
        image = self._image(v)
        moved = self.g.prox(image, c * check_number(step, "step", at_least=0))
        if self._frame.invertible:
            return self._preimage(moved, v)
        x = as_double(v) + self._preimage(moved - image, as_double(v))
        if norm(x) < 0.1 * norm(v):  # Much of v has cancelled, and left its rounding.
            x = x + self._preimage(moved - self._image(x), x)
        return x.astype(v.dtype, copy=False)

    def _dual_image(self, u: ArrayLike, method: str) -> Array:
        if not self._frame.invertible:
            self._lacks(method)
        u = as_floating(u, "u")
        image = self._image(u) / self._frame.constant
        return image.astype(np.result_type(u, 1j if image.dtype.kind == "c" else 1.0), copy=False)

    def conjugate(self, u: ArrayLike) -> float:
        """Return g*(Ku/c), for a square K with KKᴴ = cI."""
        return self.g.conjugate(self._dual_image(u, "conjugate"))

    def dual_norm(self, u: ArrayLike) -> float:
        """Return g's dual norm of Ku/c, for a square K with KKᴴ = cI."""
        return self.g.dual_norm(self._dual_image(u, "dual_norm"))

    def ball(self, radius: float) -> Set:
        """Return the set {x : g(Kx) ≤ radius}, when KKᴴ = cI."""
        if not self._offers("ball"):
            raise NotImplementedError(
                f"{self!r} does not offer ball(); minimize() takes Composed(g.ball(radius), K)"
            )
        inside = self.g.ball(radius)
        composed = self._around(inside)
        if not (self._frame.invertible and offers(inside, "lmo")):
            return ImageSet(composed)
        return ImageSet(composed, composed._vertex)

    def _vertex(self, direction: Array) -> Array:
        assert isinstance(self.g, Set)
        return self._preimage(self.g.lmo(self._image(direction)), direction)

    def _offers(self, method: str) -> bool:
        if method in ("prox", "ball"):
            return offers(self.g, method) and self._frame.constant > 0
        if method in ("conjugate", "dual_norm"):
            return offers(self.g, method) and self._frame.invertible
        return super()._offers(method)

    def _split_terms(self, shape: Shape) -> SplitTerms:
        # Kept whole, a penalty behind a frame that is not square would have no conjugate.
        whole = self._offers("prox") and (self._frame.invertible or self._indicator)
        if whole and not self._iterative:
            return [(self, None)]
        image = self.K.output_shape + shape[len(self.K.input_shape) :]
        pieces = split_terms(self.g, image)
        if any(J is not None and J.input_shape != self.K.output_shape for _, J in pieces):
            return [(self.g, self.K)]
        return [(h, self.K if J is None else J @ self.K) for h, J in pieces]

    def _inner_point(self, x: Array) -> None:
        return None  # The directions that g leaves free are not entries of x.

    def _inner_dual(self, u: Array) -> Array | None:
        return self._dual_image(u, "conjugate") if self._frame.invertible else None

    def _zero_level(self, u: Array) -> float | None:
        lam = super()._zero_level(u)
        return None if lam == math.inf else lam

    def _piecewise(self, shape: Shape) -> PiecewiseForm | None:
        form = piecewise_form(self.g, self.K.output_shape + shape[len(self.K.input_shape) :])
        if form is None or (matrix := entries_of(self.K, shape)) is None:
            return None
        return [block.composed(matrix) for block in form]

    def _suggested_shape(self) -> Shape | None:
        return self.K.input_shape + (suggested_shape(self.g) or ())[len(self.K.output_shape) :]
