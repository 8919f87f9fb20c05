"""Penalties g, each with its proximal operator."""

from proxkit.penalties._elastic import L1, ElasticNet, SquaredL2, Zero

__all__ = ["L1", "ElasticNet", "SquaredL2", "Zero"]
