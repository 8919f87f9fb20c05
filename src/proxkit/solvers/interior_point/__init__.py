"""The interior-point method for piecewise linear-quadratic terms and Euclidean norms."""

from proxkit.solvers.interior_point._solver import InteriorPoint

__all__ = ["InteriorPoint"]
