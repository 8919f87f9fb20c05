"""`proxkit predict`: a saved model's predictions beside the rows of a table."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.categories import NO_LEVEL
from proxkit.cli._advice import (
    Trouble,
    describe_gaps,
    flaw_troubles,
    gap_counts,
    incomplete_rows,
    refuse,
    with_usable_gaps,
)
from proxkit.cli._cells import MISSING_WORDS, cleaned, unescaped
from proxkit.cli._columns import (
    Column,
    non_negative_column,
    number_column,
    point_out_readings,
    text_column,
    time_column,
)
from proxkit.cli._flaws import Flaw
from proxkit.cli._messages import Refusal, folded, listed, note, quoted, suggestion
from proxkit.cli._model import Model, Variable, load_model
from proxkit.cli._numbers import PERCENT
from proxkit.cli._options import Reading
from proxkit.cli._reading import read_bytes
from proxkit.cli._table import Table
from proxkit.cli._writing import check_table_output, write_extended

_SKIP, _FILL = "--missing skip", "--missing fill"


def predict_table(
    model_path: Path, path: Path, reading: Reading, missing: str | None, out: Path | None
) -> int:
    check_table_output(out, [model_path, path])
    model = load_model(read_bytes(model_path), model_path)
    can_fill = all(variable.fill is not None for variable in model.variables)
    if missing == "fill" and not can_fill:
        raise Refusal(
            f"{model_path} holds no values to fill gaps with; pass {_SKIP} or fit the model again "
            f"with {_FILL}"
        )
    selected = [variable for variable in model.variables if variable.is_selected]
    exposure = [] if model.exposure is None else [model.exposure]
    table = Table(path, reading, [variable.name for variable in selected] + exposure)
    # Unknown categories are more often slips than gaps, so only a flag lets them pass.
    remedy = None if missing in ("skip", "fill") else _FILL if can_fill else _SKIP
    indices = _matching_columns(table, model, selected)
    columns = [_read(table, *pair, remedy) for pair in zip(indices, selected, strict=True)]
    factors = [non_negative_column(table, table.find(name), "an exposure") for name in exposure]
    mode = missing or ("fill" if can_fill else "error")
    is_skipped = _skipped_rows(table, columns, factors, mode)
    point_out_readings(table, [*columns, *factors])
    scores = _scores(model, selected, columns, len(table.rows))
    if model.kind == "poisson":
        with np.errstate(over="ignore", invalid="ignore"):
            scores = np.exp(scores) * (factors[0].values[:, None] if factors else 1)
    if (overflows := ~np.isfinite(scores).all(axis=1) & ~is_skipped).any():
        raise Refusal(f"the prediction overflows in {table.row_numbers(overflows)} of {path}")
    scores[is_skipped] = np.nan
    write_extended(table, columns, _predictions(model, scores, is_skipped), out)
    return 0


def _matching_columns(table: Table, model: Model, selected: list[Variable]) -> list[int]:
    spellings = Counter(folded(variable.name) for variable in model.variables)
    indices = table.find_all([variable.name for variable in selected])
    for variable, index in zip(selected, indices, strict=True):
        if spellings[folded(variable.name)] > 1 and table.names[index] != variable.name:
            raise Refusal(
                f"{table.path} has no column {quoted(variable.name)}, which in this model is not "
                f"the same as {quoted(table.names[index])}"
            )
    return indices


def _read(table: Table, index: int, variable: Variable, remedy: str | None) -> Column:
    """Read a column as the model needs it. With a `remedy`, an unknown category is a flaw."""
    if variable.levels is not None:
        return _known_levels(table, index, variable.levels, remedy)
    if variable.time is not None:
        return time_column(table, index, variable.time.order)
    column = number_column(table, index)
    return replace(column, flaw=column.flaw or _other_unit(table, column, variable.unit))


def _other_unit(table: Table, column: Column, expected: str | None) -> Flaw | None:
    """Find amounts in another currency, and numbers that may be off by a factor of 100."""
    found, is_doubtful = column.notation.unit, ~column.is_missing
    if found == expected or (None in (found, expected) and PERCENT not in (found, expected)):
        return None
    if found is None:
        # A workbook stores 25% as 0.25.
        sheet = table.grid.sheet
        is_doubtful = np.abs(column.values) > (1 if sheet is None else np.inf)
        if not is_doubtful.any():
            note(f"{quoted(column.name)} was fitted in percent, so 0.25 was taken for 25%")
            return None
    row = int(np.argmax(is_doubtful))
    fitted = "as plain numbers" if expected is None else f"in {expected}"
    cause = f"holds {quoted(table.text(row, column.index))}, but the column was fitted {fitted}"
    return Flaw(row, cause, "write it as it was then")


def _known_levels(table: Table, index: int, levels: list[str], remedy: str | None) -> Column:
    """Return each cell's position among the levels. Case counts only between rival levels."""
    column = text_column(table, index)
    written = column.levels or []
    # A model of version 1 may hold levels with a workbook's escapes still in them.
    exact = {cleaned(unescaped(level)): code for code, level in enumerate(levels)}
    exact |= {level: code for code, level in enumerate(levels)}
    spellings = Counter(map(folded, levels))
    loose = {folded(level): code for level, code in exact.items() if spellings[folded(level)] == 1}
    known = [exact.get(text, loose.get(folded(text), NO_LEVEL)) for text in written]
    codes = np.array([*known, NO_LEVEL])[column.values]
    unseen = [
        position
        for position, text in enumerate(written)
        if known[position] == NO_LEVEL and text.casefold() not in MISSING_WORDS
    ]
    flaw = None
    if unseen and remedy is not None:
        row = int(np.argmax(np.isin(column.values, unseen)))
        text = table.text(row, index)
        hint = suggestion(text, levels, "categories")
        flaw = Flaw(
            row, f"holds {quoted(text)}, which the model has not seen; {hint}", "", (remedy,)
        )
    elif unseen:
        texts = listed([written[position] for position in unseen])
        note(f"the model has not seen {texts} in {quoted(column.name)}, which count as missing")
    return Column(index, column.name, codes, codes == NO_LEVEL, levels, flaw=flaw)


def _skipped_rows(table: Table, columns: list[Column], factors: list[Column], mode: str) -> Array:
    """Return the rows that get no prediction, or refuse the table."""
    everything = [*columns, *factors]
    troubles = flaw_troubles(table, everything)
    # The flaw of a text column already asks for --missing.
    gapped = [each for each in with_usable_gaps(everything) if not (each.flaw and each.levels)]
    if mode == "error" and incomplete_rows(table, gapped).any():
        troubles.append(Trouble(describe_gaps(table, gapped), [_SKIP]))
    refuse(troubles)
    if mode == "fill" and incomplete_rows(table, columns).any():
        note(f"filled the gaps in {gap_counts(columns)} as the fit did")
    deciding = factors if mode == "fill" else everything
    if (is_skipped := incomplete_rows(table, deciding)).any():
        note(
            f"no prediction for {table.row_numbers(is_skipped)}: a value is missing or unknown in "
            f"{gap_counts(deciding)}"
        )
    return is_skipped


def _scores(model: Model, selected: list[Variable], columns: list[Column], rows: int) -> Array:
    """Return the scores, which are NaN where a value is missing and the model has no fill."""
    scores = np.tile(model.intercepts, (rows, 1))
    for variable, column in zip(selected, columns, strict=True):
        if variable.levels is not None:
            scores += variable.level_effects[column.values]
            continue
        values = column.values if variable.time is None else column.values - variable.time.origin
        if variable.fill is not None:
            values = np.where(column.is_missing, variable.fill, values)
        scores += values[:, None] * variable.coefficients
    return scores


def _predictions(model: Model, scores: Array, is_skipped: Array) -> dict[str, Array]:
    if model.classes is None:
        return {"prediction": scores[:, 0]}
    if len(model.classes) == 2:
        scores = np.column_stack([np.zeros(len(scores)), scores])
    labels = np.array(model.classes, object)[scores.argmax(axis=1)]
    labels[is_skipped] = ""
    names = [f"probability_{label}" for label in model.classes]
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    probabilities = odds / odds.sum(axis=1, keepdims=True)
    return {"prediction": labels, **dict(zip(names, probabilities.T, strict=True))}
