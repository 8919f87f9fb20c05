"""The two additions that many penalties can take into themselves and keep an exact prox."""

from proxkit._core.arrays import Weight
from proxkit._core.penalty import Penalty


class HasSumRules:
    """The capability of absorbing x ≥ 0, or a squared norm, in a way of the penalty's own."""

    def _on_orthant(self) -> Penalty | None:
        return None

    def _with_ridge(self, l2: Weight) -> Penalty | None:
        return None


def absorbed_orthant(g: Penalty) -> Penalty | None:
    """Return g with the constraint x ≥ 0, if it has an option for that."""
    return g._on_orthant() if isinstance(g, HasSumRules) else None


def absorbed_ridge(g: Penalty, l2: Weight) -> Penalty | None:
    """Return g + Σ (l2ᵢ/2)|xᵢ|², if it has an option for that."""
    return g._with_ridge(l2) if isinstance(g, HasSumRules) else None
