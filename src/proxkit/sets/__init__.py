"""Constraints: sets with projections and linear oracles."""

from proxkit.sets._box import Box, NonNegative
from proxkit.sets._l1 import GroupL1Ball, L1Ball, Simplex
from proxkit.sets._lp import L2Ball, LinfBall
from proxkit.sets._matrix import PSD, LowRank, NuclearBall, Orthogonal, SpectralBall
from proxkit.sets._sparse import Sparse

__all__ = [
    "PSD",
    "Box",
    "GroupL1Ball",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "LowRank",
    "NonNegative",
    "NuclearBall",
    "Orthogonal",
    "Simplex",
    "Sparse",
    "SpectralBall",
]
