"""Methods. Pass one to `minimize` as ``solver=``, by name or as an object with settings."""

from proxkit.solvers._fista import FISTA
from proxkit.solvers._glasso import Glasso
from proxkit.solvers._newton import Newton
from proxkit.solvers._proximal_gradient import ProximalGradient
from proxkit.solvers._proximal_point import ProximalPoint
from proxkit.solvers._sparsa import SpaRSA
from proxkit.solvers._twist import TwIST
from proxkit.solvers._two_phase import TwoPhase
from proxkit.solvers.frank_wolfe._solver import FrankWolfe
from proxkit.solvers.interior_point import InteriorPoint
from proxkit.solvers.low_rank import LowRankFISTA
from proxkit.solvers.proximal_newton import ProximalNewton
from proxkit.solvers.splitting._admm import ADMM
from proxkit.solvers.splitting._dual import DualGradient
from proxkit.solvers.splitting._primal_dual import PrimalDual
from proxkit.solvers.working_set import WorkingSet

__all__ = [
    "ADMM",
    "FISTA",
    "DualGradient",
    "FrankWolfe",
    "Glasso",
    "InteriorPoint",
    "LowRankFISTA",
    "Newton",
    "PrimalDual",
    "ProximalGradient",
    "ProximalNewton",
    "ProximalPoint",
    "SpaRSA",
    "TwIST",
    "TwoPhase",
    "WorkingSet",
]
