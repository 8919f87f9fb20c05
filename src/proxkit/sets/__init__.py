"""Constraints: sets with projections and linear oracles.

A set goes wherever a penalty does, as the function that is zero inside it and infinite outside.
"""

from proxkit.sets._atoms import AtomicBall, ConvexHull
from proxkit.sets._box import Box, NonNegative
from proxkit.sets._cones import PSD, Monotone, SecondOrderCone
from proxkit.sets._intersection import Intersection
from proxkit.sets._l1 import GroupL1Ball, L1Ball, Simplex
from proxkit.sets._linear import Affine, FixedEntries, Halfspace, Hyperplane
from proxkit.sets._lp import L2Ball, LinfBall, LpBall
from proxkit.sets._matrix import LowRank, NuclearBall, Orthogonal, SpectralBall
from proxkit.sets._sparse import Sparse

__all__ = [
    "PSD",
    "Affine",
    "AtomicBall",
    "Box",
    "ConvexHull",
    "FixedEntries",
    "GroupL1Ball",
    "Halfspace",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "LowRank",
    "LpBall",
    "Monotone",
    "NonNegative",
    "NuclearBall",
    "Orthogonal",
    "SecondOrderCone",
    "Simplex",
    "Sparse",
    "SpectralBall",
]
