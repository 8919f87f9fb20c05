"""Orthonormal bases of tall matrices."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array, inner


class Basis(NamedTuple):
    """A QR factorisation whose Q = columns·mixing is formed only with the next product."""

    columns: Array
    mixing: Array
    triangle: Array

    def times(self, small: Array) -> Array:
        return np.asarray(self.columns @ (self.mixing @ small))


def orthonormalise(columns: Array) -> Basis:
    """Factor a tall matrix: by Cholesky, ten times faster, if its columns are near orthogonal."""
    gram = columns.T @ columns
    lengths = np.sqrt(np.diag(gram))
    if lengths.all():
        with suppress(np.linalg.LinAlgError):
            triangle = np.linalg.cholesky(gram / lengths / lengths[:, None]).T
            inverse = np.linalg.inv(triangle)
            # Orthogonality is lost in proportion to the square of the condition number.
            if inner(inverse, inverse) <= 100 + 2 * len(gram):
                return Basis(columns, inverse / lengths[:, None], triangle * lengths)
    q, triangle = np.linalg.qr(columns)
    return Basis(q, np.eye(q.shape[1]), triangle)
