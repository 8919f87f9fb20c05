"""Losses f, which measure the fit to the data.

``f(x)`` is the value and ``f.grad(x)`` the gradient. A loss on a matrix is a sum over its rows, and
not a mean. All are smooth but `Quantile` and `Hinge`.
"""

from proxkit.losses._cox import Cox
from proxkit.losses._huber import Huber
from proxkit.losses._kinked import Hinge, Quantile
from proxkit.losses._kullback_leibler import KullbackLeibler
from proxkit.losses._least_squares import LeastSquares
from proxkit.losses._log_det import LogDet
from proxkit.losses._logistic import Logistic
from proxkit.losses._moreau import MoreauEnvelope
from proxkit.losses._multinomial import Multinomial
from proxkit.losses._observed import ObservedEntries
from proxkit.losses._poisson import Poisson
from proxkit.losses._quadratic import Quadratic
from proxkit.losses._smooth import Smooth
from proxkit.losses._tweedie import Tweedie

__all__ = [
    "Cox",
    "Hinge",
    "Huber",
    "KullbackLeibler",
    "LeastSquares",
    "LogDet",
    "Logistic",
    "MoreauEnvelope",
    "Multinomial",
    "ObservedEntries",
    "Poisson",
    "Quadratic",
    "Quantile",
    "Smooth",
    "Tweedie",
]
