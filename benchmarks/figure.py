"""Draw the README's figure from its table of speeds."""

from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]


def main() -> None:
    section = (ROOT / "README.md").read_text().split("## Speed")[1].split("\n## ")[0]
    table = [line.strip("| ").split(" | ") for line in section.splitlines() if line[:1] == "|"]
    figure = Figure(figsize=(7.5, 5.6), layout="constrained")
    axes = figure.subplots()
    for name, _, *ratios in table[:1:-1]:
        mean, worst, best = map(float, ratios)
        axes.plot([worst, best], [name, name], "|-", color="C0")
        axes.plot(mean, name, "o", color="C0")
        axes.annotate(f"{mean:g}×", (mean, name), (0, 6), textcoords="offset points", ha="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(y=0.05)
    axes.set_xlabel("the fastest peer's time over proxkit's: worst, geometric mean, best")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "images" / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
