import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score

from proxkit import estimators
from tests.cli.tables import (
    FOLDS,
    GROUPING,
    TOWNS,
    encoded,
    flat,
    frame_of,
    houses,
    save,
    write,
)

NUMBERS = ["Größe", "age", "noise"]


@pytest.fixture
def fit(command):
    def call(frame, *flags, target="price"):
        return command("fit", save(frame), "--target", target, *flags)

    return call


def test_text_is_one_group_and_alpha_is_cross_validated(fit, command):
    frame = houses()
    report = fit(frame, "--json", "--out", "m.json").json
    X = encoded(frame)
    expected = estimators.GroupLassoCV(cv=FOLDS, standardize=True, **GROUPING).fit(X, frame.price)
    assert list(report["coefficients"]["town"]) == TOWNS
    assert report["alpha"] == pytest.approx(expected.alpha_)
    assert_allclose(flat(report["coefficients"]), expected.coef_, rtol=1e-4)
    predicted = frame_of(command("predict", "m.json", "t.csv").ok.out)
    assert_allclose(predicted.prediction, expected.predict(X), rtol=1e-4)


def test_the_reports_keys_stay(fit):
    report = fit(houses(), "--alpha", 2, "--json").json
    keys = "model target classes selected intercept coefficients proxkit_version rows skipped_rows"
    keys += " left_out standardize alpha l1_ratio cross_validation certificate"
    assert set(report) >= set(keys.split())
    assert set(report["cross_validation"]) >= {
        "measure",
        "error",
        "standard_error",
        "folds",
        "seed",
    }
    assert set(report["certificate"]) >= {"converged", "gap", "tol"}


def test_the_text_report_shows_what_the_object_holds(fit):
    report, text = fit(houses(), "--alpha", 5, "--json").json, fit(houses(), "--alpha", 5).ok.out
    lines = [line.split() for line in text.splitlines()]
    assert report["selected"] == ["Größe", "age", "town"]
    assert ["age", f"{report['coefficients']['age']:.6g}"] in lines
    assert ["town", "=", "Köln", f"{report['coefficients']['town']['Köln']:.6g}"] in lines
    assert "noise" not in text
    assert f"mean squared error {report['cross_validation']['error']:.4g}" in text
    assert "Certificate: converged" in text


def test_the_flags_reach_the_estimator(fit):
    frame = houses()
    flags = "--drop TOWN --model elastic-net --l1-ratio 0.3 --alpha 2 --no-standardize"
    report = fit(frame, *flags.split(), "--folds", 3, "--seed", 7, "--json").json
    X, y, model = frame[NUMBERS], frame.price, estimators.ElasticNet(2, l1_ratio=0.3)
    folds = KFold(3, shuffle=True, random_state=7)
    scores = cross_val_score(model, X, y, cv=folds, scoring="neg_mean_squared_error")
    assert_allclose(flat(report["coefficients"]), model.fit(X, y).coef_, rtol=1e-6)
    assert report["cross_validation"]["error"] == pytest.approx(-scores.mean(), 1e-3)


def test_no_penalty_gives_least_squares(fit):
    frame = houses()
    report = fit(frame, "--drop", "town", "--alpha", 0, "--json").json
    expected = np.linalg.lstsq(frame[NUMBERS].assign(one=1), frame.price)[0]
    assert_allclose([*flat(report["coefficients"]), report["intercept"]], expected, rtol=1e-3)


def test_two_levels_act_as_a_column_of_zeros_and_ones(fit):
    frame = houses()
    is_cologne = frame.town == "Köln"
    as_text = fit(frame.assign(town=is_cologne), "--alpha", 5, "--json").json["coefficients"]
    as_number = fit(frame.assign(town=1 * is_cologne), "--alpha", 5, "--json").json["coefficients"]
    contrast = as_text["town"]["True"] - as_text["town"]["False"]
    assert contrast == pytest.approx(as_number["town"], 1e-3)


def test_many_levels_give_the_dense_answer(fit, rng):
    codes = np.arange(120) % 30
    frame = pd.DataFrame({"code": codes + 100, "price": codes + rng.normal(size=120)})
    report = fit(frame, "--text", "code", "--alpha", 0.1, "--json", "--plot", "p.svg").json
    X = np.eye(30)[codes]
    expected = estimators.GroupLasso(30, 0.1 * np.sqrt(30), standardize=True).fit(X, frame.price)
    found = X @ flat(report["coefficients"]) + report["intercept"]
    assert_allclose(found, expected.predict(X), atol=0.02)


def test_many_levels_leave_the_report_one_screen_long(fit, rng):
    codes = np.arange(900) % 300
    frame = pd.DataFrame({"town": [f"t{k}" for k in codes], "price": codes**2 + rng.random(900)})
    lines = fit(frame, "--alpha", 1).ok.out.splitlines()
    assert len(lines) < 24
    assert lines[6].split()[:3] == ["town", "=", "t299"]
    assert any("294 smaller" in line for line in lines)


def test_weights_act_as_repeated_rows(fit, rng):
    frame = houses().assign(n=rng.integers(0, 4, 40))
    weighted = fit(frame, "--weights", "n", "--alpha", 2, "--json").json
    repeated = fit(frame.loc[frame.index.repeat(frame.n)], "--drop", "n", "--alpha", 2, "--json")
    assert (weighted["weights"], weighted["skipped_rows"]) == ("n", (frame.n == 0).sum())
    assert_allclose(flat(weighted["coefficients"]), flat(repeated.json["coefficients"]), atol=1e-3)
    fit(frame.assign(n=frame.n - 1), "--weights", "n").refuses("a weight cannot be negative")
    fit(frame.assign(n=0), "--weights", "n").refuses("is not zero")


def test_a_tall_table_has_the_cross_validated_error_of_all_its_rows(fit, rng):
    """Its folds are condensed. One level and one number vary in a single held-out row."""
    frame = houses(15_000).assign(n=rng.integers(1, 4, 15_000), rare=1e6 + 0.1)
    frame.loc[7, ["town", "rare", "n"]] = "Ulm", 5.0, 1
    report = fit(frame, "--weights", "n", "--alpha", 0.5, "--json").json
    X = np.column_stack([encoded(frame), frame.rare, frame.town == "Ulm"])
    expected = estimators.GroupLassoCV(
        [0, 1, 2, 2, 2, 3, 4, 2], penalty_weights=[1, 1, 2, 1, 1], alphas=[0.5], cv=FOLDS
    )
    expected.set_params(standardize=True).fit(X, frame.price, frame.n)
    found = report["cross_validation"]
    assert found["error"] == pytest.approx(expected.cv_error_[0], 1e-4)
    assert found["standard_error"] == pytest.approx(expected.cv_standard_error_[0], 1e-2)
    assert_allclose(flat(report["coefficients"]), expected.coef_[[0, 1, 2, 3, 7, 4, 5, 6]], 1e-3)


@pytest.mark.parametrize(("alpha", "noise", "fits"), [(0.5, 1, 1), (0, 1, 2), (1e-9, 1e-9, 2)])
def test_the_gap_of_a_tall_table_holds_for_all_its_rows(fit, rng, monkeypatch, alpha, noise, fits):
    X = rng.normal(size=(12_000, 9))
    y = X @ np.arange(9) + noise * rng.normal(size=len(X))
    peer = Lasso(alpha, tol=1e-14) if alpha else LinearRegression()
    peer.fit(X, y)
    heights, usual = [], estimators.ElasticNet.fit

    def counting(self, X, *others, **options):
        heights.append(len(X))
        return usual(self, X, *others, **options)

    def objective(coef, intercept):
        return np.mean((y - X @ coef - intercept) ** 2) / 2 + alpha * np.abs(coef).sum()

    monkeypatch.setattr(estimators.ElasticNet, "fit", counting)
    frame = pd.DataFrame(X).add_prefix("x").assign(price=y)
    report = fit(frame, "--alpha", alpha, "--no-standardize", "--json").json
    found = objective(flat(report["coefficients"]), report["intercept"])
    assert found - objective(peer.coef_, peer.intercept_) <= report["certificate"]["gap"] + 1e-15
    assert heights[0] < 100
    assert heights[1:] == [len(X)] * (fits - 1)


def test_the_last_alpha_of_the_grid_is_pointed_out(fit):
    frame = houses()[["age", "noise"]]
    assert "smallest that was tried" in fit(frame.assign(price=2 * frame.age)).ok.err
    assert fit(frame, target="noise").ok.err == ""


@pytest.mark.parametrize("labels", [["cheap", "dear"], [0, 1], ["high", "low", "mid"]])
def test_classes_choose_the_logistic_model(fit, command, rng, labels):
    frame = houses(60)[[*NUMBERS, "price"]]
    ranks = pd.qcut(frame.price + rng.normal(0, 80, 60), len(labels), labels=False)
    frame["price"] = np.array(labels)[ranks]
    report = fit(frame, "--json", "--out", "m.json").json
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    expected = estimators.SparseLogisticRegressionCV(cv=folds, standardize=True)
    expected.fit(frame[NUMBERS], frame.price)
    assert (report["model"], report["classes"]) == ("logistic", list(map(str, labels)))
    assert report["cross_validation"]["error"] == pytest.approx(expected.cv_error_.min(), 1e-4)
    assert_allclose(flat(report["coefficients"]), expected.coef_.T.ravel(), atol=1e-4)
    predicted = frame_of(command("predict", "m.json", "t.csv").ok.out)
    assert predicted.prediction.tolist() == expected.predict(frame[NUMBERS]).tolist()
    chances = predicted[[f"probability_{label}" for label in labels]]
    assert_allclose(chances, expected.predict_proba(frame[NUMBERS]), atol=1e-4)


def test_separated_classes_without_a_penalty_are_no_success(fit):
    outcome = fit(houses()[["age"]].assign(price=lambda frame: frame.age > 40), "--alpha", 0)
    assert outcome.status == 3
    assert "give a positive --alpha" in outcome.err


def test_a_class_of_one_row_needs_alpha(fit):
    frame = houses().assign(price=["a", "b"] * 19 + ["a", "typo"])
    fit(frame).refuses("'typo'", "--alpha")
    assert fit(frame, "--alpha", 0.1, "--json").json["cross_validation"] is None


def test_missing_values_are_never_passed_over_in_silence(fit):
    frame = houses().astype({"age": object})
    frame.loc[[2, 6], "age"] = "N/A"
    fit(frame).refuses("row 4, column 'age'", "2 of 40 rows", "--missing skip")
    assert "skipped rows 4, 8" in fit(frame, "--missing", "skip", "--alpha", 1).ok.err
    assert fit(frame, "--drop", "age", "--alpha", 1, "--json").json["rows"] == 40


def test_text_flag_takes_cells_as_written(fit):
    frame = houses().assign(town=["NA", "EU"] * 20)
    fit(frame).refuses("'NA', a missing value")
    report = fit(frame, "--text", "town", "--alpha", 1, "--json").json
    assert list(report["coefficients"]["town"]) == ["EU", "NA"]


def test_doubtful_columns_are_pointed_out(command):
    frame = houses().assign(owner=[f"P{k}" for k in range(40)], remark=None, id=range(1, 41))
    frame.loc[0, "town"] = "KÖLN"
    frame.to_csv("t.csv")
    outcome = command("fit", "t.csv", "--target", "price", "--alpha", 1, "--json")
    left_out = {"column 1": "unnamed", "owner": "id-like", "remark": "empty", "id": "id-like"}
    assert outcome.json["left_out"] == left_out
    assert not left_out.keys() & outcome.json["coefficients"].keys()
    assert "only one row has each of these categories of 'town': 'KÖLN'" in outcome.err
    for words in (
        "left out 'owner', 'id': it looks like an id",
        "'KÖLN', 'Köln' count as different",
    ):
        assert words in outcome.err


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--target prise", 1, "did you mean 'price'?"),
        ("--target zzz", 1, "the columns are 'Größe', 'age'"),
        ("--target price --drop nois", 1, "did you mean 'noise'?"),
        ("--target price --drop price", 1, "is the target"),
        ("--target town --model lasso", 1, "holds text"),
        ("--target price --model logistic", 1, "too many values"),
        ("--target age --drop Größe --drop town --drop noise --drop price", 1, "no column to"),
        ("--target price --sheet A", 1, "--sheet goes with"),
        ("--target price --encoding ascii", 1, "line 1 of t.csv is not valid ascii"),
        ("", 2, "--target"),
        ("--target price --alpha nan", 2, "not a finite number"),
        ("--target price --alpha -1", 2, "--alpha"),
        ("--target price --model ridge", 2, "'lasso', 'elastic-net', 'logistic'"),
        ("--target price --model lasso --l1-ratio 0.5", 2, "--l1-ratio goes with"),
        ("--target price --encoding klingon", 2, "not an encoding"),
        ("--target price --separator ;;", 2, "one character"),
        ("--target price --plot p.doc", 2, ".png"),
    ],
)
def test_wrong_flags(command, flags, status, words):
    command("fit", save(houses()), *flags.split()).refuses(words, status=status)


def test_unusable_tables(command):
    command("fit", "absent.csv", "--target", "y").refuses("cannot read absent.csv")
    command("fit", write("x,y\n1,2\n"), "--target", "y").refuses("a fit needs two")
    command("fit", write("x,y\n1,2\n3,2\n"), "--target", "y").refuses("nothing to predict")
    command("fit", write("xx,Xx\n1,2\n3,4\n"), "--target", "XX").refuses("fits several columns")
    # The note about the title must not come before the error.
    command("fit", write("Title\nx,y\n1,2\n?,3\n"), "--target", "y").refuses("row 4")


@pytest.mark.parametrize("flags", [[], ["--alpha", 1]])
def test_plot(fit, flags):
    frame = houses().drop(columns="town").rename(columns={"age": "$\\age$ 年"})
    assert "Glyph" not in fit(frame, "--plot", "p.png", *flags).ok.err
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_plot_without_matplotlib_names_the_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    fit(houses(), "--plot", "p.png").refuses('pip install ".[plot]"')


def test_a_fit_that_did_not_converge_is_no_success(fit, monkeypatch):
    hurried = functools.partial(estimators.ElasticNet, max_iter=0)
    monkeypatch.setattr(estimators, "ElasticNet", hurried)
    outcome = fit(houses(), "--alpha", 0.01)
    assert outcome.status == 3
    assert "NOT converged" in outcome.out
    assert "the fit did not converge" in outcome.err


def test_a_long_run_shows_each_stage(command, monkeypatch):
    monkeypatch.setattr("proxkit.cli._delimited_reading.LONG_RUN_BYTES", 100)
    monkeypatch.setattr("proxkit.cli._delimited_writing.LONG_RUN_CELLS", 100)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    frame = houses()
    fitted = command("fit", save(frame), "--target=price", "--alpha=1", "--out=m.json").ok
    assert "reading rows: 41" in fitted.err
    assert "writing columns: 100%" in command("predict", "m.json", "t.csv").ok.err


def test_progress_shows_only_on_a_terminal(fit, monkeypatch):
    assert fit(houses(), "--alpha", 1).ok.err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "folds: 100%" in fit(houses(), "--alpha", 1).ok.err
