"""`proxkit predict`: a saved model's predictions beside the rows of a table."""

from collections import Counter
from pathlib import Path

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit.cli._cells import MISSING_WORDS
from proxkit.cli._columns import Column, first_gap, incomplete_rows, number_column, text_column
from proxkit.cli._messages import Refusal, folded, note, quoted, suggestion
from proxkit.cli._model import Model, Variable, load_model
from proxkit.cli._options import Reading
from proxkit.cli._reading import read_bytes
from proxkit.cli._table import Table
from proxkit.cli._writing import check_table_output, write_extended

_SKIP_ADVICE = "Pass --missing skip to leave such rows without a prediction"


def predict_table(
    model_path: Path, path: Path, reading: Reading, missing: str, out: Path | None
) -> int:
    check_table_output(out, [model_path, path])
    model = load_model(read_bytes(model_path), model_path)
    selected = [variable for variable in model.variables if variable.is_selected]
    table = Table(path, reading, [variable.name for variable in selected])
    indices = _matching_columns(table, model, selected)
    columns = [
        number_column(table, index)
        if variable.levels is None
        else _level_codes(table, index, variable.levels, missing)
        for variable, index in zip(selected, indices, strict=True)
    ]
    if (skipped := incomplete_rows(table, columns)).any():
        if missing == "error":
            raise Refusal(f"{first_gap(table, columns)}. {_SKIP_ADVICE}")
        note(f"no prediction for {table.row_numbers(skipped)}: a value is missing or unknown")
    scores = np.tile(model.intercepts, (len(table.rows), 1))
    for variable, column in zip(selected, columns, strict=True):
        if variable.levels is None:
            scores += column.values[:, None] * variable.coefficients
        else:
            scores += variable.coefficients[column.values]
    if (overflows := ~np.isfinite(scores).all(axis=1) & ~skipped).any():
        raise Refusal(f"the prediction overflows in {table.row_numbers(overflows)} of {path}")
    scores[skipped] = np.nan
    write_extended(table, _predictions(model, scores, skipped), out)
    return 0


def _matching_columns(table: Table, model: Model, selected: list[Variable]) -> list[int]:
    spellings = Counter(folded(variable.name) for variable in model.variables)
    indices = [table.find(variable.name) for variable in selected]
    for variable, index in zip(selected, indices, strict=True):
        if spellings[folded(variable.name)] > 1 and table.names[index] != variable.name:
            raise Refusal(
                f"{table.path} has no column {quoted(variable.name)}, which in this model is not "
                f"the same as {quoted(table.names[index])}"
            )
    return indices


def _level_codes(table: Table, index: int, levels: list[str], missing: str) -> Column:
    """Return each cell's position among the levels. Case counts only between rival levels."""
    column = text_column(table, index)
    exact = {level: code for code, level in enumerate(levels)}
    spellings = Counter(map(folded, levels))
    loose = {folded(level): code for level, code in exact.items() if spellings[folded(level)] == 1}
    known = {text: exact.get(text, loose.get(folded(text), -1)) for text in set(column.values)}
    codes = np.array([known[text] for text in column.values])
    if missing == "error":
        for row in np.flatnonzero((codes < 0) & ~column.is_missing).tolist():
            if (text := column.values[row]).casefold() not in MISSING_WORDS:
                raise Refusal(
                    f"{table.place(row, index)} holds {quoted(text)}, which the model has not "
                    f"seen; {suggestion(text, levels, 'categories')} {_SKIP_ADVICE}"
                )
    return Column(index, column.name, codes, column.is_missing | (codes < 0))


def _predictions(model: Model, scores: Array, skipped: Array) -> dict[str, Array]:
    if model.classes is None:
        return {"prediction": scores[:, 0]}
    if len(model.classes) == 2:
        scores = np.column_stack([np.zeros(len(scores)), scores])
    labels = np.array(model.classes, object)[scores.argmax(axis=1)]
    labels[skipped] = ""
    names = [f"probability_{label}" for label in model.classes]
    probabilities = scipy.special.softmax(scores, axis=1)
    return {"prediction": labels, **dict(zip(names, probabilities.T, strict=True))}
