"""The command on a large table, against pandas reading and writing the same file."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import proxkit
from benchmarks.harness import isolated, print_table

_ROWS, _NUMBERS, _GAP_SHARE = 200_000, 47, 0.04
_COMMAND = "import sys; from proxkit.cli import main; sys.exit(main())"
# This prints the time of pandas' calls alone, which leaves out the start-up of its process.
_PANDAS = """
import sys, time, pandas
start = time.perf_counter()
frame = pandas.read_csv(sys.argv[1])
if sys.argv[2:]:
    frame.to_csv(sys.argv[2], index=False)
print(time.perf_counter() - start)
"""


def write_table(path: Path, rows: int, numbers: int, digits: int | None, gaps: float = 0) -> None:
    """Write correlated columns in mixed units, two text columns and a target."""
    import pyarrow as pa
    import pyarrow.csv

    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 8)) @ rng.normal(size=(8, numbers))
    X += rng.normal(size=X.shape)
    kinds, towns = rng.integers(0, 6, rows), rng.integers(0, min(40, rows // 10), rows)
    y = X[:, :10].sum(axis=1) + kinds + np.sin(towns) + 3 * rng.normal(size=rows)
    values = np.column_stack([X * 10 ** rng.uniform(0, 2, numbers), y])
    values = values if digits is None else values.round(digits)
    names = [*(f"x{k}" for k in range(numbers)), "y"]
    columns = {
        name: pa.array(column, mask=rng.random(rows) < gaps)
        for name, column in zip(names, values.T, strict=True)
    }
    columns |= {"kind": [f"kind {k}" for k in kinds], "town": [f"town {k}" for k in towns]}
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def _process(program: str, *arguments: object) -> tuple[float, float, str]:
    """Return a new process's seconds, its peak memory in GB, and what it printed."""
    start = time.perf_counter()
    line = [sys.executable, "-c", program, *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        printed = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, printed
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, printed


def _best(runs: int, program: str, *arguments: object) -> tuple[float, float, str]:
    return min(_process(program, *arguments) for _ in range(runs))


def _large_rows(folder: Path, label: str, digits: int | None):
    table, model, out = folder / "table.csv", folder / "model.json", folder / "out.csv"
    isolated(write_table, table, _ROWS, _NUMBERS, digits)
    label = f"{label}, {table.stat().st_size / 1e6:.0f} MB"
    for runs, arguments, written in (
        (3, ["fit", table, "--target", "y", "--out", model], []),
        (1, ["predict", model, table, "--out", out], [out]),
    ):
        process, _, printed = _best(runs, _PANDAS, table, *written)
        seconds, memory, _ = _best(runs, _COMMAND, *arguments)
        calls = float(printed)
        yield (
            label,
            arguments[0],
            seconds,
            memory,
            process,
            seconds / process,
            calls,
            seconds / calls,
        )
    isolated(write_table, table, _ROWS, _NUMBERS, digits, _GAP_SHARE)
    seconds, memory, _ = _process(_COMMAND, "complete", table, "--out", out)
    yield label, "complete", seconds, memory, "", "", "", ""


def main(names: list[str]) -> None:
    compileall.compile_dir(Path(proxkit.__file__).parent, quiet=1)  # As pip does.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small = folder / "small.csv"
        # These runs also compile the kernels, if need be.
        isolated(write_table, small, 5000, _NUMBERS, 3, _GAP_SHARE)
        _process(_COMMAND, "complete", small, "--out", folder / "out.csv")
        _process(_COMMAND, "fit", small, "--target", "y", "--missing", "fill")
        if not names or "small" in names:
            isolated(write_table, small, 30, 3, 3)
            (least := folder / "least.csv").write_text("x,y\n1,2\n2,5\n3,4\n")
            start_up = _best(2, _COMMAND, "fit", least, "--target=y", "--alpha=0.1")[0]
            fit = _best(2, _COMMAND, "fit", small, "--target=y")[0]
            header = ["fit of 30 rows with text, s", "start-up: 3 rows at one alpha, s", "ratio"]
            print_table(header, [[fit, start_up, fit / start_up]])
        tables = [("rounded", 3), ("unrounded", None)]
        chosen = [table for table in tables if not names or table[0] in names]
        print_table(
            [
                "table",
                "command",
                "s",
                "peak GB",
                "pandas' process, s",
                "ratio",
                "its calls, s",
                "ratio",
            ],
            (row for table in chosen for row in _large_rows(folder, *table)),
        )
