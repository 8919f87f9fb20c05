"""The one place that reads tables: from a CSV, TSV or xlsx file to a grid of cells."""

from collections.abc import Sequence
from pathlib import Path

from proxkit.cli._delimited_reading import read_delimited
from proxkit.cli._encoding import decode
from proxkit.cli._grid import Grid
from proxkit.cli._messages import Refusal
from proxkit.cli._options import MOST_BYTES, Reading, check_size

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, size=path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)  # A pipe has no size to look at first.
    except OSError as error:
        raise Refusal(f"cannot read {path}: {error.strerror}") from None
    check_size(path, size=len(data))
    return data


def read_grid(path: Path, reading: Reading, wanted: Sequence[str]) -> Grid:
    """Read a file by its content, whatever its name. `wanted` holds expected column names."""
    data = read_bytes(path)
    if data.startswith(_OLD_EXCEL):
        raise Refusal(f"{path} is an old .xls workbook or has a password; save it as .xlsx or CSV")
    if data.startswith(_ZIP):
        from proxkit.cli._xlsx_reading import read_workbook  # openpyxl is slow to load.

        return read_workbook(data, path, reading.sheet, wanted)
    if reading.sheet is not None:
        raise Refusal(f"--sheet goes with an xlsx workbook, but {path} is not one")
    return read_delimited(*decode(data, path, reading.encoding, wanted), path, reading.separator)
