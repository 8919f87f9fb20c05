"""scikit-learn estimators.

The linear models minimise a mean loss plus a penalty. `ElasticNet` and `ElasticNetCV` describe the
parameters and attributes that they share.
"""

from proxkit.estimators._dictionary import DictionaryLearning, SparseCoder
from proxkit.estimators._graphical import GraphicalLasso, GraphicalLassoCV
from proxkit.estimators._lasso import ElasticNet, GroupLasso, Lasso, MultiTaskLasso
from proxkit.estimators._lasso_cv import ElasticNetCV, GroupLassoCV, LassoCV
from proxkit.estimators._logistic import SparseLogisticRegression, SparseLogisticRegressionCV
from proxkit.estimators._multi_task import (
    MultiTaskElasticNet,
    MultiTaskElasticNetCV,
    MultiTaskLassoCV,
)
from proxkit.estimators._nmf import NMF
from proxkit.estimators._path_functions import enet_path, lasso_path
from proxkit.estimators._penalized import PenalizedRegression
from proxkit.estimators._penalized_cv import PenalizedRegressionCV
from proxkit.estimators._soft_impute import SoftImpute
from proxkit.estimators._sparse_pca import SparsePCA
from proxkit.estimators._thresholding import HardThresholding

__all__ = [
    "NMF",
    "DictionaryLearning",
    "ElasticNet",
    "ElasticNetCV",
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GroupLasso",
    "GroupLassoCV",
    "HardThresholding",
    "Lasso",
    "LassoCV",
    "MultiTaskElasticNet",
    "MultiTaskElasticNetCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "PenalizedRegression",
    "PenalizedRegressionCV",
    "SoftImpute",
    "SparseCoder",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
    "SparsePCA",
    "enet_path",
    "lasso_path",
]
