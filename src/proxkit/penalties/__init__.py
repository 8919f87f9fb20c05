"""Penalties g, each with its proximal operator."""

from proxkit.penalties._composed import Composed
from proxkit.penalties._elastic import L1, ElasticNet, SquaredL2, Zero
from proxkit.penalties._group import L21, GroupL1, SparseGroup
from proxkit.penalties._nonconvex import L0, MCP, SCAD
from proxkit.penalties._spectral import Nuclear

__all__ = [
    "L0",
    "L1",
    "L21",
    "MCP",
    "SCAD",
    "Composed",
    "ElasticNet",
    "GroupL1",
    "Nuclear",
    "SparseGroup",
    "SquaredL2",
    "Zero",
]
