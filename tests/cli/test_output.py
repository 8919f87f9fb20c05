"""Output is whole or absent, never over an input, and never a formula."""

import errno
import os
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from tests.cli.tables import houses, rows_of, save, write

TEXTS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "\t=A1", "\r=A1", "＝A1"]
TEXTS += ["-1+1", "-$A$1", "-R$5", "+5%+A1", "-2 cmd|x", "-5*A1", "-5 SUM(A1)"]


@pytest.fixture
def formula_like():
    frame = pd.DataFrame({"=name": [*TEXTS, "-", "a\r=A1"], "x": "-1.5"})
    return save(frame, lineterminator="\r\n")


def test_text_is_no_formula_in_a_text_file(command, formula_like):
    outcome = command("complete", formula_like).ok
    header, *rows = rows_of(outcome.out)
    assert header == ["'=name", "x"]
    assert rows == [[text, "-1.5"] for text in [*("'" + text for text in TEXTS), "-", "a\r=A1"]]
    assert "put ' before 16 cells" in outcome.err


def test_signed_amounts_are_written_back_unchanged(command):
    cells = ["-24%", "+13 %", "-$3.50", "-3 €", "-EUR 5", "-1.5 kg", "-1e-3", "-4 °C", " -7"]
    text = "change,x\n" + "".join(f"{cell},1\n" for cell in cells)
    assert command("complete", write(text), "--text", "change").ok.out == text


def test_text_is_no_formula_in_a_workbook(command, formula_like):
    assert command("complete", formula_like, "--out", "o.xlsx").status == 0
    assert command("complete", "o.xlsx", "--out", "again.xlsx").status == 0
    for name in ("o.xlsx", "again.xlsx"):
        sheet = openpyxl.load_workbook(name).active
        assert {cell.data_type for cell in sheet["A"]} == {"s"}
        assert (sheet["A2"].value, sheet["B2"].value) == ("=1+1", -1.5)


def test_a_predicted_class_is_no_formula(command):
    write("x,y\n1,=A1\n2,=A1\n3,=B1\n4,=B1\n")
    assert command("fit", "t.csv", "--target", "y", "--alpha", 0.1, "--out", "m.json").status == 0
    rows = rows_of(command("predict", "m.json", write("x\n0\n9\n", "new.csv")).ok.out)
    assert [row[1] for row in rows] == ["prediction", "'=A1", "'=B1"]


def test_the_outputs_name_chooses_its_form(command):
    write("code,x\n007,1.5\n12,2\n")
    for source, out in [("t.csv", "o.xlsx"), ("o.xlsx", "o.tsv"), ("o.tsv", "o.csv")]:
        assert command("complete", source, "--out", out).status == 0
    assert list(openpyxl.load_workbook("o.xlsx").active.values)[1:] == [("007", 1.5), ("12", 2)]
    assert Path("o.tsv").read_text() == "code\tx\n007\t1.5\n12\t2\n"
    assert Path("o.csv").read_text() == Path("t.csv").read_text()
    command("complete", "t.csv", "--out", "o.xls").refuses(".csv, .tsv or .xlsx")
    command("complete", write("a,b\nx\x1b,1\n"), "--out", "o.xlsx").refuses("row 2, column 1")


@pytest.mark.parametrize("name", ["t.csv", "folder/../t.csv", "soft.csv", "hard.csv"])
def test_no_input_is_overwritten(command, name):
    before = Path(save(houses())).read_bytes()
    os.mkdir("folder")
    os.symlink("t.csv", "soft.csv")
    os.link("t.csv", "hard.csv")
    for arguments in (
        ["fit", "t.csv", "--target", "price"],
        ["predict", "m.json", "t.csv"],
        ["predict", "t.csv", "other.csv"],
        ["complete", "t.csv"],
        ["complete", "other.csv", "--ratings", "a,b,c", "--pairs", "t.csv"],
    ):
        command(*arguments, "--out", name).refuses("is an input")
    assert Path("t.csv").read_bytes() == before


def test_impossible_outputs_are_refused_before_the_table_is_read(command):
    fit = ["fit", "absent.csv", "--target", "y"]
    command(*fit, "--out", "nowhere/m.json").refuses("there is no folder")
    command(*fit, "--out", ".").refuses("not a file")
    command(*fit, "--out", "a.png", "--plot", "a.png").refuses("two outputs")


@pytest.mark.parametrize(
    ("failure", "status", "words"),
    [(OSError(errno.ENOSPC, "No space"), 1, "p.png: No space"), (KeyboardInterrupt, 130, "interr")],
)
def test_a_failed_write_leaves_everything_as_it_was(command, monkeypatch, failure, status, words):
    calls = []

    def fail_on_the_second_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise failure

    write("old", "m.json")
    monkeypatch.setattr(os, "fsync", fail_on_the_second_file)
    flags = ["--target", "price", "--alpha", 1, "--out", "m.json", "--plot", "p.png"]
    command("fit", save(houses()), *flags).refuses(words, status=status)
    assert sorted(os.listdir()) == ["m.json", "t.csv"]
    assert Path("m.json").read_text() == "old"


def test_a_replaced_file_stays_private(command):
    os.chmod(write("old", "o.csv"), 0o600)
    assert command("complete", write("a,b\n1,2\n"), "--out", "o.csv").status == 0
    assert (Path("o.csv").read_text(), os.stat("o.csv").st_mode & 0o777) == ("a,b\n1,2\n", 0o600)
