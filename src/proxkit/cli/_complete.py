"""`proxkit complete`: fill the gaps in a table's number columns."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import proxkit
from proxkit._core.arrays import Array
from proxkit.cli._advice import flaw_troubles, refuse
from proxkit.cli._columns import Column, as_time, detected_column, point_out_readings
from proxkit.cli._ids import doubt_about, is_id
from proxkit.cli._messages import Refusal, counted, flag, listed, note, on_terminal, quoted
from proxkit.cli._options import NOT_CONVERGED, Reading
from proxkit.cli._solving import fit_estimator
from proxkit.cli._table import Table
from proxkit.cli._writing import check_table_output, write_filled


def complete_table(
    path: Path,
    reading: Reading,
    text: Sequence[str],
    keep: Sequence[str],
    alpha: float | None,
    seed: int,
    out: Path | None,
) -> int:
    check_table_output(out, [path])
    table = Table(path, reading, [*text, *keep])
    columns = _number_columns(table, set(table.find_all(text)), set(table.find_all(keep)))
    X = np.column_stack([column.values for column in columns])
    # A large table leaves no room for a second copy of its numbers.
    columns = [replace(column, values=view) for column, view in zip(columns, X.T, strict=True)]
    estimates, converged = [np.zeros(0)] * len(columns), True
    if gaps := sum(int(column.is_missing.sum()) for column in columns):
        estimates, converged = _estimates(table, X, alpha, seed)
        names = [column.name for column in columns if column.is_missing.any()]
        note(f"filled {counted(gaps, 'cell')} in {listed(names)}")
    else:
        note(f"{path} has no gap in a column of numbers")
    write_filled(table, columns, estimates, out)
    return 0 if converged else NOT_CONVERGED


def _number_columns(table: Table, untouched: set[int], kept: set[int]) -> list[Column]:
    usable, unused = [], defaultdict(list)
    for index, name in table.names.items():
        if index in untouched:
            continue
        column = detected_column(table, index)
        if index in table.unnamed and index not in kept:
            unused["the header has no name there"].append(name)
        elif column.is_missing.all() and column.flaw is None:
            unused["no cell has a value"].append(name)
        elif column.levels is not None:
            if column.is_missing.any():
                unused["text is not filled"].append(name)
        elif index not in kept and as_time(table, column) is not None:
            unused["it holds dates; --keep uses them as numbers"].append(name)
        elif index not in kept and is_id(table, column):
            unused["it looks like an id, and was not used; --keep uses it"].append(name)
        else:
            usable.append(column)
    remarks = [f"left {listed(names)} unchanged: {reason}" for reason, names in unused.items()]
    if not usable:
        cause = f"{table.path} has no column of numbers; check --separator and --header-row"
        raise Refusal("; ".join([cause, *remarks]))
    refuse(flaw_troubles(table, usable, table.names, leave_out="--text"))
    for remark in remarks:
        note(remark)
    point_out_readings(table, usable)
    for column in usable:
        if doubt := doubt_about(table, column):
            note(
                f"{quoted(column.name)} looks like {doubt} but was used as a number; "
                f"{flag('--text', column.name)} leaves it out"
            )
    return usable


def _estimates(table: Table, X: Array, alpha: float | None, seed: int) -> tuple[list[Array], bool]:
    """Return the values for each column's gaps, and whether the fit converged."""
    imputer = proxkit.estimators.SoftImpute(
        "auto" if alpha is None else alpha,
        scale_columns=True,
        random_state=seed,
        progress=on_terminal(),
    )
    converged = fit_estimator(imputer, X, stage="the fit")
    is_gap = np.isnan(X)
    if (is_bare := np.asarray(is_gap.all(axis=1))).any():
        note(f"used the column means in {table.row_numbers(is_bare)}, where no number is given")
    has_gap = is_gap.any(axis=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X has no observed value")
        filled = imputer.transform(X[has_gap])
    if not np.isfinite(filled).all():
        raise Refusal(f"the estimates for {table.path} overflow; rescale its largest numbers")
    return [
        values[gaps] for values, gaps in zip(filled.T, is_gap[has_gap].T, strict=True)
    ], converged
