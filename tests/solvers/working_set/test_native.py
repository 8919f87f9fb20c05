"""The building blocks of the compiled method, against NumPy."""

import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from llvmlite.binding import parse_assembly
from numba.core.errors import TypingError

import proxkit as pk
from proxkit._core.native import dense, elementary
from proxkit._core.native.arrays import Table, Vector
from proxkit._core.native.kernels import exported, inlined, linked
from proxkit._core.native.machine_code import has_loop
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


@inlined
def divided(count: int, by: int = 3) -> tuple[int, float]:
    return count // by, count / by


@exported
def use_variables(out: Vector, count: int, step: int) -> None:
    if count > 2:
        sometimes = out[0] ** 2
    previous, low, high = 0, 0, 1
    for i in range(count, -count, step):
        if i < count:
            out[1] += previous
        previous = i * high
        low, high = high, low + high
    if count > 3:
        out[2] = sometimes
    pair = divided(high)
    out[3], out[4], out[5] = pair[0] ** 2, pair[-1] ** 3, math.hypot(low, out[0])


@pytest.mark.parametrize(("count", "step"), [(0, -1), (3, -2), (5, -1), (-4, 3)])
def test_variables_hold_what_they_do_in_python(count, step, monkeypatch):
    compiled, plain = np.full((2, 6), -1.5)
    use_variables(compiled, count, step)
    monkeypatch.setitem(globals(), "divided", divided.py_func)
    use_variables.function(plain, count, step)
    np.testing.assert_allclose(compiled, plain, rtol=1e-15)


@linked
def ill_typed(out: Vector) -> None:
    out.no_such_attribute = 1


@exported
def call_ill_typed(out: Vector, is_called: bool) -> None:
    if is_called:
        ill_typed(out)
    out[0] += 1


def test_an_error_in_compiling_a_callee_stops_only_the_calls_that_reach_it():
    out = np.zeros(1)
    for _ in range(2):
        with pytest.raises(TypingError, match="no_such_attribute"):
            call_ill_typed(out, True)
        call_ill_typed(out, False)
    assert out[0] == 2


@pytest.mark.parametrize(("target", "expected"), [("last", False), ("second", True)])
def test_a_jump_backwards_is_a_loop_only_if_it_can_be_repeated(target, expected):
    module = parse_assembly(f"""define void @f(i1 %flag) {{
        first: br i1 %flag, label %second, label %last
        last: ret void
        second: br label %third
        third: br i1 %flag, label %{target}, label %last
    }}""")
    assert has_loop(module) == expected


def test_a_sparse_matrix_may_hold_strided_arrays():
    X, y = gaussian(30, 8)
    plain = scipy.sparse.csc_array(X)
    strided = plain.copy()
    strided.data, strided.indices = np.repeat(plain.data, 2)[::2], np.repeat(plain.indices, 2)[::2]
    found = pk.minimize(pk.losses.LeastSquares(strided, y), pk.penalties.SquaredL2(1.0), tol=1e-12)
    np.testing.assert_allclose(found.x, np.linalg.solve(X.T @ X + np.eye(8), X.T @ y), atol=1e-6)
