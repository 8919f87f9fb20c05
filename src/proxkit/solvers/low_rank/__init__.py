"""Matrix completion on iterates that are never formed."""

from proxkit.solvers.low_rank._refit import refit
from proxkit.solvers.low_rank._solver import LowRankFISTA

__all__ = ["LowRankFISTA", "refit"]
