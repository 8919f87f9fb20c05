import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxkit import LowRankMatrix


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_any_factors_become_a_thin_svd(rng, dtype):
    u, vt = rng.standard_normal((7, 3)).astype(dtype), rng.standard_normal((3, 5)).astype(dtype)
    if dtype is np.complex128:
        u, vt = u + 1j * u[::-1], vt + 1j * vt[:, ::-1]
    s = np.array([1, 0, -2], np.float32)
    dense, x = (u * s) @ vt, pickle.loads(pickle.dumps(LowRankMatrix(u, s, vt)))
    assert (x.shape, x.rank, x.dtype) == ((7, 5), 2, dtype)
    assert_allclose(x.s, np.linalg.svd(dense, compute_uv=False)[:2], rtol=1e-5)
    assert_allclose(np.asarray(x), dense, atol=1e-5)
    assert_allclose(x.at([[6], [0]], [1, 4]), dense[[[6], [0]], [1, 4]], atol=1e-5)
    assert_allclose(x @ vt.T, dense @ vt.T, atol=1e-4)
    assert_allclose(u.T @ x, u.T @ dense, atol=1e-4)


def test_rank_zero():
    x = LowRankMatrix(np.zeros((2, 0)), [], np.zeros((0, 3)))
    assert x.at(1, 2) == 0
    assert x.toarray().tolist() == [[0, 0, 0]] * 2


def test_pitfall_bad_input():
    x = LowRankMatrix([[1], [2]], [1], [[1, 2, 3]])
    with pytest.raises(ValueError, match="cols must lie in 0 to 2"):
        x.at(0, 3)
    with pytest.raises(ValueError, match="rows has shape"):
        x.at([0, 1], [0, 1, 2])
    with pytest.raises(ValueError, match="must have shapes"):
        LowRankMatrix(x.u, [1, 2], x.vt)
    with pytest.raises(ValueError, match="s must be finite"):
        LowRankMatrix(x.u, [np.nan], x.vt)
