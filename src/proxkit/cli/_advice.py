"""One refusal for all the troubled columns of a table, with the flags that settle them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import Array
from proxkit.cli._columns import Column
from proxkit.cli._messages import Refusal, flag, joined, listed, quoted
from proxkit.cli._table import Table

_MOST_COLUMNS = 40


@dataclass(frozen=True)
class Trouble:
    """What is wrong, the flags that fit it best, and what else the user can do."""

    cause: str
    flags: Sequence[str] = ()
    otherwise: str = ""

    def __str__(self) -> str:
        if not self.flags:
            return f"{self.cause}; {self.otherwise}"
        advice = f"{self.cause}; pass {' '.join(self.flags)}"
        return f"{advice} or else {self.otherwise}" if self.otherwise else advice


def refuse(troubles: Sequence[Trouble]) -> None:
    """Raise one refusal for all the troubles, if there are any."""
    if len(troubles) == 1:
        raise Refusal(str(troubles[0]))
    if troubles:
        flags = " ".join(dict.fromkeys(each for trouble in troubles for each in trouble.flags))
        opening = f"{len(troubles)} things stand in the way"
        if all(trouble.flags for trouble in troubles):
            opening += f"; to settle them all, pass {flags}"
        parts = (f"({number}) {trouble}" for number, trouble in enumerate(troubles, 1))
        raise Refusal(" ".join([opening, *parts]))


def flaw_troubles(
    table: Table,
    columns: Sequence[Column],
    optional: Collection[int] = (),
    leave_out: str = "--drop",
) -> list[Trouble]:
    """Describe the flawed columns. The `optional` ones can be text, or go by `leave_out`."""
    alike: dict[tuple[str, ...], list[Column]] = {}
    for column in columns:
        if column.flaw is not None:
            alike.setdefault(column.flaw.flags or (column.name,), []).append(column)
    troubles = []
    for first, *others in alike.values():
        assert first.flaw is not None
        flaw = first.flaw
        cause = f"{table.place(flaw.row, first.index)} {flaw.cause}"
        if others:
            cause += f" (likewise {listed([each.name for each in others], _MOST_COLUMNS)})"
        flags, otherwise = flaw.flags, flaw.otherwise
        if first.index in optional:
            if not flags:
                flags = (flag("--text" if flaw.few_values else leave_out, first.name),)
            elif flags[0].startswith("--na"):
                otherwise += ", or name a column of categories with --text"
        troubles.append(Trouble(cause, flags, otherwise))
    return troubles


def incomplete_rows(table: Table, columns: Sequence[Column]) -> Array:
    mask = np.zeros(len(table.rows), bool)
    for column in columns:
        mask |= column.is_missing
    return mask


def gap_counts(columns: Sequence[Column]) -> str:
    """List the columns with gaps, those with the most first."""
    counts = {column.name: int(column.is_missing.sum()) for column in columns}
    names = sorted(filter(counts.__getitem__, counts), key=counts.__getitem__, reverse=True)
    return joined([f"{quoted(name)} ({counts[name]:,})" for name in names], _MOST_COLUMNS)


def describe_gaps(table: Table, columns: Sequence[Column]) -> str:
    """Say where the first missing value is, how many rows have one, and which columns cost them."""
    mask = incomplete_rows(table, columns)
    summary = f"gaps in {mask.sum():,} of {len(mask):,} rows: {gap_counts(columns)}"
    sound = [column for column in columns if column.flaw is None and column.is_missing.any()]
    if not sound:
        return f"that leaves {summary}"
    row = int(np.argmax(incomplete_rows(table, sound)))
    index = next(column.index for column in sound if column.is_missing[row])
    text = table.text(row, index)
    state = f"holds {quoted(text)}, a missing value" if text else "is empty"
    return f"{table.place(row, index)} {state}, with {summary}"


def with_usable_gaps(columns: Sequence[Column]) -> list[Column]:
    """Return the columns whose gaps remain once the flags that fit their flaws are given."""
    return [column for column in columns if column.flaw is None or column.flaw.leaves_gaps]
