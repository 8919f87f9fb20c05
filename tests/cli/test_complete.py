import datetime
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

from proxkit.estimators import SoftImpute
from tests.cli.tables import frame_of, rows_of, save, workbook, write

RATINGS = ("--ratings", "user,film,stars")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_the_gaps_change(command, encoding):
    text = (
        "sep=;\r\nMaße\r\n\r\nid; Höhe ;b;remark;none\r\n007;1,50;2;NA;\r\n008;{};4,0;;\r\n"
        ';;;;\r\n009;3e0;{};"a;\nb";\r\n010; 4 ;8;Köln;\r\n'
    )
    write(text.format("N/A", ""), encoding=encoding)
    outcome = command("complete", "t.csv", "--text", "id", "--alpha", 0.5, "--out", "o.csv").ok
    X = np.array([[1.5, 2], [np.nan, 4], [3, np.nan], [4, 8]])
    expected = SoftImpute(0.5, scale_columns=True).fit_transform(X)[np.isnan(X)]
    data = Path("o.csv").read_bytes()
    filled = re.findall(r"\d,\d{6,}", data.decode(encoding))
    assert_allclose([float(cell.replace(",", ".")) for cell in filled], expected)
    assert data == text.format(*filled).encode(encoding)
    for words in ("filled 2 cells in 'Höhe', 'b'", "left 'none' unchanged", "left 'remark'"):
        assert words in outcome.err


def test_each_column_keeps_its_decimal_mark(command):
    write("a;b\n1,5;2.5\n;3.5\n2,5;\n4,5;7.5\n")
    rows = rows_of(command("complete", "t.csv", "--alpha", 0.5).ok.out, ";")
    assert all("," in a and "." in b for a, b in rows[1:])


def test_a_workbook_keeps_its_other_cells_formats_and_sheets(command):
    day = datetime.datetime(2024, 1, 2)
    rows = [["Title"], ["day", "a", "b"], [day, 1, 0.2], [day, None, 0.4], [day, 3, 0.6]]
    book = openpyxl.load_workbook(workbook(Data=rows, Notes=[["=Data!B3"]]))
    book["Data"]["C3"].number_format = "0%"
    book.save("t.xlsx")
    assert "filled 1 cell" in command("complete", "t.xlsx", "--alpha", 1, "--out", "o.xlsx").ok.err
    book = openpyxl.load_workbook("o.xlsx")
    rows[0], rows[3][1] = ["Title", None, None], pytest.approx(2)
    assert [list(row) for row in book["Data"].values] == rows
    assert (book["Data"]["C3"].number_format, book["Notes"]["A1"].value) == ("0%", "=Data!B3")


def test_a_row_without_numbers_gets_the_means_and_a_note(command):
    outcome = command("complete", write("n,a,b\nx,1,10\ny,,NA\nz,3,30\n"), "--alpha", 1).ok
    assert rows_of(outcome.out)[2] == ["y", "2", "20"]
    assert "column means in row 3" in outcome.err


def test_ids_dates_and_totals_are_neither_used_nor_filled(command):
    X = np.array([[1, 9], [2, np.nan], [4, 3], [7, 1], [3, 6.5]])
    text = (
        "OrderID,day,a,b\n11,20240101,1,9\n12,20240102,2,{}\n,,4,3\n17,20240301,7,1\n"
        "19,20240302,3,6.5\nTotal,,17,\n"
    )
    outcome = command("complete", write(text.format("")), "--alpha", 0.5).ok
    filled = rows_of(outcome.out)[2][3]
    assert outcome.out == text.format(filled)
    assert_allclose(float(filled), SoftImpute(0.5, scale_columns=True).fit_transform(X)[1, 1])
    kept = command("complete", "t.csv", "--alpha", 0.5, "--keep", "orderid").ok
    assert "filled 2 cells in 'OrderID', 'b'" in kept.err


def test_a_filled_amount_is_written_as_its_column_is(command):
    write("name;share;fee;debt\nx;10%;1,5 €;-$1\ny;;;\nz;30%;2,5 €;-$3\n")
    assert "y;20%;2 €;-$2\n" in command("complete", "t.csv", "--alpha", 1).ok.out


def test_refusals(command):
    command("complete", write("a,b\nx,y\n")).refuses("no column of numbers")
    command("complete", write("a,b\n1,2\nlost,\n3,4\n")).refuses("row 3, column 'a'")
    command("complete", "t.csv", "--pairs", "t.csv").refuses("--ratings", status=2)
    command("complete", "t.csv", "--ratings", "a,b").refuses("three column names", status=2)
    command("complete", "t.csv", "--ratings", "a,A,b").refuses("three different columns")


@pytest.fixture
def ratings(rng):
    """A rank-one matrix, and four fifths of it as a long table whose ids only look alike."""
    truth = np.outer(rng.normal(size=20), rng.normal(size=12)).round(2)
    truth[0, 0] = 0
    users = np.array(["7", "007", "NA", "Zoë", *(f"u{k}" for k in range(16))])
    is_known = rng.random(truth.shape) < 0.8
    is_known[0] = is_known[:, 0] = True
    rows, cols = np.nonzero(is_known)
    save(pd.DataFrame({"user": users[rows], "film": 10**17 + cols, "stars": truth[rows, cols]}))
    X = scipy.sparse.coo_array((truth[rows, cols], (rows, cols)))
    return X, users, np.nonzero(~is_known)


def test_ratings_give_the_imputers_predictions(command, ratings):
    X, users, (rows, cols) = ratings
    save(pd.DataFrame({"Film": 10**17 + cols, "User": users[rows]}), "pairs.csv", sep=";")
    outcome = command("complete", "t.csv", *RATINGS, "--pairs", "pairs.csv").ok
    predicted = frame_of(outcome.out, sep=";", decimal=",", keep_default_na=False)
    expected = SoftImpute().fit(X)
    assert predicted.User.tolist() == users[rows].tolist()
    assert_allclose(predicted.prediction, expected.predict(rows, cols), atol=1e-6)
    assert f"Ratings: {X.nnz}, of 20 by 12 ids" in outcome.err
    held = np.random.default_rng(0).permutation(X.nnz) < np.ceil(X.nnz / 10)
    training = scipy.sparse.coo_array((X.data[~held], (X.row[~held], X.col[~held])), X.shape)
    guesses = SoftImpute(expected.alpha_).fit(training).predict(X.row[held], X.col[held])
    error = np.sqrt(np.mean((guesses - X.data[held]) ** 2))
    assert f"Held-out error: root mean squared error {error:.4g}" in outcome.err


def test_a_new_id_gets_the_average_and_a_note(command, ratings):
    write(f"user,film\nstranger,{10**17}\n", "pairs.csv")
    flags = ["--pairs", "pairs.csv", "--alpha", 1, "--out", "o.csv"]
    outcome = command("complete", "t.csv", *RATINGS, *flags).ok
    assert pd.read_csv("o.csv").prediction[0] == pytest.approx(ratings[0].toarray()[:, 0].mean())
    assert "no rating for 'stranger'" in outcome.err
    assert "Held-out error" in outcome.out


def test_empty_ratings_are_filled_or_reported(command):
    write("user,film,stars\na,x,1\na,y,2\nb,x,3\nb,y,\n")
    assert "did not use row 5" in command("complete", "t.csv", *RATINGS, "--alpha", 1).ok.err
    outcome = command("complete", "t.csv", *RATINGS, "--alpha", 1, "--out", "o.csv").ok
    expected = SoftImpute(1).fit([[1, 2], [3, np.nan]]).predict(1, 1)
    assert_allclose(pd.read_csv("o.csv").stars, [1, 2, 3, expected])
    assert "filled 1 empty rating" in outcome.err


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a,x,1\nb,x,2\na,x,3\n", "rows 2 and 4 of t.csv both rate the pair 'a', 'x'"),
        ("a,x,1\n,x,2\n", "row 3, column 'user' of t.csv is empty"),
        ("a,x,1\nb,x,good\n", "row 3, column 'stars'"),
        ("a,x,1\n", "a fit needs two"),
    ],
)
def test_faulty_ratings(command, rows, words):
    command("complete", write("user,film,stars\n" + rows), *RATINGS).refuses(words)
