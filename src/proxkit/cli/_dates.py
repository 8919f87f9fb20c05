"""Dates and moments, as days since 1970-01-01."""

import datetime
import math
import re

ORDERS = ("dmy", "mdy")

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
# Two digits stand for one of the hundred years from this one on.
_FIRST_SHORT_YEAR = 1950

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}

_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_MONTH, _NAME = r"(?P<month>\d\d?)", r"(?P<name>[a-z]{3,9})\.?"
_DAY_OF_MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:,? +|t)(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<zone>[+-]\d\d(?::?\d\d)?)?)?"
)
_DAYS = [
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY_OF_MONTH}",
    r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    # With points the day comes first. 1.2.10 is a version, so a short year needs 01.02.10.
    rf"{_DAY_OF_MONTH}\. ?{_MONTH}\. ?{_YEAR}",
    r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
    rf"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/]{_ANY_YEAR}",
    rf"{_WEEKDAY}{_DAY_OF_MONTH}\.?[- /]?{_NAME},?[- /]?{_ANY_YEAR}",
    rf"{_WEEKDAY}{_NAME}[- ]{_DAY_OF_MONTH},?[- ]{_YEAR}",
    rf"{_YEAR}[- ]{_NAME}[- ]{_DAY_OF_MONTH}",
]
_PERIODS = [
    rf"{_YEAR}[-/m](?P<month>\d\d)",
    rf"{_MONTH}/{_YEAR}",
    rf"{_NAME},?[- ]{_YEAR}",
    rf"{_YEAR}[- ]{_NAME}",
    rf"{_YEAR}[- ]?q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4])[- /]{_YEAR}",
]
_DAY_FORMS = [re.compile(form + _CLOCK, re.ASCII) for form in _DAYS]
_FORMS = _DAY_FORMS + [re.compile(form, re.ASCII) for form in _PERIODS]


def day_number(text: str, order: str) -> float:
    """Return the days since 1970, or NaN for no date. `order` says how to read 01/02/2024.

    A month or a quarter is its first day, and a time with a zone is taken to UTC.
    """
    text = text.lower()
    for form in _FORMS:
        if match := form.fullmatch(text):
            try:
                return _days(match.groupdict(), order)
            except (ValueError, KeyError):
                return math.nan
    return math.nan


def is_date(text: str) -> bool:
    return any(not math.isnan(day_number(text, order)) for order in ORDERS)


def names_a_day(text: str) -> bool:
    """Whether a text has the form of a whole date, and not that of 2011-12, which may be a code."""
    return any(form.fullmatch(text.lower()) for form in _DAY_FORMS)


def date_text(days: float) -> str:
    """Return the day on which a moment falls, in the form 2024-01-31."""
    return (_EPOCH + math.floor(days) * _DAY).date().isoformat()


def _days(parts: dict[str, str | None], order: str) -> float:
    found = {name: text for name, text in parts.items() if text is not None}
    year = int(found["year"])
    if year < 100:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    month, day = int(found.get("month", 1)), int(found.get("day", 1))
    if "first" in found:
        day, month = int(found["first"]), int(found["next"])
        if order == "mdy":
            day, month = month, day
    elif "name" in found:
        month = _MONTHS[found["name"]]
    elif "quarter" in found:
        month = 3 * int(found["quarter"]) - 2
    hour = int(found.get("hour", 0))
    if "half" in found:
        hour = hour % 12 + (12 if found["half"] == "pm" else 0)
    moment = datetime.datetime(year, month, day, hour, int(found.get("minute", 0)))
    seconds = float(found.get("second", "0").replace(",", "."))
    if zone := found.get("zone", "").replace(":", ""):
        seconds -= 3600 * int(zone[:3]) + 60 * int(zone[0] + (zone[3:] or "0"))
    return ((moment - _EPOCH).total_seconds() + seconds) / _DAY.total_seconds()
