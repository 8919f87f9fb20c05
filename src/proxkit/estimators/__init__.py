"""scikit-learn estimators."""

from proxkit.estimators._lasso import ElasticNet, GroupLasso, Lasso, MultiTaskLasso
from proxkit.estimators._lasso_cv import ElasticNetCV, GroupLassoCV, LassoCV
from proxkit.estimators._logistic import SparseLogisticRegression, SparseLogisticRegressionCV
from proxkit.estimators._penalized import PenalizedRegression
from proxkit.estimators._thresholding import HardThresholding

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "GroupLassoCV",
    "HardThresholding",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "PenalizedRegression",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]
