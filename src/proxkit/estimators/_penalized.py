"""Any loss with any penalty, as a regressor."""

from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from proxkit._core.arrays import Shape
from proxkit._core.checks import check_number
from proxkit._core.loss import Loss
from proxkit._core.penalty import Penalty, at_lambda
from proxkit.estimators._base import Regressor
from proxkit.estimators._data import Data
from proxkit.estimators._storage import storage_of
from proxkit.losses import Huber, LeastSquares, Logistic, Multinomial, Poisson
from proxkit.penalties import L1, Zero
from proxkit.sets import NonNegative

_LOSSES = {
    "squared_error": LeastSquares,
    "huber": Huber,
    "poisson": Poisson,
    "logistic": Logistic,
    "multinomial": Multinomial,
}
_PENALTIES: dict[str | None, Penalty] = {"l1": L1(), None: Zero()}


class PenalizedRegression(Regressor):
    """A linear model with any loss and any penalty: it minimises f(w)/n + alpha·g(w).

    With a matrix y, w is a matrix with a row for each feature, and `coef_` is its transpose. The
    attributes are as in `ElasticNet`.

    Parameters
    ----------
    loss : str or callable, default "squared_error"
        "squared_error", "huber", "poisson", "logistic" or "multinomial"; or what builds f as
        ``loss(X, y, weights=..., intercept=...)``, such as
        ``functools.partial(pk.losses.Huber, delta=2)``. It is passed `weights` only if there are
        sample weights, `offset` only if there is one, and `intercept` only with `fit_intercept`.
    penalty : Penalty, Set, "l1" or None, default "l1"
        g. "l1" is ``pk.penalties.L1()``, and None is no penalty. A `Box` among its terms binds
        `coef_` in X's own units, as `lower_bounds` and `upper_bounds` do.
    alpha : float, default 1
        The λ of g, as on a path: a factor, which for MCP and SCAD multiplies the weight.
    debias : bool, default False
        Whether to refit on the support, or at the rank, without g.
    fit_intercept, standardize, positive, lower_bounds, upper_bounds
        As in `ElasticNet`.
    tol, max_iter, warm_start, progress
        As in `ElasticNet`. Per-feature weights belong to the penalty.
    """

    _debias_keeps = "auto"

    def __init__(
        self,
        loss: Any = "squared_error",
        penalty: Penalty | str | None = "l1",
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        lower_bounds: ArrayLike | None = None,
        upper_bounds: ArrayLike | None = None,
        debias: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
    ) -> None:
        self._remember(locals())

    def _loss(self, data: Data) -> Loss:
        build = _LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss
        if isinstance(build, Loss) or not callable(build):
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, _LOSSES))}, or build a loss from X and "
                f"y as pk.losses.Huber does, but is {self.loss!r}"
            )
        options: dict[str, Any] = {} if data.weights is None else {"weights": data.weights}
        if data.offset is not None:
            options["offset"] = data.offset
        if self._flag("fit_intercept"):
            options["intercept"] = True
        # Either way X is checked first, so that an error names X.
        checked = data.operator
        f = build(checked if build in _LOSSES.values() else data.X, data.y, **options)
        if not isinstance(f, Loss):
            raise ValueError(f"loss must return a pk.Loss, but returned {f!r}")
        if "intercept" in options and not hasattr(f, "intercept"):
            raise ValueError(f"{f!r} has no intercept(x) method; set fit_intercept=False")
        self._family = next((name for name, kind in _LOSSES.items() if isinstance(f, kind)), None)
        return f

    def _penalty(self, shape: Shape) -> Penalty:
        g = _PENALTIES.get(self.penalty) if isinstance(self.penalty, str | None) else self.penalty
        if not isinstance(g, Penalty):
            raise ValueError(
                f"penalty must be a pk.Penalty, a pk.Set, 'l1' or None, but is {self.penalty!r}"
            )
        g = at_lambda(g, check_number(self.alpha, "alpha", at_least=0))
        return g + NonNegative() if self._flag("positive") else g

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Return the mean response at z = X·coef_ᵀ + intercept_ + offset.

        That is exp(z) for the Poisson loss, probabilities for the logistic and multinomial ones,
        and z for any other.
        """
        z = super().predict(X, offset=offset)
        if self._family == "multinomial":
            return storage_of(X).by_rows(partial(scipy.special.softmax, axis=1), z)
        if self._family == "logistic":
            return scipy.special.expit(z)
        return np.exp(z) if self._family == "poisson" else z

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss in ("poisson", Poisson)
        return tags
