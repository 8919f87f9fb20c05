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


def large_csc(rng):
    dense = rng.standard_normal((900, 1000)) * (rng.random((900, 1000)) < 0.8)
    dense[:, [0, 499, 500, 999]] = 0
    return scipy.sparse.csc_array(dense)


@pytest.mark.parametrize("place", [0, 400_000, -1])
@pytest.mark.parametrize(
    ("part", "value", "message"),
    [
        ("data", np.nan, "contains NaN"),
        ("data", -np.inf, "contains infinity"),
        ("indices", 900, "index 900, out of range"),
        ("indices", -1, "index -1, out of range"),
    ],
)
def test_one_fault_in_a_large_sparse_matrix_is_named(rng, part, value, message, place):
    A = large_csc(rng)
    getattr(A, part)[place] = value
    with pytest.raises(ValueError, match=message):
        pk.losses.LeastSquares(A, np.ones(900))


def test_a_falling_pointer_in_a_large_sparse_matrix_is_named(rng):
    A = large_csc(rng)
    A.indptr[7] = 10**9
    with pytest.raises(ValueError, match="pointer that decreases"):
        pk.losses.LeastSquares(A, np.ones(900))


@pytest.mark.parametrize("column", [1, 501, 998])
def test_one_repeated_row_in_a_large_sparse_matrix_adds_up(rng, column):
    A = large_csc(rng)
    first = A.indptr[column]
    A.indices[first + 1] = A.indices[first]
    A.data[first : first + 2] = 50.0
    A = scipy.sparse.csc_array((A.data, A.indices, A.indptr), A.shape)
    a, given = A.toarray()[:, column], A.indices.copy()
    result = pk.minimize(pk.losses.LeastSquares(A, a), pk.penalties.L1(a @ a / 2))
    assert result.x[column] == pytest.approx(0.5)
    assert result.nit == 1  # With the repeats taken as two rows, the Hessian would be half.
    assert np.array_equal(A.indices, given)
