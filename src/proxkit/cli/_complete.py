"""`proxkit complete`: fill the gaps in a table's number columns."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import proxkit
from proxkit._core.arrays import Array
from proxkit.cli._columns import Column, detected_column
from proxkit.cli._messages import Refusal, counted, listed, note, on_terminal
from proxkit.cli._options import NOT_CONVERGED, Reading
from proxkit.cli._solving import fit_estimator
from proxkit.cli._table import Table
from proxkit.cli._writing import check_table_output, write_filled


def complete_table(
    path: Path,
    reading: Reading,
    text: Sequence[str],
    alpha: float | None,
    seed: int,
    out: Path | None,
) -> int:
    check_table_output(out, [path])
    table = Table(path, reading, text)
    columns = _number_columns(table, set(map(table.find, text)))
    X = np.column_stack([column.values for column in columns])
    gaps = np.isnan(X)
    estimates, converged = np.full(X.shape, np.nan), True
    if gaps.any():
        found, converged = _estimates(table, X, alpha, seed)
        estimates[gaps] = found
        names = [column.name for column in columns if column.is_missing.any()]
        note(f"filled {counted(int(gaps.sum()), 'cell')} in {listed(names)}")
    else:
        note(f"{path} has no gap in a column of numbers")
    write_filled(table, estimates, [column.index for column in columns], out)
    return 0 if converged else NOT_CONVERGED


def _number_columns(table: Table, untouched: set[int]) -> list[Column]:
    indices = [index for index in table.names if index not in untouched | table.unnamed]
    columns = [detected_column(table, index) for index in indices]
    unusable = {
        "the header has no name there": [table.names[index] for index in sorted(table.unnamed)],
        "no cell has a value": [each.name for each in columns if each.is_missing.all()],
        "text is not filled": [
            each.name for each in columns if each.is_text and each.is_missing.any()
        ],
    }
    for reason, names in unusable.items():
        if names:
            note(f"left {listed(names)} unchanged: {reason}")
    usable = [column for column in columns if not column.is_text and not column.is_missing.all()]
    if not usable:
        raise Refusal(f"{table.path} has no column of numbers; check --separator and --header-row")
    return usable


def _estimates(table: Table, X: Array, alpha: float | None, seed: int) -> tuple[Array, bool]:
    """Return the values for the gaps, row by row, and whether the fit converged."""
    imputer = proxkit.estimators.SoftImpute(
        "auto" if alpha is None else alpha,
        scale_columns=True,
        random_state=seed,
        progress=on_terminal(),
    )
    converged = fit_estimator(imputer, X, stage="the fit")
    gaps = np.isnan(X)
    if (is_bare := np.asarray(gaps.all(axis=1))).any():
        note(f"used the column means in {table.row_numbers(is_bare)}, where no number is given")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X has no observed value")
        found = imputer.transform(X)[gaps]
    if not np.isfinite(found).all():
        raise Refusal(f"the estimates for {table.path} overflow; rescale its largest numbers")
    return found, converged
