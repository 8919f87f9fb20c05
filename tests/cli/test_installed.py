"""The installed command, in a process of its own, against the estimators."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn.linear_model
from numpy.testing import assert_allclose

from proxkit.estimators import GroupLasso, LassoCV, SoftImpute
from tests.cli.tables import FOLDS, FORMS, GROUPING, encoded, flat, frame_of, houses, save


@pytest.mark.parametrize(
    ("name", "target", "drop"), [("prostate.csv", "lpsa", ["train"]), ("diabetes.csv", "y", [])]
)
def test_real_tables_give_the_estimators_results(installed, real_data, name, target, drop):
    path = real_data(name)
    flags = [f"--drop={column}" for column in drop]
    report = installed("fit", path, "--target", target, *flags, "--out", "m.json", "--json").json
    frame = pd.read_csv(path)
    X, y = frame.drop(columns=[target, *drop]), frame[target]
    expected = LassoCV(cv=FOLDS, standardize=True).fit(X, y)
    assert list(report["coefficients"]) == list(X.columns)
    assert report["selected"] == list(X.columns[expected.coef_ != 0])
    assert report["alpha"] == pytest.approx(expected.alpha_)
    assert report["cross_validation"]["error"] == pytest.approx(expected.cv_error_.min(), 1e-4)
    assert report["certificate"]["converged"]
    assert_allclose(flat(report["coefficients"]), expected.coef_, rtol=1e-4)
    peer = sklearn.linear_model.Lasso(report["alpha"], tol=1e-12, max_iter=10**6)
    peer.fit(X / X.std(ddof=0), y)
    assert_allclose(flat(report["coefficients"]), peer.coef_ / X.std(ddof=0), rtol=1e-2)
    predicted = frame_of(installed("predict", "m.json", path).ok.out)
    assert_allclose(predicted.prediction, expected.predict(X), rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_tables_result(installed, form):
    frame = houses()
    flags = ["--missing", "skip"] * ("NA" in form)
    path = FORMS[form](frame)
    report = installed("fit", path, "--target", "price", "--alpha", 2, "--json", *flags).json
    expected = GroupLasso(alpha=2, standardize=True, **GROUPING).fit(encoded(frame), frame.price)
    names = [name.casefold() for name in report["coefficients"]]
    assert names == ["grösse", "age", "town", "noise"]
    assert (report["rows"], report["skipped_rows"]) == (40, 4 * bool(flags))
    assert_allclose(flat(report["coefficients"]), expected.coef_, rtol=1e-6)
    assert report["intercept"] == pytest.approx(expected.intercept_)


def test_complete_gives_the_imputers_values(installed):
    frame = houses().astype({"age": float})
    frame.loc[[3, 17], "price"] = frame.loc[5, "age"] = np.nan
    assert "filled 3 cells" in installed("complete", save(frame), "--out", "full.csv").ok.err
    numbers = frame.drop(columns="town")
    filled = pd.read_csv("full.csv")
    expected = SoftImpute(scale_columns=True).fit_transform(numbers)
    assert_allclose(filled[numbers.columns], expected, rtol=1e-6)
    assert filled.town.equals(frame.town)


def test_an_error_is_one_line_even_in_an_ascii_terminal(installed):
    outcome = installed("fit", save(houses()), "--target", "Grösze", PYTHONIOENCODING="ascii")
    outcome.refuses("did you mean 'Gr\\xf6\\xdfe'?")


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_loads_no_numerical_library(installed, arguments):
    outcome = installed(*arguments, PYTHONPROFILEIMPORTTIME="1").ok
    loaded = {line.rpartition("|")[2].strip() for line in outcome.err.splitlines()}
    assert "Usage: proxkit" in outcome.out
    assert "click" in loaded
    assert not loaded & {"numpy", "pandas", "pyarrow", "numba", "scipy", "sklearn", "openpyxl"}


@pytest.mark.parametrize("module", ["click", "pyarrow"])
def test_without_the_extra_one_line_names_the_install_command(module):
    code = f"import sys; sys.modules[{module!r}] = None; import proxkit.cli as c; exit(c.main())"
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert 'pip install ".[cli]"' in line


def test_a_reader_that_leaves_early_causes_no_traceback(script):
    save(houses())
    reader, writer = os.pipe()
    os.close(reader)
    model = Path(__file__).with_name("model_version_1.json")
    done = subprocess.run(
        [script, "predict", model, "t.csv"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
