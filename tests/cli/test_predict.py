import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.tables import FORMS, encoded, frame_of, houses, rows_of, save, workbook, write

SAVED = Path(__file__).with_name("model_version_1.json")
SAVED_2 = SAVED.with_name("model_version_2.json")
RELEASED = ["163.36390341214408", "204.43541792501262"]


def scores(path, X):
    """Work out the stored model's scores from the file's documented layout."""
    document = json.loads(path.read_bytes())
    weights = np.vstack([column["coefficients"] for column in document["columns"]])
    return X @ weights + document["intercepts"]


def test_columns_are_matched_by_name(command):
    frame = houses()
    shuffled = frame[["town", "age", "Größe"]].assign(extra="x").rename(columns={"age": " AGE"})
    predicted = frame_of(command("predict", SAVED, save(shuffled)).ok.out)
    assert list(predicted) == ["town", "AGE", "Größe", "extra", "prediction"]
    assert_allclose(predicted.prediction, scores(SAVED, encoded(frame))[:, 0])


def test_a_saved_model_of_three_classes(command):
    frame, path = houses(), SAVED.with_name("model_version_1_classes.json")
    odds = np.exp(scores(path, frame.drop(columns="town").to_numpy()))
    predicted = frame_of(command("predict", path, save(frame)).ok.out)
    assert_allclose(predicted.filter(like="probability_"), odds / odds.sum(axis=1, keepdims=True))


def test_version_1_predicts_to_the_last_digit_what_its_release_did(command):
    write("Größe,age,town\n50.123456789012345,3,Köln\n1e2,-7.5,zürich\n")
    assert [row[-1] for row in rows_of(command("predict", SAVED, "t.csv").ok.out)[1:]] == RELEASED
    command("predict", SAVED, "t.csv", "--missing", "fill").refuses("fit the model again")


def test_version_1_keeps_dates_as_categories(command):
    column = {"name": "day", "levels": ["2024-01-01", "2024-01-02"], "coefficients": [[1], [5]]}
    document = json.loads(SAVED.read_bytes()) | {"columns": [column], "intercepts": [0]}
    write(json.dumps(document), "m.json")
    assert command("predict", "m.json", write("day\n2024-01-02\n")).ok.out.endswith("02,5\n")


def test_version_1_may_hold_the_escapes_of_a_workbook(command):
    write(SAVED.read_text("utf-8").replace('"Köln"', '"Köln_x000D_"'), "m.json")
    workbook(Data=[["Größe", "age", "town"], [50.123456789012345, 3, "Köln_x000D_"]])
    found = frame_of(command("predict", "m.json", "t.xlsx").ok.out).prediction
    assert_allclose(found, float(RELEASED[0]))


def test_a_saved_model_of_version_2(command):
    write("start,discount,town,years\n01/02/2024,10%,Ulm,2\n,,,0.5\n2024-01-01,0%,Bonn,\n")
    outcome = command("predict", SAVED_2, "t.csv").ok
    expected = [
        2 * np.exp(-1 + 0.01 * 31 + 2 * 0.1 - 0.5),
        np.exp(-1 + 0.1 + 0.4 + 0.25) / 2,
        np.nan,
    ]
    assert_allclose(frame_of(outcome.out).prediction, expected)
    assert "filled the gaps in 'start' (1)" in outcome.err
    assert "no prediction for row 4" in outcome.err


def test_another_unit_is_never_taken_for_the_fitted_one(command):
    text = "start,discount,town,years\n2024-01-01,{},Ulm,1\n"
    for cell in ("10", "$0.1"):
        command("predict", SAVED_2, write(text.format(cell))).refuses("was fitted in %")
    fraction, percent = (command("predict", SAVED_2, write(text.format(x))) for x in (0.1, "10%"))
    assert rows_of(fraction.ok.out)[1][-1] == rows_of(percent.ok.out)[1][-1]
    command("predict", SAVED, write("Größe,age,town\n5%,3,Köln\n")).refuses("as plain numbers")


def test_a_total_stays_in_the_output_without_a_prediction(command):
    write("town,Größe,age\nKöln,50,3\nKöln,70,4\nTotal,120,7\n")
    assert rows_of(command("predict", SAVED, "t.csv").ok.out)[3] == ["Total", "120", "7", ""]


def test_an_unused_column_does_not_choose_the_decimal_mark(command):
    write('Größe,age,town,options\n50,3,Köln,"1,2"\n')
    assert "." in rows_of(command("predict", SAVED, "t.csv").ok.out)[1][-1]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_predictions(command, form):
    frame = houses()
    path = FORMS[form](frame)
    assert command("predict", SAVED, path, "--missing", "skip", "--out", "p.xlsx").ok.out == ""
    expected = scores(SAVED, encoded(frame))[:, 0]
    assert_allclose(pd.read_excel("p.xlsx").prediction[:40], expected)


def test_the_output_keeps_the_inputs_dialect_and_its_own_prediction_column(command):
    write("Größe;age;town;Prediction\r\n50,5;3;KÖLN;old\r\n", encoding="utf-16")
    assert command("predict", SAVED, "t.csv", "--out", "p.csv").ok.out == ""
    header, row = rows_of(Path("p.csv").read_bytes().decode("utf-16"), ";")
    assert header[3:] == ["Prediction", "prediction_2"]
    assert row[:4] == ["50,5", "3", "KÖLN", "old"]
    assert "." not in row[4]
    expected = scores(SAVED, np.array([50.5, 3, 1, 0, 0, 0]))
    assert_allclose(float(row[4].replace(",", ".")), expected)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("50,,Köln", "row 3, column 'age' of t.csv is empty"),
        ("50,3,NA", "'NA', a missing value"),
        ("50,3,Zurich", "has not seen; did you mean 'Zürich'?"),
    ],
)
def test_rows_without_a_prediction_are_reported(command, row, words):
    write(f"Größe,age,town\n50,3,Köln\n{row}\n")
    command("predict", SAVED, "t.csv").refuses(words, "--missing skip")
    outcome = command("predict", SAVED, "t.csv", "--missing", "skip").ok
    assert frame_of(outcome.out).prediction.isna().tolist() == [False, True]
    assert "no prediction for row 3" in outcome.err


def test_refusals(command):
    command("predict", SAVED, write("Größe,ages,town\n5,3,Köln\n")).refuses("did you mean 'ages'?")
    command("predict", SAVED, write("Größe,age,town\n5,old,Köln\n")).refuses("'old', which is not")
    command("predict", SAVED, write("Größe,age,town\n1e308,3,Köln\n")).refuses("overflows in row 2")
    command("predict", "t.csv", SAVED).refuses("t.csv is damaged or is not a model file")


def test_names_that_differ_only_in_case_are_not_confused(command):
    columns = [{"name": name, "levels": None, "coefficients": [[1]]} for name in ("x", "X")]
    write(json.dumps(json.loads(SAVED.read_bytes()) | {"columns": columns}), "m.json")
    command("predict", "m.json", write("x,y\n1,2\n")).refuses("no column 'X'")
