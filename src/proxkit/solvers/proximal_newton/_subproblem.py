"""One proximal-point step on a quadratic model, by semismooth Newton in the dual.

The step is the z that minimises m(z) + g(z) + ‖z − x‖²/(2σ), for a model m with Hessian H. The
dual variable is the point w where the model's gradient is taken: with z(w) = prox(x − σ∇m(w), σ),
the dual function is convex and has the gradient H(w − z(w)), and ½‖w − z‖²_H is the duality gap.
This is the augmented Lagrangian method of Li, Sun and Toh (2018).

When σH is large the dual is nearly piecewise linear, and each Newton step crosses only one kink.
Then a proximal gradient step from w is accepted, as an early exit, if it lowers m + g enough.
"""

import math
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import EPS, Array, Weight
from proxkit._core.face import Face
from proxkit._core.penalty import is_indicator
from proxkit.solvers.proximal_newton._hessians import Hessian
from proxkit.solvers.proximal_newton._prox import PROX_ROUNDING, FlatTerm
from proxkit.solvers.proximal_newton._search import line_minimum

# The step is solved until ‖w − z‖²_H is this share of its own size. Below ¼, it lowers m + g.
_INEXACTNESS = 0.1
_MAX_NEWTON_STEPS = 40
# From this σH on, w is tried as the end of the step, before every so many Newton steps.
_STIFF, _TRIAL_PERIOD = 1e4, 4
# w ends the step if m + g falls by this share of what it would if g were linear.
_SUFFICIENT = 0.1
# The shares of the way to the first w that are tried, and the corrections of each under a set.
_SHARES, _CORRECTIONS = (1.0, 0.4, 0.15, 0.05, 0.01), 2
# z is found again if its rounding changes the model by this share of ⟨y, z⟩.
_NOISY = 1e-14
# The gap counts as closed within this many times what z's rounding adds to it.
_NOISE_MARGIN = 10
# The rounding of a fall in m + g, as a share of its terms.
_GAIN_ROUNDING = 1e3 * EPS


class Tangent(NamedTuple):
    """A point z, a subgradient y of g there, and the face between them."""

    z: Array
    y: Array
    face: Face
    step: float
    """The longest t of the prox that gave them. The shorter it is, the more rounding y has."""


class ProximalStep(NamedTuple):
    """The outcome of one step."""

    x: Array
    """z, or a point beside it with less rounding."""

    tangent: Tangent
    w: Array
    sigma: Weight
    gain: float
    """A cautious estimate of how much m + g has fallen. No bound rests on it."""

    newton_steps: int
    """How many it took. A search along the first counts as several."""

    noise: float = 0.0
    """The error in m that comes of z's rounding."""

    is_complete: bool = True
    """Whether z is the proximal point, and not merely a lower one."""


class Subproblem:
    """The step from x, where the model has the given gradient."""

    def __init__(self, H: Hessian, g: FlatTerm, x: Array, gradient: Array, sigma: Weight) -> None:
        self._H, self._g, self._x, self._gradient, self._sigma = H, g, x, gradient, sigma
        self._stiffness = float((sigma * H.diagonal).max())

    def solved(self, guess: Tangent | None) -> ProximalStep | None:
        """Take the step, starting on the face of `guess`. Return None if Newton's method fails."""
        H, g, x, sigma = self._H, self._g, self._x, self._sigma
        w, v = x, x - sigma * self._gradient
        if guess is not None:
            linearised = guess.z + guess.face.prox_response(v - guess.z - sigma * guess.y, sigma)
            move = H.newton_step(guess.face, sigma, linearised - x)
            w, v = x + move, x - sigma * (self._gradient + H.times(move))
        z = g.prox(v, sigma)
        for count in range(_MAX_NEWTON_STEPS):
            face, move, residual = g.face(v, z, sigma), z - x, z - w
            gap, energy, length = H.energy(residual), H.energy(move), float(move @ (move / sigma))
            sizes = np.maximum(np.abs(v[face.entries]), np.abs(z[face.entries]))
            noise = float(np.abs(H.diagonal[face.entries]) @ (PROX_ROUNDING * sizes) ** 2)
            if gap <= _INEXACTNESS * (energy + length) + _NOISE_MARGIN * noise:
                # With d = z − x, convexity gives a fall of ‖d‖²/σ + ½‖d‖²_H − ⟨z − w, Hd⟩ at least.
                # Cauchy-Schwarz bounds the last term. The last two together count as at least zero.
                gain = length + max(energy / 2 - math.sqrt(gap * energy), 0.0)
                tangent = Tangent(z, (v - z) / sigma, face, float(np.max(sigma)))
                return ProximalStep(
                    self._with_less_rounding(tangent, w, noise),
                    tangent,
                    w,
                    sigma,
                    gain,
                    count,
                    noise,
                )
            is_due = self._stiffness > _STIFF and count % _TRIAL_PERIOD == 0
            if is_due and (early := self._early_exit(w, v, count)) is not None:
                return early
            direction = H.newton_step(face, sigma, residual)
            curved = H.times(direction)
            if not (first := -float(curved @ residual)) < 0:
                break
            share, (v, z) = self._searched(w, v, direction, curved, first)
            w = w + share * direction
        return None

    def _searched(
        self, w: Array, v: Array, direction: Array, curved: Array, first: float
    ) -> tuple[float, tuple[Array, Array]]:
        """Minimise the dual along a direction; return the share of it, and the new v and z."""
        change, bend = self._sigma * curved, float(curved @ direction)

        def slope_at(share: float) -> tuple[float, tuple[Array, Array]]:
            moved = v - share * change
            z = self._g.prox(moved, self._sigma)
            return float(curved @ (w - z)) + share * bend, (moved, z)

        return line_minimum(slope_at, first)

    def _short_step(self) -> Weight:
        """Return a multiple of σ at which a gradient step on m is safe."""
        return self._sigma / max(float(np.sum(self._sigma * self._H.diagonal)), 1.0)

    def _with_less_rounding(self, at: Tangent, w: Array, noise: float) -> Array:
        """Return z, which a short prox step from w finds more exactly than a long one from x."""
        if noise <= _NOISY * float(np.abs(at.y) @ np.abs(at.z)):
            return at.z
        short = self._short_step()
        return self._g.prox(w + short * at.y, short)

    def _early_exit(self, w: Array, v: Array, count: int) -> ProximalStep | None:
        """Return a proximal gradient step from w, if that lowers m + g enough.

        The first w is Newton's step on the last face, so the way to it is searched too.
        """
        H, g, x, sigma, short = self._H, self._g, self._x, self._sigma, self._short_step()
        before, energy, y_at_w = g(x), H.energy(w - x), (v - x) / sigma
        rounding = _GAIN_ROUNDING * (abs(before) + float(np.abs(self._gradient) @ np.abs(x)))
        for share in _SHARES if count == 0 else _SHARES[:1]:
            if not before < math.inf or not share * energy > rounding:
                break
            point, y = x + share * (w - x), share * y_at_w - (1 - share) * self._gradient
            z = point
            for corrections in range(_CORRECTIONS + 1 if is_indicator(g.penalty) else 1):
                if corrections:
                    # The projection has disturbed stiff entries. This one is in H's metric.
                    point = point + H.newton_step(
                        g.face(point + short * y, z, short), sigma, z - point
                    )
                z = g.prox(point + short * y, short)
                gain = before - g.at_prox(z) - float(self._gradient @ (z - x)) - H.energy(z - x) / 2
                if gain > _SUFFICIENT * share * energy / 2 + rounding:
                    effort = count if share == 1 else _TRIAL_PERIOD
                    tangent = self._tangent_near(z, y, short)
                    return ProximalStep(z, tangent, w, sigma, gain, effort, is_complete=False)
        return None

    def _tangent_near(self, z: Array, y: Array, short: Weight) -> Tangent:
        """Return a tangent at z, or all but, whose subgradient is near y."""
        v = z + short * y
        z = self._g.prox(v, short)
        y = (v - z) / short
        if not isinstance(short, np.ndarray):
            y = self._g.sharpened(z, y, short)[1]
        return Tangent(z, y, self._g.face(v, z, short, y), float(np.max(short)))
