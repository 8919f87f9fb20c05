"""The commands and their flags. Each imports its work when it runs, so that --help is quick."""

import csv
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from proxkit import __version__
from proxkit.cli._options import Fitting, Reading

Command = Callable[..., int]

_FILE = click.Path(path_type=Path, readable=False)
_MISSING = click.Choice(["error", "skip", "fill"])
_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def _finite(_context: Any, _flag: Any, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter(f"{value} is not a finite number.")
    return value


def _encoding(_context: Any, _flag: Any, value: str | None) -> str | None:
    try:
        "a".encode(value or "utf-8")
    except (LookupError, UnicodeError):
        raise click.BadParameter(f"{value!r} is not an encoding, as cp1252 or utf-16 is.") from None
    return value


def _separator(_context: Any, _flag: Any, value: str | None) -> str | None:
    value = "\t" if value in ("tab", "\\t") else value
    if value is not None and (len(value) != 1 or not value.isascii() or value in '"\r\n'):
        raise click.BadParameter(f"{value!r} is neither 'tab' nor one character such as ';'.")
    return value


def _picture(_context: Any, _flag: Any, value: Path | None) -> Path | None:
    if value is not None and value.suffix.lower() not in _PICTURE_SUFFIXES:
        raise click.BadParameter(f"the name must end in one of {', '.join(_PICTURE_SUFFIXES)}.")
    return value


def _three_names(_context: Any, _flag: Any, value: str | None) -> list[str] | None:
    if value is None:
        return None
    names = next(csv.reader([value], skipinitialspace=True))
    if len(names) != 3:
        raise click.BadParameter(f"{value!r} is not three column names, as user,film,rating is.")
    return names


def _reading_flags(command: Command) -> Command:
    flags = [
        click.option("--encoding", callback=_encoding, help="Such as cp1250. Default: detected."),
        click.option(
            "--separator",
            metavar="CHARACTER",
            callback=_separator,
            help="Such as ';' or tab. Default: detected.",
        ),
        click.option(
            "--decimal", type=click.Choice([".", ","]), help="The decimal mark. Default: detected."
        ),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
        click.option(
            "--header-row",
            metavar="N",
            type=click.IntRange(min=0),
            help="The row of the column names, or 0 for none. Default: detected.",
        ),
        click.option(
            "--na", metavar="WORD", multiple=True, help="One more word for missing. Repeatable."
        ),
        click.option("--keep-totals", is_flag=True, help="Read rows of totals as data."),
    ]
    for flag in reversed(flags):
        command = flag(command)
    return command


def _reading(flags: dict[str, Any]) -> Reading:
    """Take the reading flags out of `flags`."""
    names = (field.name for field in dataclasses.fields(Reading))
    return Reading(**{name: flags.pop(name) for name in names if name in flags})


_date_order_flag = click.option(
    "--date-order",
    type=click.Choice(["dmy", "mdy"]),
    help="Whether 01/02/2024 has the day or the month first. Default: detected.",
)
_keep_flag = click.option(
    "--keep",
    metavar="COLUMN",
    multiple=True,
    help="Use a column that looks like an id. Repeatable.",
)
_alpha_flag = click.option(
    "--alpha",
    metavar="A",
    type=click.FloatRange(min=0),
    callback=_finite,
    help="The strength of the penalty. Default: chosen on held-out data.",
)
_seed_flag = click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    show_default=True,
    help="Picks the held-out data.",
)
_out_flag = click.option(
    "--out", metavar="FILE", type=_FILE, help="A .csv, .tsv or .xlsx. Default: standard output."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="proxkit %(version)s")
def proxkit() -> None:
    """Fit sparse models to CSV, TSV and xlsx tables, predict with them, and fill gaps."""


@proxkit.command()
@click.argument("table", type=_FILE)
@click.option("--target", metavar="COLUMN", required=True, help="The column to predict.")
@click.option("--drop", metavar="COLUMN", multiple=True, help="Leave a column out. Repeatable.")
@click.option(
    "--text", metavar="COLUMN", multiple=True, help="Read a column as categories. Repeatable."
)
@_keep_flag
@click.option("--weights", metavar="COLUMN", help="How much each row counts.")
@click.option(
    "--exposure", metavar="COLUMN", help="The time or size that each count of poisson arose from."
)
@click.option(
    "--missing",
    type=_MISSING,
    default="error",
    show_default=True,
    help="Refuse rows with missing values, skip them, or fill in medians and a category.",
)
@click.option(
    "--model",
    type=click.Choice(["lasso", "elastic-net", "logistic", "poisson"]),
    help="Default: poisson with --exposure, logistic for a target of text or of two values, "
    "and otherwise lasso.",
)
@_alpha_flag
@click.option(
    "--l1-ratio",
    metavar="R",
    type=click.FloatRange(0, 1),
    callback=_finite,
    help="The lasso's share of the penalty. Default: 0.5 for elastic-net, and otherwise 1.",
)
@click.option(
    "--standardize/--no-standardize",
    default=True,
    show_default=True,
    help="Whether the penalty ignores the columns' units.",
)
@click.option(
    "--folds",
    metavar="N",
    type=click.IntRange(min=2),
    default=5,
    show_default=True,
    help="The folds of the cross-validation.",
)
@_seed_flag
@click.option("--out", metavar="MODEL.json", type=_FILE, help="Save the model, for predict.")
@click.option("--plot", metavar="FILE.png", type=_FILE, callback=_picture, help="Draw the fit.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
@_date_order_flag
@_reading_flags
def fit(table: Path, out: Path | None, plot: Path | None, as_json: bool, **flags: Any) -> int:
    """Choose the columns of TABLE that predict a target."""
    if flags["model"] == "lasso" and flags["l1_ratio"] not in (None, 1):
        raise click.UsageError("--l1-ratio goes with --model elastic-net, logistic or poisson.")
    if flags["exposure"] is not None:
        if flags["model"] not in (None, "poisson"):
            raise click.UsageError("--exposure goes with --model poisson.")
        flags["model"] = "poisson"
    from proxkit.cli._fit import fit_table

    reading = _reading(flags)
    return fit_table(table, reading, Fitting(**flags), out, plot, as_json)


@proxkit.command()
@click.argument("model", metavar="MODEL.json", type=_FILE)
@click.argument("table", type=_FILE)
@_out_flag
@click.option(
    "--missing",
    type=_MISSING,
    help="What to do about missing values and unknown categories. Default: error, but a model "
    "that was fitted with fill fills missing values.",
)
@_date_order_flag
@_reading_flags
def predict(model: Path, table: Path, out: Path | None, missing: str | None, **flags: Any) -> int:
    """Add a saved model's predictions to TABLE."""
    from proxkit.cli._predict import predict_table

    return predict_table(model, table, _reading(flags), missing, out)


@proxkit.command()
@click.argument("table", type=_FILE)
@_out_flag
@click.option(
    "--ratings",
    metavar="ROW,COLUMN,VALUE",
    callback=_three_names,
    help="TABLE has one rating to a row, in these columns.",
)
@click.option("--pairs", metavar="FILE", type=_FILE, help="The ROW and COLUMN ids to predict.")
@click.option(
    "--text", metavar="COLUMN", multiple=True, help="Neither use nor fill a column. Repeatable."
)
@_keep_flag
@_alpha_flag
@_seed_flag
@_reading_flags
def complete(
    table: Path,
    out: Path | None,
    ratings: list[str] | None,
    pairs: Path | None,
    text: tuple[str, ...],
    keep: tuple[str, ...],
    alpha: float | None,
    seed: int,
    **flags: Any,
) -> int:
    """Fill the empty numeric cells of TABLE, or predict ratings."""
    if ratings is None:
        if pairs is not None:
            raise click.UsageError("--pairs goes with --ratings ROW,COLUMN,VALUE.")
        from proxkit.cli._complete import complete_table

        return complete_table(table, _reading(flags), text, keep, alpha, seed, out)
    if text or keep:
        given = "--text" if text else "--keep"
        raise click.UsageError(f"{given} does not go with --ratings, whose ids are always text.")
    from proxkit.cli._ratings import complete_ratings

    return complete_ratings(table, _reading(flags), ratings, pairs, alpha, seed, out)
