import numpy as np
import pytest
import scipy.sparse

import proxkit as pk


@pytest.mark.parametrize(
    "storage", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
def test_large_products_match_numpy(rng, storage, dtype):
    A = rng.standard_normal((1100, 1203)).astype(dtype) * (1 + 1j if dtype is np.complex64 else 1)
    A[:, -2:] = 0
    operator, wide = pk.operators.aslinear(storage(A)), A.astype(complex)
    for columns in [(), (3,)]:
        for share in (0, 0.01, 0.3, 1):
            x = rng.standard_normal((1203, *columns))
            x[rng.random(1203) >= share] = 0
            np.testing.assert_allclose(operator @ x, wide @ x, atol=1e-10)
        y = rng.standard_normal((1100, *columns))
        np.testing.assert_allclose(operator.H @ y, wide.conj().T @ y, atol=1e-10)
        np.testing.assert_allclose(operator.H @ (1j * y), wide.conj().T @ (1j * y), atol=1e-10)
