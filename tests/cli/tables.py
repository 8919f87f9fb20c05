"""Generated tables, the forms in which people save them, and the estimators' own answers."""

import csv
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from sklearn.model_selection import KFold

FOLDS = KFold(5, shuffle=True, random_state=0)
TOWNS = ["Köln", "São Paulo", "Zürich"]
GROUPING = {"groups": [0, 1, 2, 2, 2, 3], "penalty_weights": np.sqrt([1, 1, 3, 1])}


def houses(count=40):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "Größe": rng.uniform(30, 200, count).round(2),
            "age": rng.integers(0, 90, count),
            "town": rng.choice(TOWNS, count),
            "noise": rng.normal(size=count).round(3),
        }
    )
    signal = 2 * frame["Größe"] - frame.age + 80 * (frame.town == "Köln")
    return frame.assign(price=(signal + rng.normal(0, 5, count)).round(1))


def encoded(frame):
    towns = [frame.town == town for town in TOWNS]
    return np.column_stack([frame["Größe"], frame.age, *towns, frame.noise])


def flat(coefficients):
    """Return a report's coefficients in the order of the columns of X."""
    groups = (each.values() if isinstance(each, dict) else [each] for each in coefficients.values())
    return [value for group in groups for value in group]


def write(text, name="t.csv", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


def save(frame, name="t.csv", **options):
    frame.to_csv(name, index=False, **options)
    return name


def workbook(name="t.xlsx", **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return name


def rows_of(text, separator=","):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))


def frame_of(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def _text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def _shouting(frame):
    return save(frame.rename(columns=lambda name: f" {name.upper()}  "))


def _with_gaps(frame):
    return write(_text(frame) + "NA,1,Köln,0,1\n50,N/A,Köln,0,1\n50,1,,0,1\n50,1,Köln,0, \n")


def _titled_workbook(frame):
    rows = [[None, *row] for row in [frame.columns, *frame.to_numpy().tolist()]]
    return workbook(Notes=[["From the survey"]], Data=[["Prices"], [], *rows[:9], [], *rows[9:]])


FORMS = {
    "utf-8": save,
    "utf-8 with a mark": lambda frame: save(frame, encoding="utf-8-sig"),
    "utf-16 with tabs": lambda frame: save(frame, "t.tsv", sep="\t", encoding="utf-16"),
    "windows code page": lambda frame: write(_text(frame).replace("\n", "\r\n"), encoding="cp1252"),
    "semicolons and decimal commas": lambda frame: save(frame, sep=";", decimal=","),
    "title": lambda frame: write("House prices, 2024\n\n" + _text(frame)),
    "empty rows": lambda frame: write(_text(frame).replace("\n", "\n\n,,,,\n  \n", 3) + ",,,,\n"),
    "spaces and case in names": _shouting,
    "NA, N/A and blanks": _with_gaps,
    "xlsx": _titled_workbook,
}
