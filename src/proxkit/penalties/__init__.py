"""Penalties g, each with its proximal operator.

``g(x)`` is the value, and ``g.prox(v, step)`` is argmin_x ½‖x − v‖² + step·g(x). ``c * g`` scales a
penalty, and ``g + h`` adds another penalty or a set.
"""

from proxkit.penalties._barriers import (
    Entropy,
    InversePower,
    LogBarrier,
    LogInverse,
    LogPower,
    LogQuadratic,
    LogTent,
    NegativeRoot,
)
from proxkit.penalties._calculus import Conjugate, Shifted
from proxkit.penalties._composed import Composed
from proxkit.penalties._denoiser import Denoiser
from proxkit.penalties._elastic import L1, ElasticNet, PositiveLinear, SquaredL2, Zero
from proxkit.penalties._group import L21, GroupL1, SparseGroup
from proxkit.penalties._interval import IntervalSupport, Thresholded
from proxkit.penalties._nonconvex import L0, MCP, SCAD
from proxkit.penalties._norms import L2, Linf, Lp, SortedL1
from proxkit.penalties._overlapping import OverlappingGroupL1
from proxkit.penalties._robust import DeadZone, ElasticPower, Fair, Huber, Power
from proxkit.penalties._separable import Separable
from proxkit.penalties._spectral import Nuclear, Schatten, Spectral
from proxkit.penalties._tree import TreeGroup
from proxkit.penalties._tv import TV
from proxkit.penalties._tv1d import TV1D

__all__ = [
    "L0",
    "L1",
    "L2",
    "L21",
    "MCP",
    "SCAD",
    "TV",
    "TV1D",
    "Composed",
    "Conjugate",
    "DeadZone",
    "Denoiser",
    "ElasticNet",
    "ElasticPower",
    "Entropy",
    "Fair",
    "GroupL1",
    "Huber",
    "IntervalSupport",
    "InversePower",
    "Linf",
    "LogBarrier",
    "LogInverse",
    "LogPower",
    "LogQuadratic",
    "LogTent",
    "Lp",
    "NegativeRoot",
    "Nuclear",
    "OverlappingGroupL1",
    "PositiveLinear",
    "Power",
    "Schatten",
    "Separable",
    "Shifted",
    "SortedL1",
    "SparseGroup",
    "Spectral",
    "SquaredL2",
    "Thresholded",
    "TreeGroup",
    "Zero",
]
