"""Which columns and rows of a table take part in a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._advice import (
    Trouble,
    describe_gaps,
    flaw_troubles,
    gap_counts,
    incomplete_rows,
    refuse,
    with_usable_gaps,
)
from proxkit.cli._columns import (
    Column,
    as_time,
    detected_column,
    non_negative_column,
    point_out_readings,
    text_column,
)
from proxkit.cli._ids import doubt_about, has_many_values, is_id
from proxkit.cli._messages import Refusal, counted, flag, joined, listed, note, quoted
from proxkit.cli._options import Fitting
from proxkit.cli._table import Table

_REASONS = {
    "unnamed": "the header has no name there",
    "empty": "no cell has a value",
    "id-like": "it looks like an id; --keep uses it anyway, and --text as categories",
}
# Skipping is advised if it costs no more than this share of the rows, and otherwise filling.
_FEW_ROWS = 0.05
# As in EU, or APAC.
_CODE_LETTERS = 5


@dataclass(frozen=True, eq=False)
class Selection:
    """Columns, cut to the rows of the fit. `left_out` maps the unused ones to the reason."""

    target: Column
    weights: Column | None
    exposure: Column | None
    predictors: list[Column]
    left_out: dict[str, str]
    skipped_rows: int


def select(table: Table, fitting: Fitting) -> Selection:
    table.find_all(fitting.named_columns)
    target = _target(table, fitting)
    weights, exposure = (
        None if name is None else non_negative_column(table, table.find(name), what)
        for name, what in ((fitting.weights, "a weight"), (fitting.exposure, "an exposure"))
    )
    required = [column for column in (target, weights, exposure) if column is not None]
    _check_roles(table, fitting, required)
    predictors, left_out = _predictors(table, fitting, {column.index for column in required})
    optional = {column.index for column in predictors}
    troubles = flaw_troubles(table, [*required, *predictors], optional)
    usable = with_usable_gaps(predictors)
    refuse(troubles + _gap_troubles(table, required, usable, fitting.missing))
    point_out_readings(table, [*required, *predictors])
    is_kept = _kept_rows(table, required, predictors, fitting.missing)
    if exposure is not None:
        is_kept &= _exposed_rows(table, target, exposure)
    if weights is not None and (is_weightless := weights.values == 0).any():
        note(f"skipped {table.row_numbers(is_weightless)}, where the weight is zero")
        is_kept &= ~is_weightless
    if is_kept.sum() < 2:
        rows = counted(is_kept.sum(), "complete row")
        if weights is not None:
            rows += f" whose {quoted(weights.name)} is not zero"
        raise Refusal(f"{table.path} has {rows}; a fit needs two")
    if not is_kept.all():
        target, *predictors = (column.only(is_kept) for column in (target, *predictors))
        weights, exposure = (each and each.only(is_kept) for each in (weights, exposure))
    left_out |= {column.name: "empty" for column in predictors if column.is_missing.all()}
    predictors = [column for column in predictors if column.name not in left_out]
    _point_out_left_out(table, left_out, bool(predictors))
    return Selection(target, weights, exposure, predictors, left_out, int((~is_kept).sum()))


def _target(table: Table, fitting: Fitting) -> Column:
    index = table.find(fitting.target)
    is_text = index in map(table.find, fitting.text)
    column = text_column(table, index) if is_text else detected_column(table, index)
    name = quoted(column.name)
    if column.is_missing.all() and column.flaw is None:
        raise Refusal(f"the target {name} has no value in {table.path}")
    if fitting.model not in (None, "logistic") and column.levels is not None:
        raise Refusal(
            f"--model {fitting.model} needs a target of numbers, but {name} holds text; "
            "use --model logistic"
        )
    if fitting.model == "poisson":
        return non_negative_column(table, index, "a count")
    is_classes = column.levels is not None or fitting.model == "logistic"
    if is_classes and not is_text and has_many_values(column):
        advice = "use --model lasso" if column.levels is None else "choose another --target"
        raise Refusal(f"the target {name} has too many values to be classes; {advice}")
    flaw = column.flaw
    if flaw is not None and flaw.few_values and not flaw.flags:
        return replace(column, flaw=replace(flaw, flags=(flag("--text", column.name),)))
    return column


def _check_roles(table: Table, fitting: Fitting, required: Sequence[Column]) -> None:
    target, *others = required
    dropped, kept = set(map(table.find, fitting.drop)), set(map(table.find, fitting.keep))
    if target.index in dropped:
        raise Refusal(f"{quoted(target.name)} is the target, so --drop cannot name it")
    if any(column.index == target.index for column in others):
        raise Refusal(f"{quoted(target.name)} is the target, so it is no weight or exposure")
    if both := [table.names[index] for index in sorted(dropped & kept)]:
        raise Refusal(f"both --drop and --keep name {listed(both)}")


def _predictors(
    table: Table, fitting: Fitting, taken: set[int]
) -> tuple[list[Column], dict[str, str]]:
    as_text, kept = set(map(table.find, fitting.text)), set(map(table.find, fitting.keep))
    excluded = taken | set(map(table.find, fitting.drop))
    columns, left_out = [], {}
    for index, name in table.names.items():
        if index in excluded:
            continue
        if index in as_text:
            columns.append(text_column(table, index))
        elif index in table.unnamed and index not in kept:
            left_out[name] = "unnamed"
        elif (column := detected_column(table, index)).is_missing.all() and not column.flaw:
            left_out[name] = "empty"
        elif index in kept and column.levels is None:
            columns.append(column)
        elif (time := as_time(table, column)) is not None:
            columns.append(time)
        elif index not in kept and is_id(table, column):
            left_out[name] = "id-like"
        else:
            columns.append(column)
            if doubt := doubt_about(table, column):
                note(
                    f"{quoted(name)} looks like {doubt} but was used as a number; "
                    f"{flag('--drop', name)} leaves it out, and --text reads it as categories"
                )
    return columns, left_out


def _point_out_left_out(table: Table, left_out: dict[str, str], has_others: bool) -> None:
    remarks = [
        f"left out {listed(names)}: {reason}"
        for kind, reason in _REASONS.items()
        if (names := [name for name, why in left_out.items() if why == kind])
    ]
    if not has_others:
        raise Refusal("; ".join([f"{table.path} has no column to predict from", *remarks]))
    for remark in remarks:
        note(remark)


def _gap_troubles(
    table: Table, required: list[Column], predictors: list[Column], missing: str
) -> list[Trouble]:
    columns = [*with_usable_gaps(required), *predictors]
    is_incomplete = incomplete_rows(table, columns)
    leaves_too_few = is_incomplete.any() and (~is_incomplete).sum() < 2
    if missing == "fill" or not is_incomplete.any() or (missing == "skip" and not leaves_too_few):
        return []
    cause = describe_gaps(table, columns)
    as_text = [flag("--text", each.name) for each in predictors if _may_be_a_level(table, each)]
    others = [each for each in predictors if not _may_be_a_level(table, each)]
    is_unusable = incomplete_rows(table, with_usable_gaps(required))
    cost = (incomplete_rows(table, others) & ~is_unusable).mean()
    skip, fill = "--missing skip", "--missing fill"
    if as_text and not cost and not is_unusable.any():
        return [Trouble(cause, as_text, f"{fill} or {skip}, if NA is no category there")]
    if missing == "skip":
        cause = f"{counted((~is_incomplete).sum(), 'complete row')}, and a fit needs two: {cause}"
    if cost <= _FEW_ROWS:
        otherwise = f"{fill} to use the rows that have a target" if cost else ""
        return [Trouble(cause, [*as_text, skip], otherwise)]
    sparse = [flag("--drop", each.name) for each in others if each.is_missing.mean() > 0.5]
    otherwise = " ".join([*sparse, skip]) + " to fit on complete rows alone"
    return [Trouble(cause, [*as_text, fill], otherwise)]


def _may_be_a_level(table: Table, column: Column) -> bool:
    """Whether the missing cells of a text column all say NA, beside other short codes."""
    if column.levels is None or not column.is_missing.any():
        return False
    words = table.texts(column.index).filter(column.is_missing).unique().to_pylist()
    are_codes = all(level.isupper() and len(level) <= _CODE_LETTERS for level in column.levels)
    return are_codes and words == ["NA"] and "NA" not in table.reading.na


def _kept_rows(
    table: Table, required: list[Column], predictors: list[Column], missing: str
) -> Array:
    deciding = required if missing == "fill" else [*required, *predictors]
    is_skipped = incomplete_rows(table, deciding)
    if is_skipped.any():
        note(
            f"skipped {table.row_numbers(is_skipped)} ({is_skipped.sum():,} of "
            f"{len(is_skipped):,}) for missing values in {gap_counts(deciding)}"
        )
    if doubted := [
        flag("--text", each.name) for each in predictors if _may_be_a_level(table, each)
    ]:
        note(f"took NA for a missing value; where it is a category, pass {joined(doubted)}")
    return ~is_skipped


def _exposed_rows(table: Table, target: Column, exposure: Column) -> Array:
    """A row without exposure says nothing about the rate, and can have no count."""
    is_unexposed = np.asarray(exposure.values == 0)
    if (is_impossible := is_unexposed & (target.values > 0)).any():
        row = int(np.argmax(is_impossible))
        raise Refusal(
            f"{table.place(row, exposure.index)} is zero, but {quoted(target.name)} is not; "
            "correct or remove that row"
        )
    if is_unexposed.any():
        note(f"skipped {table.row_numbers(is_unexposed)}, where the exposure is zero")
    return ~is_unexposed
