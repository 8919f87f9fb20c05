"""Least squares with a limit on the number of features."""

from proxkit._core.arrays import Shape
from proxkit._core.checks import check_integer
from proxkit._core.penalty import Penalty
from proxkit.estimators._base import Regressor
from proxkit.sets import NonNegative, Sparse


class HardThresholding(Regressor):
    """Least squares on a few features, by iterative hard thresholding.

    It seeks the minimum of ‖y − Xw − c‖²/(2n) over w with at most `n_nonzero` nonzeros. That
    problem is not convex: the answer is a stationary point, and `dual_gap_` is NaN. The
    attributes are as in `ElasticNet`.

    Parameters
    ----------
    n_nonzero : int, optional
        The most features to use; by default a tenth of them, and at least one.
    standardize : bool, default False
        Whether to search with columns scaled to variance one, so that their units do not decide
        which are kept.
    fit_intercept, positive, tol, max_iter, warm_start, progress
        As in `ElasticNet`, with `tol` applied to the residual.
    """

    def __init__(
        self,
        n_nonzero: int | None = None,
        *,
        fit_intercept: bool = True,
        standardize: bool = False,
        positive: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        progress: bool = False,
    ) -> None:
        self._remember(locals())

    def _penalty(self, shape: Shape) -> Penalty:
        count = max(shape[0] // 10, 1) if self.n_nonzero is None else self.n_nonzero
        sparse = Sparse(min(check_integer(count, "n_nonzero"), shape[0]))
        return sparse + NonNegative() if self._flag("positive") else sparse
