"""Which columns are predictors: ids, row counters and dates."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from proxkit.cli._dates import day_number
from tests.cli.tables import frame_of, houses, save, write

ROWS = np.arange(40)
SHUFFLED = np.random.default_rng(0).permutation(40)


@pytest.fixture
def fit(command):
    def call(name, values, *flags):
        frame = houses()[["age", "price"]]
        frame.insert(0, name, values)
        return command("fit", save(frame), "--target", "price", "--alpha", 1, "--json", *flags)

    return call


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, 1000 + 37 * SHUFFLED) for name in ("CustomerId", "customer_id", "CUSTOMERID")),
        *((name, 1000 + 37 * SHUFFLED) for name in ("ID-Nr", "Order No.", "userID")),
        ("store id", ROWS % 7),
        ("Unnamed: 0", ROWS),
        ("X", ROWS + 1),
        ("passenger", SHUFFLED + 892),
        ("line", ROWS + ROWS // 10),
        ("phone", 4_915_000_000 + 7919 * SHUFFLED),
        ("line no", ROWS + 5),
        ("part", [f"{37 * k:05}" for k in SHUFFLED]),
    ],
)
def test_an_id_is_left_out_unless_it_is_kept(fit, name, values):
    outcome = fit(name, values)
    assert outcome.json["left_out"] == {name: "id-like"}
    assert "--keep" in outcome.err
    assert isinstance(fit(name, values, "--keep", name).json["coefficients"][name], float)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, 1000 + 37 * SHUFFLED) for name in ("amount paid", "uric_acid", "price index")),
        ("built", 1980 + ROWS),
        ("week", ROWS + 1),
        ("ID", ROWS / 8),
        ("has_id", ROWS % 2),
        ("room number", ROWS % 5),
    ],
)
def test_a_quantity_is_no_id(fit, name, values):
    assert name in fit(name, values).json["coefficients"]


def test_a_counter_is_found_before_rows_are_skipped(command):
    frame = houses().drop(columns="town")
    frame.insert(1, "n", ROWS + 1)
    frame.loc[::2, "noise"] = np.nan
    outcome = command("fit", save(frame), "--target=price", "--alpha=1", "--missing=skip", "--json")
    assert outcome.json["left_out"] == {"n": "id-like"}


@pytest.mark.parametrize(("name", "form"), [("order_id", "A{}"), ("sold", "12:{:02}:00")])
def test_labels_that_repeat_a_little_are_an_id(fit, name, form):
    assert fit(name, [form.format(k // 3) for k in ROWS]).json["left_out"] == {name: "id-like"}
    assert name in fit(name, [form.format(k % 3) for k in ROWS]).json["coefficients"]


def test_codes_among_numbers_are_an_id(fit):
    tickets = [f"PC {17599 + k}" if k % 4 == 0 else 113803 + 7 * k for k in ROWS]
    assert fit("ticket", tickets).json["left_out"] == {"ticket": "id-like"}


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        *((text, "2024-03-01") for text in ("2024-03-01", "2024/3/1", "20240301", "1.3.2024")),
        *((text, "2024-03-01") for text in ("01/03/24", "1-Mar-24", "Fri, March 1st, 2024")),
        *((text, "2024-03-01") for text in ("2024-03", "Mar 2024", "03/2024", "01MAR2024")),
        ("2024 Q3", "2024-07-01"),
        ("25/11/63", "1963-11-25"),
        ("20141013T060000", "2014-10-13 06:00"),
        ("1/3/2024 12:30 AM", "2024-03-01 00:30"),
        ("2024-03-01T10:00:01.5-03:30", "2024-03-01 13:30:01.5"),
    ],
)
def test_forms_of_dates(text, moment):
    since = datetime.datetime.fromisoformat(moment) - datetime.datetime(1970, 1, 1)
    assert day_number(text, "dmy") == pytest.approx(since.total_seconds() / 86400, abs=1e-9)


@pytest.mark.parametrize("text", ["1.2.10", "2023-02-29", "2012-13", "12:30", "May", "10-20"])
def test_what_is_no_date(text):
    assert math.isnan(day_number(text, "dmy"))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%Y%m%d", "%d %b %Y"])
def test_dates_are_time_and_a_later_one_is_predicted(command, form):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(ROWS // 2, "D")
    save(pd.DataFrame({"day": days.strftime(form), "sales": 3 + 10 * (ROWS // 2)}))
    outcome = command("fit", "t.csv", "--target", "sales", "--alpha", 0, "--out", "m.json").ok
    assert "as time in days, 2024-01-01 to 2024-01-20" in outcome.err
    assert "day (days since 2024-01-01)" in outcome.out
    write(f"day\n{datetime.date(2024, 2, 3):{form}}\n", "new.csv")
    assert_allclose(frame_of(command("predict", "m.json", "new.csv").ok.out).prediction, 333, 1e-5)


def test_the_order_of_day_and_month_is_never_guessed(fit):
    dates = [f"{1 + k % 5}/{1 + k % 3}/2024" for k in ROWS]
    fit("day", dates).refuses("2024-01-04 or 2024-04-01", "--date-order dmy", "--date-order mdy")
    assert "2024-01-01 to 2024-05-03" in fit("day", dates, "--date-order", "mdy").ok.err
    assert len(fit("day", dates, "--text", "day").json["coefficients"]["day"]) == 15
    mixed = ["13/1/2024", "1/13/2024", *dates[2:]]
    fit("day", mixed).refuses("row 3", "order of day and month differs")


def test_a_word_among_dates_is_named_and_seasons_stay_text(fit):
    dates = [f"2024-01-{1 + k % 20:02}" for k in ROWS]
    fit("day", ["soon", *dates[1:]]).refuses("'soon', which is not a date", "--na soon")
    seasons = [f"{2004 + k % 9}-{5 + k % 9:02}" for k in ROWS]
    assert "2012-13" in fit("season", seasons).json["coefficients"]["season"]
