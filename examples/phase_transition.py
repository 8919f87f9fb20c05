"""When ℓ1 recovers a sparse vector, and why: the null space of A holds no sparse direction."""

import itertools
import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.stats import norm

import proxkit as pk


def is_recovered(rng: np.random.Generator, size: int, rows: int, nonzeros: int) -> bool:
    A = rng.standard_normal((rows, size))
    truth = np.zeros(size)
    truth[:nonzeros] = rng.choice([-1, 1], nonzeros)
    return bool(np.abs(pk.basis_pursuit(A, A @ truth).x - truth).max() < 1e-2)


def measurements_needed(size: int, nonzeros: NDArray) -> NDArray:
    """Return the statistical dimension of the ℓ1 norm's descent cone, where success sets in."""
    t = np.linspace(0, 5, 500)[:, None]
    beyond = 2 * ((1 + t**2) * norm.sf(t) - t * norm.pdf(t))
    return (nonzeros * (1 + t**2) + (size - nonzeros) * beyond).min(axis=0)


def draw_null_space(A: NDArray, ax: Axes) -> float:
    """Draw ‖v‖₁/‖v‖₂ over half the unit sphere of a 3-D null space, and return its minimum."""
    basis = null_space(A)
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 240), np.linspace(0, np.pi / 2, 60))
    sphere = np.stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)], -1)
    ratios = np.abs(sphere @ basis.T).sum(axis=-1)
    # The minimum is at a corner of the ℓ1 ball's section, where two entries of v vanish.
    corners = [basis @ np.cross(*pair) for pair in itertools.combinations(basis, 2)]
    least = float(min(np.linalg.norm(v, 1) / np.linalg.norm(v) for v in corners))
    bands = ax.contourf(turn, tilt, ratios, levels=np.linspace(1, 4.5, 29), cmap="turbo")
    ax.figure.colorbar(bands, ax=ax, ticks=[1, 2, 3, 4], shrink=0.6, label="‖v‖₁ / ‖v‖₂")
    ax.set(xticks=[], yticks=[], title=f"null space of {len(A)} × {A.shape[1]}\nleast {least:.2f}")
    return least


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`; return success rates off the curve, and the least ratios."""
    size, spacing, trials = (30, 7, 2) if small else (60, 4, 12)
    rng = np.random.default_rng(0)
    rows, nonzeros = np.arange(spacing, size, spacing), np.arange(2, 0.7 * size, spacing, int)
    cases = itertools.product(rows, nonzeros, range(trials))
    outcomes = [is_recovered(rng, size, m, k) for m, k, _ in cases]
    rates = np.reshape(outcomes, (len(rows), len(nonzeros), trials)).mean(axis=2)

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    ax = figure.add_subplot(1, 3, 1)
    figure.colorbar(ax.pcolormesh(nonzeros, rows, rates, cmap="gray"), label="success rate")
    fine = np.linspace(0, nonzeros[-1], 100)
    ax.plot(fine, measurements_needed(size, fine), "C1", label="theory")
    ax.set(xlabel=f"nonzeros among {size}", ylabel="measurements", title="basis pursuit")
    ax.set_ylim(rows[0] - spacing / 2, rows[-1] + spacing / 2)
    ax.legend(loc="lower right")
    surplus = (rows[:, None] - measurements_needed(size, nonzeros)) / np.sqrt(size)
    figures = {"above": rates[surplus > 1].mean(), "below": rates[surplus < -1].mean()}
    for place, shape in enumerate([(4, 7), (17, 20)], start=2):
        ax = figure.add_subplot(1, 3, place, projection="polar")
        figures[f"{shape[0]} × {shape[1]}"] = draw_null_space(rng.standard_normal(shape), ax)
    figure.savefig(folder / "phase_transition.png")
    return figures


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
