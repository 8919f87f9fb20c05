"""Continuation and debiasing: 160 spikes among 4096, from 1024 noisy measurements."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, float]:
    """Save the figure in `folder`, and return the iterations and the relative errors."""
    rows, columns, spikes = (128, 512, 16) if small else (1024, 4096, 160)
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns)) / np.sqrt(rows)
    truth = np.zeros(columns)
    truth[rng.choice(columns, spikes, replace=False)] = rng.choice([-1, 1], spikes)
    f = pk.losses.LeastSquares(A, A @ truth + 0.001 * rng.standard_normal(rows))
    top = pk.lambda_max(f, pk.penalties.L1())

    # Continuation pays at a small weight, where a cold start passes through dense iterates.
    light = pk.penalties.L1(0.002 * top)
    runs = {
        "cold start": pk.minimize(f, light, solver="sparsa"),
        "continuation": pk.minimize(f, light, solver="sparsa", continuation=True),
    }
    # Debiasing pays at a large one, which finds the spikes but shrinks them.
    shrunk = pk.minimize(f, pk.penalties.L1(0.05 * top)).x
    estimates = {"ℓ1": shrunk, "debiased": pk.debias(f, shrunk)}

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    axes = figure.subplot_mosaic([["gap", "ℓ1"], ["size", "debiased"]], width_ratios=[2, 3])
    pk.plot.convergence(runs, axes["gap"]).set_title("SpaRSA at 0.002 λ_max")
    pk.plot.convergence(runs, axes["size"], y="size").set_ylabel("nonzeros")
    for name, x in estimates.items():
        ax = pk.plot.recovery(x, truth, axes[name])
        ax.set_title(f"{name} at 0.05 λ_max: {ax.get_title()}")
    figure.savefig(folder / "continuation.png")
    errors = {name: np.linalg.norm(x - truth) / np.sqrt(spikes) for name, x in estimates.items()}
    return {name: run.nit for name, run in runs.items()} | errors


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
