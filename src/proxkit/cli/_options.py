"""The flags, as the modules that do the work receive them, and the size limit."""

from dataclasses import dataclass
from pathlib import Path

from proxkit.cli._messages import Refusal

MOST_BYTES = 500_000_000
MOST_CELLS = 50_000_000

# From these sizes on, a terminal shows the progress of reading and writing.
LONG_RUN_BYTES = 10_000_000
LONG_RUN_CELLS = 2_000_000

NOT_CONVERGED = 3
"""The exit status when the results were written but their certificate did not pass."""


@dataclass(frozen=True)
class Reading:
    """How to read a table. What is None is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    na: tuple[str, ...] = ()
    keep_totals: bool = False
    date_order: str | None = None


@dataclass(frozen=True)
class Fitting:
    """What to fit, and how."""

    target: str
    drop: tuple[str, ...]
    text: tuple[str, ...]
    keep: tuple[str, ...]
    weights: str | None
    exposure: str | None
    missing: str
    model: str | None
    alpha: float | None
    l1_ratio: float | None
    standardize: bool
    folds: int
    seed: int

    @property
    def named_columns(self) -> list[str]:
        optional = (name for name in (self.weights, self.exposure) if name is not None)
        return [self.target, *self.drop, *self.text, *self.keep, *optional]


def check_size(path: Path, *, size: int = 0, cells: int = 0) -> None:
    if size > MOST_BYTES or cells > MOST_CELLS:
        raise Refusal(
            f"{path} is beyond the command's limit of {MOST_BYTES // 10**6} MB and "
            f"{MOST_CELLS // 10**6} million cells; for larger data, use the library with Dask: "
            "see docs/dask.md"
        )
