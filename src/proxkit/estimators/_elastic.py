"""The penalty that the lasso, the elastic net and their grouped forms share."""

from typing import Any

import numpy as np

from proxkit._core.arrays import Array, Shape
from proxkit._core.checks import check_number
from proxkit._core.penalty import Penalty, at_lambda
from proxkit.estimators._base import LinearModel
from proxkit.estimators._weighting import checked_penalty_weights, on_indicators
from proxkit.penalties import L1, GroupL1, SquaredL2
from proxkit.sets._groups import Groups
from proxkit.sets._thresholding import times


def check_l1_ratio(l1_ratio: Any) -> float:
    return check_number(l1_ratio, "l1_ratio", at_least=0, at_most=1)


class ElasticModel(LinearModel):
    """A model with the penalty alpha·Σ_G v_G (ρ‖w_G‖₂ + (1 − ρ)/2·‖w_G‖₂²).

    ρ is `l1_ratio` and v is `penalty_weights`. Without `groups` each coefficient is a group.
    An estimator that lacks one of these parameters gets the value below.
    """

    l1_ratio: Any = 1.0
    groups: Any = None

    def _penalty(self, shape: Shape) -> Penalty:
        alpha = check_number(self.alpha, "alpha", at_least=0)
        return at_lambda(self._unit_penalty(shape, check_l1_ratio(self.l1_ratio)), alpha)

    def _unit_penalty(self, shape: Shape, l1_ratio: float) -> Penalty:
        """Return the penalty at alpha = 1, on the columns that encode the features."""
        if self._encoding is None:
            return self._feature_penalty(shape, l1_ratio)
        shape = (self.n_features_in_, *shape[1:])
        return on_indicators(self._feature_penalty(shape, l1_ratio), self._encoding, shape)

    def _feature_penalty(self, shape: Shape, l1_ratio: float) -> Penalty:
        """Return it as if each feature were one column. A group spans all the targets."""
        positive, column = self._flag("positive"), (-1,) + (1,) * (len(shape) - 1)
        g: Penalty
        if self.groups is None:
            weights = checked_penalty_weights(self.penalty_weights, shape[0], "feature")
            by_feature = weights = weights if np.ndim(weights) == 0 else np.reshape(weights, column)
            g = L1(times(l1_ratio, weights), positive=positive)
        else:
            parts = Groups(self.groups, 1.0).of(shape[:1])
            count = parts.count - parts.padded
            weights = parts.weights(checked_penalty_weights(self.penalty_weights, count, "group"))
            labels: Array = parts.labels.reshape(column)
            by_feature = weights[labels] if isinstance(weights, np.ndarray) else weights
            g = GroupL1(times(l1_ratio, weights), labels, positive=positive)
        if l1_ratio == 1:
            return g
        return g + SquaredL2((1 - l1_ratio) * np.nan_to_num(by_feature, posinf=0.0))
