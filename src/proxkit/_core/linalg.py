"""Dense linear algebra and random probes that several layers share."""

from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, Shape


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # Divide and conquer fails on rare matrices that QR iteration takes.
        left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


def numerical_rank(values: Array) -> int:
    """Count the double-precision singular values that are more than rounding."""
    return int(np.count_nonzero(values > 4 * len(values) * EPS * values.max(initial=0)))


def gaussian(rng: np.random.Generator, shape: Shape, dtype: np.dtype[Any]) -> Array:
    """Return a real or complex Gaussian array."""
    parts = rng.standard_normal((*shape, 2) if dtype.kind == "c" else shape)
    return (parts.view(complex)[..., 0] if dtype.kind == "c" else parts).astype(dtype, copy=False)
