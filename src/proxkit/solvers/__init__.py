"""Methods. Pass one to `minimize` as ``solver=``, by name or as an object with settings."""

from proxkit.solvers._fista import FISTA
from proxkit.solvers._proximal_gradient import ProximalGradient

__all__ = ["FISTA", "ProximalGradient"]
