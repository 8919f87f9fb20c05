"""Smooth terms f."""

from proxkit.losses._least_squares import LeastSquares
from proxkit.losses._smooth import Smooth

__all__ = ["LeastSquares", "Smooth"]
