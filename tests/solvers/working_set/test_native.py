"""The building blocks of the compiled method, against NumPy."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import proxkit as pk
from proxkit._core.native import dense, elementary
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.kernels import exported
from proxkit._core.native.team import Team
from tests.lasso import gaussian


@exported
def elementary_values(t: Vector, out: Table) -> None:
    for i in range(len(t)):
        out[0, i] = elementary.exp(t[i])
        out[1, i] = elementary.log1p_of_fraction(out[0, i])


@exported
def factor_then_delete(team: Team, matrix: Table, gone: int, work: Table) -> None:
    dense.extend_cholesky(team, matrix, 0, 7, 1e-13, work[0])
    dense.extend_cholesky(team, matrix, 7, len(matrix), 1e-13, work[0])
    dense.delete_row(matrix, len(matrix), gone, work[0], work[1:])


def test_exp_and_log1p_are_right_to_rounding():
    t = -np.r_[0, np.geomspace(1e-18, 700, 2000)]
    elementary_values(t, out := np.empty((2, len(t))))
    np.testing.assert_allclose(out, [np.exp(t), np.log1p(np.exp(t))], rtol=2e-15)


@pytest.mark.parametrize(("size", "gone"), [(9, 0), (10, 9), (131, 40)])
def test_a_factor_follows_rows_that_come_and_go(rng, size, gone):
    A = rng.standard_normal((2 * size, size))
    factor, kept = A.T @ A, np.delete(A, gone, axis=1)
    factor_then_delete(Team(1), factor, gone, np.zeros((6, size)))
    expected = np.linalg.cholesky(kept.T @ kept)
    np.testing.assert_allclose(np.tril(factor[:-1, :-1]), expected, atol=1e-11)


def test_paths_in_several_threads_equal_a_path_alone():
    f = pk.losses.LeastSquares(*gaussian(300, 1500))
    alone = pk.path(f, pk.penalties.L1(), n_lambdas=20)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: pk.path(f, pk.penalties.L1(), n_lambdas=20), range(3)):
            np.testing.assert_array_equal(found.x, alone.x)


def test_a_new_process_runs_the_cached_kernels():
    program = (
        "import numpy as np, proxkit as pk\n"
        "f = pk.losses.Logistic(np.array([[1.0], [2.0], [-1.0]]), [1, 0, 0], intercept=True)\n"
        "assert pk.path(f, pk.penalties.L1(), n_lambdas=3).success\n"
    )
    exec(program)
    refusal = "import numba.core.compiler\nnumba.core.compiler.compile_extra = None\n"
    subprocess.run([sys.executable, "-c", refusal + program], check=True)


@exported
def use_builtins(out: Vector, first: float, second: float) -> None:
    for i in range(7, 1, -2):
        out[0] += i
    for i in range(1, 7, 3):
        out[1] += i
    out[2], out[3], out[4] = min(first, second), max(first, second, 1), int(-2.7)
    out[5] = len(out[2:]) + 10 * len(out[:3]) + 100 * len(out[4:99])


@pytest.mark.parametrize("pair", [(0.5, 2.0), (np.nan, 2.0), (-3.0, np.nan)])
def test_builtins_mean_what_they_do_in_python(pair):
    compiled, plain = np.zeros((2, 6))
    use_builtins(compiled, *pair)
    use_builtins.function(plain, *pair)
    np.testing.assert_array_equal(compiled, plain)


def test_a_sparse_matrix_may_hold_strided_arrays():
    X, y = gaussian(30, 8)
    plain = scipy.sparse.csc_array(X)
    strided = plain.copy()
    strided.data, strided.indices = np.repeat(plain.data, 2)[::2], np.repeat(plain.indices, 2)[::2]
    found = pk.minimize(pk.losses.LeastSquares(strided, y), pk.penalties.SquaredL2(1.0), tol=1e-12)
    np.testing.assert_allclose(found.x, np.linalg.solve(X.T @ X + np.eye(8), X.T @ y), atol=1e-6)
