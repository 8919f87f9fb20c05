"""Missing values, and refusals whose flags can be pasted."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from proxkit.estimators import GroupLasso, LassoCV
from tests.cli.tables import FOLDS, TOWNS, flat, frame_of, houses, save, write


def first_flags(outcome):
    return shlex.split(re.search(r"pass (--.*?)(?: or else | \(1\) |$)", outcome.err)[1])


@pytest.fixture
def messy():
    frame = houses().astype({"age": object, "noise": object})
    frame.loc[[1, 2, 3], "age"] = "?"
    frame.loc[[4, 5], "noise"] = "#DIV/0!"
    frame["no. of kids"] = ["0", "1", "2", "3+"] * 10
    frame["it's $"] = [f"{k * 1.5} kg" for k in range(40)]
    return frame


def test_one_refusal_names_every_column_and_its_flags_settle_the_fit(command, messy):
    messy["region"] = ["EU", "NA"] * 20
    fit = ["fit", save(messy), "--target", "price", "--alpha", 1]
    outcome = command(*fit)
    outcome.refuses("'age'", "'noise'", "'no. of kids'", '"it\'s $"', "'region'")
    flags = first_flags(outcome)
    assert list(zip(flags[::2], flags[1::2], strict=True)) == [
        ("--na", "?"),
        ("--na", "#DIV/0!"),
        ("--text", "no. of kids"),
        ("--drop", "it's $"),
        ("--text", "region"),
        ("--missing", "fill"),
    ]
    assert command(*fit, *flags, "--json").json["rows"] == 40


def test_the_flags_settle_complete_and_predict(command, messy):
    complete = ["complete", save(messy), "--alpha", 1]
    assert "filled 5 cells" in command(*complete, *first_flags(command(*complete))).ok.err
    messy.loc[9, "town"] = "Ulm"
    predict = ["predict", Path(__file__).with_name("model_version_1.json"), save(messy)]
    outcome = command(*predict)
    outcome.refuses("'age'", "'Ulm'")
    assert frame_of(command(*predict, *first_flags(outcome)).ok.out).prediction.count() == 36


def test_a_target_of_counts_with_a_top_class_needs_one_flag(command):
    write("x,y\n" + "1,0\n2,1\n3,2\n4,3+\n" * 2)
    assert first_flags(command("fit", "t.csv", "--target", "y")) == ["--text", "y"]


def test_the_columns_that_cost_the_rows_are_named(command):
    write("x,pool,alley,y\n0,a,,0\n1,a,,2\n2,,,4\n3,,b,6\n4,,b,8\n5,,b,9\n")
    fit = ["fit", "t.csv", "--target", "y", "--alpha", 1, "--missing", "skip"]
    command(*fit).refuses("0 complete rows", "'pool' (4), 'alley' (3)", "--drop pool")
    assert "(3 of 6) for missing values in 'alley' (3)" in command(*fit, "--drop", "pool").ok.err


def test_skipping_is_advised_where_it_costs_little(command):
    frame = houses()
    frame.loc[0, "noise"] = frame.loc[10:20, "price"] = np.nan
    assert first_flags(command("fit", save(frame), "--target", "price")) == ["--missing", "skip"]


@pytest.mark.parametrize("rows", [40, 40_000])
def test_medians_are_learned_inside_each_fold(command, rng, rows):
    frame = houses(rows).drop(columns="town")
    frame.loc[rng.random(rows) < 0.4, "Größe"] = np.nan
    report = command("fit", save(frame), "--target=price", "--missing=fill", "--json").json
    X, y = frame.drop(columns="price"), frame.price
    lasso = Lasso(report["alpha"], tol=1e-10)
    peer = make_pipeline(SimpleImputer(strategy="median"), StandardScaler(), lasso)
    errors = -cross_val_score(peer, X, y, cv=FOLDS, scoring="neg_mean_squared_error")
    assert report["cross_validation"]["error"] == pytest.approx(errors.mean(), 1e-5)
    assert report["cross_validation"]["standard_error"] == pytest.approx(errors.std() / 2, 1e-3)
    grid = LassoCV(standardize=True, cv=2).fit(X.fillna(X.median()), y).alphas_
    assert np.isclose(grid, report["alpha"]).any()


def test_fills_are_stored_for_predict(command):
    frame = houses()
    frame.loc[:4, "town"] = frame.loc[3:8, "Größe"] = frame.loc[39, "price"] = np.nan
    flags = ["--target=price", "--missing=fill", "--alpha=1", "--out=m.json", "--json"]
    report = command("fit", save(frame), *flags).json
    assert (report["rows"], report["filled"]) == (39, {"Größe": 6, "town": 5})
    assert list(report["coefficients"]["town"]) == [*TOWNS, ""]

    def design(table):
        numbers = table[["Größe", "age", "noise"]].fillna(frame[:39].median(numeric_only=True))
        towns = [*(table.town == town for town in TOWNS), ~table.town.isin(TOWNS)]
        return np.column_stack([numbers["Größe"], numbers.age, *towns, numbers.noise])

    expected = GroupLasso([0, 1, 2, 2, 2, 2, 3], 1, penalty_weights=[1, 1, 2, 1], standardize=True)
    expected.fit(design(frame[:39]), frame.price[:39])
    assert_allclose(flat(report["coefficients"]), expected.coef_, atol=1e-4)
    new = frame.assign(age=frame.age.where(frame.index != 20))
    predicted = frame_of(command("predict", "m.json", save(new)).ok.out).prediction
    assert_allclose(predicted, expected.predict(design(new)), atol=1e-3)
    command("predict", "m.json", "t.csv", "--missing=error").refuses("is empty")
    new.loc[30, "town"] = "Ulm"
    command("predict", "m.json", save(new)).refuses("has not seen", "--missing fill")
    predicted = frame_of(command("predict", "m.json", "t.csv", "--missing=fill").ok.out).prediction
    assert_allclose(predicted, expected.predict(design(new)), atol=1e-3)


def test_a_gap_in_text_that_had_none_gets_the_average_effect(command):
    save(pd.DataFrame({"kind": list("aaaaaabb"), "y": [1, 1.5, 0.5] * 2 + [9, 9]}))
    fit = ["fit", "t.csv", "--target=y", "--alpha=0.1", "--out=m.json"]
    assert command(*fit).status == 0
    assert json.loads(Path("m.json").read_bytes())["format_version"] == 1
    assert command(*fit, "--missing=fill").status == 0
    assert_allclose(
        frame_of(command("predict", "m.json", write("kind\nNA\n")).ok.out).prediction, 3
    )
