"""The problem in the order of its half-steps, and a pair of factors for it."""

import math
from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import EPS, Array, inner, read_only
from proxkit._core.lazy import lazy
from proxkit.certificates._certificate import Certificate, by_residual, passes
from proxkit.factorization._data import Data
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._half_steps import HalfStep
from proxkit.solvers._base import Iterate

# Below this share of ‖B‖², a loss from Gram matrices has lost too many digits.
_CANCELLATION = 1e-6

# The unit of the residual is never below this share of ‖B‖, or an exact fit could not pass.
_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class FactorProblem:
    """min ½‖data − xᵀy‖² + first(x) + second(y), where data is Bᵀ if `flipped` and B otherwise.

    A round solves for x and then for y.
    """

    data: Data
    first: HalfStep
    second: HalfStep
    flipped: bool
    tol: float


def loss_and_rounding(data: Data, x: Array, y: Array, for_y: FactorLoss) -> tuple[float, float]:
    """Return ½‖data − xᵀy‖² and an estimate of its rounding error."""
    energy = data.energy
    loss = 0.5 * energy + for_y(y)
    # Components that cancel one another are larger than the data, and so is their rounding.
    terms = energy + inner(y, for_y.gram.diagonal()[:, None] * y)
    if loss < _CANCELLATION * terms and (exact := data.exact_loss(x, y)) is not None:
        return exact, 4 * EPS * math.sqrt(terms) * math.sqrt(exact + EPS**2 * terms)
    return max(loss, 0.0), 2 * EPS * terms


class FactorIterate(Iterate):
    """Feasible factors, with the products that both the next round and the certificate need."""

    def __init__(
        self, model: FactorProblem, x: Array, y: Array, for_y: FactorLoss | None = None
    ) -> None:
        self.model, self.x, self.y = model, x, y
        self.for_y = for_y or FactorLoss.of(model.data.T, x)
        self.loss, rounding = loss_and_rounding(model.data, x, y, self.for_y)
        self.objective = self.loss + model.first.value(x) + model.second.value(y)
        self.rounding = rounding + 4 * EPS * abs(self.objective)

    @lazy
    def for_x(self) -> FactorLoss:
        return FactorLoss.of(self.model.data, self.y)

    @property
    def fun(self) -> float:
        return self.objective

    @property
    def settled(self) -> bool:
        """Whether the loop would accept this pair."""
        return passes(self.certificate, self.model.tol)

    def rescaled(self, scales: Array) -> "FactorIterate":
        """Return x/scales and y·scales, with no new product."""
        x, y, data = self.x / scales, self.y * scales, self.model.data
        pair = FactorIterate(self.model, x, y, FactorLoss.of(data.T, x, self.for_y.cross / scales))
        pair.for_x = FactorLoss.of(data, y, self.for_x.cross * scales)
        return pair

    @property
    def squared_unit(self) -> float:
        """What the squared residual is relative to: the terms of 2F, each counted as positive."""
        size = self.loss + abs(self.objective - self.loss)
        return max(2 * size, _FLOOR**2 * self.model.data.energy)

    def certify(self) -> Certificate:
        squared_residual = self.model.first.squared_residual(self.for_x, self.x)
        squared_residual += self.model.second.squared_residual(self.for_y, self.y)
        residual = math.sqrt(squared_residual / (self.squared_unit or 1.0))
        return by_residual(self.objective, residual, 1.0)

    def factors(self) -> tuple[Array, Array]:
        """Return the left and right factors of B."""
        return (self.y.T, self.x) if self.model.flipped else (self.x.T, self.y)

    def view(self) -> tuple[Array, Array]:
        left, right = self.factors()
        return read_only(left), read_only(right)

    def unused(self) -> Array:
        """Mark the components that add nothing to the product."""
        return np.asarray((self.for_y.gram.diagonal() == 0) | ~self.y.any(axis=1))

    def size(self) -> int:
        return int(np.count_nonzero(~self.unused()))
