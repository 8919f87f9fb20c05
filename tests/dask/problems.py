"""Small problems, the ways to cut them into blocks, and a scheduler that counts passes."""

from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import scipy.sparse

import proxkit as pk

ROWS = (70, 0, 1, 129, 0, 100)
OTHER_ROWS = (0, 150, 33, 117)
LOSSES = ["LeastSquares", "Logistic", "Huber", "Poisson", "Multinomial"]


def problem(loss="LeastSquares", n=300, p=12, seed=0):
    """Return a half-empty X whose columns have means, targets for the loss, and weights."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, p)) + 0.5) * (rng.random((n, p)) < 0.5)
    z = X[:, :4] @ [1.0, -0.8, 0.6, 0.3] + 0.7
    noisy = z + rng.standard_normal(n)
    y = {
        "Logistic": noisy > 1.5,
        "Poisson": rng.poisson(np.exp(z / 2)),
        "Multinomial": np.digitize(noisy, [0.0, 1.5]),
    }.get(loss, noisy)
    return X, y, rng.integers(0, 4, n).astype(float)


def blocks(array, rows=ROWS, columns=-1, sparse=False):
    cut = da.from_array(array, chunks=(rows, columns)[: array.ndim])
    return cut.map_blocks(scipy.sparse.csr_matrix, dtype=array.dtype) if sparse else cut


def both(loss, X, y, weights=None, *, layout=None, **options):
    """Return the loss in memory and on Dask, with X, y and the weights cut differently."""
    kind = getattr(pk.losses, loss)
    spread = None if weights is None else blocks(weights, 41)
    return (
        kind(X, y, weights=weights, **options),
        kind(blocks(X, **layout or {}), blocks(y, OTHER_ROWS), weights=spread, **options),
    )


def size_of(value):
    """Return how many numbers a task's result holds."""
    if isinstance(value, dict):
        value = list(value.values())
    elif hasattr(value, "__dataclass_fields__"):
        value = list(vars(value).values())
    return sum(map(size_of, value)) if isinstance(value, list | tuple) else np.size(value)


@contextmanager
def watched():
    """Yield a list that gets the size of what each computation hands to the client."""
    sizes = []

    def get(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        sizes.append(size_of(results))
        return results

    with dask.config.set(scheduler=get):
        yield sizes


def assert_same_result(found, expected, tol):
    assert found.success
    assert expected.success
    assert found.x.dtype == expected.x.dtype
    assert (found.gap is None) == (expected.gap is None)
    np.testing.assert_allclose(found.fun, expected.fun, rtol=tol)
    np.testing.assert_allclose(found.x, expected.x, atol=10 * tol**0.5)
    if found.gap is not None:
        assert found.fun - expected.fun <= found.gap + 1e-13 * abs(found.fun)
        assert found.gap <= tol * abs(found.fun)
