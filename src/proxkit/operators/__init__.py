"""Linear maps behind one interface: dense, sparse and matrix-free."""

from proxkit.operators._base import Operator
from proxkit.operators._convert import aslinear

__all__ = ["Operator", "aslinear"]
