"""Draw the README's figure from the first table of docs/benchmarks.md."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.workloads import TUNED

DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    lines = (DOCS / "benchmarks.md").read_text().splitlines()
    cells = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    rows = [row for row in cells if row[0] in TUNED and len(row) == 6][::-1]
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh([row[0] for row in rows], [float(row[5]) for row in rows])
    axes.bar_label(bars, [f"{float(row[5]):.1f}× {row[3]}" for row in rows], padding=4)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlim(0, 1.3 * max(bars.datavalues))
    axes.set_xlabel("the fastest peer's time over proxkit's, at equal accuracy")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
