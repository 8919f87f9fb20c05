"""The package as users get it: built, installed elsewhere, and imported by a new process."""

import os
import subprocess
import sys

import pytest

from tests.manual import ROOT, python_blocks


def python(*arguments, cwd, **variables):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_readme_example_runs_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        (package,) = tmp_path.glob("proxkit-*-py3-none-any.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    site = tmp_path / "site"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    python("-m", "pip", "install", *options, package, cwd=tmp_path)
    program = python_blocks(ROOT / "README.md")[0] + "print(pk.__file__)"
    # For the wheel, no folder can take Numba's cache, as in a read-only install.
    for folder in [path for path in site.rglob("__pycache__") if source == "wheel"]:
        folder.rename(folder.with_name("set-aside"))
        folder.touch()
    blocked = {"XDG_CACHE_HOME": os.devnull, "HOME": os.devnull, "NUMBA_CACHE_DIR": ""}
    output = python("-c", program, cwd=tmp_path, PYTHONPATH=str(site), **blocked)
    assert "converged" in output
    assert str(site / "proxkit") in output
    assert (site / "proxkit" / "py.typed").exists()


def test_a_solve_imports_neither_scikit_learn_nor_an_extra(tmp_path):
    program = """
import sys, proxkit as pk
assert "numpy" not in sys.modules
assert pk.minimize(pk.losses.LeastSquares([[1.0]], [2.0]), pk.penalties.L1()).x == [1]
print(sorted({"sklearn", "matplotlib", "pywt", "dask", "pandas", "click"} & set(sys.modules)))
"""
    assert python("-c", program, cwd=tmp_path) == "[]\n"


def test_the_demo_prints_variables_gap_and_time(tmp_path):
    output = python(ROOT / "examples" / "demo.py", cwd=tmp_path)
    assert all(word in output for word in ("bmi", "s5", "duality gap", "converged", "ms"))
    assert " age " not in output
