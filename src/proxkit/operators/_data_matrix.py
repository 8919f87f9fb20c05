"""The interface of a design matrix, whether it is dense, sparse or distributed."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Entries, as_double
from proxkit._core.operator import Operator
from proxkit.operators._blocks import Moments, Scaling


class DataMatrix(Operator):
    """An operator whose entries are stored, with a row for each observation.

    `array` is the NumPy, SciPy or Dask array, which is never written. Whatever has an entry for
    each row, such as `weights`, is stored as the rows are.
    """

    array: Any

    @abstractmethod
    def column_moments(self, weights: Any) -> tuple[Moments, bool]:
        """Return the columns' weighted moments, and say whether any rows are stored sparsely."""

    @abstractmethod
    def scaled_columns(self, scaling: Scaling) -> "DataMatrix":
        """Return (A − center)/scale."""

    def standardized(self, weights: Any, center: bool) -> tuple["DataMatrix", Scaling]:
        """Return the matrix with columns of weighted variance one; constant ones keep their scale.

        Only dense columns are centred, which spares the solver cancellation and, given an
        intercept, changes no answer.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            moments, is_sparse = self.column_moments(weights)
        deviation = np.sqrt(moments.squares / moments.weight)
        if not (is_finite := np.isfinite(deviation)).all():
            raise ValueError(f"the variance of column {np.argmin(is_finite)} of X overflows")
        scale = np.where(deviation <= 4 * EPS * np.abs(moments.mean), 1.0, deviation)
        scaling = Scaling(moments.mean if center and not is_sparse else 0 * scale, scale)
        return self.scaled_columns(scaling), scaling

    def _entries(self) -> Entries | None:
        is_in_memory = isinstance(self.array, np.ndarray) or scipy.sparse.issparse(self.array)
        return as_double(self.array) if is_in_memory else None
