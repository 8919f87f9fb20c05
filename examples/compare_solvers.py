"""ISTA, FISTA, TwIST and SpaRSA recover ten ±1 spikes among 200 from 100 measurements."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import proxkit as pk


def main(folder: Path, small: bool = False) -> dict[str, int]:
    """Save the figure in `folder`, and return each solver's iterations."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 200)) / 10
    truth = np.zeros(200)
    truth[rng.choice(200, 10, replace=False)] = rng.choice([-1, 1], 10)
    f = pk.losses.LeastSquares(A, A @ truth + 0.005 * rng.standard_normal(100))
    g = pk.penalties.L1(0.01 * pk.lambda_max(f, pk.penalties.L1()))

    # The first three take the textbook step 1/L.
    solvers = {
        "ISTA": pk.solvers.ProximalGradient(step="lipschitz"),
        "FISTA": pk.solvers.FISTA(step="lipschitz"),
        "TwIST": "twist",
        "SpaRSA": "sparsa",
    }
    tol = 1e-4 if small else 1e-9
    results = {name: pk.minimize(f, g, solver=solver, tol=tol) for name, solver in solvers.items()}

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    pk.plot.convergence(results, left)
    pk.plot.recovery(results["SpaRSA"], truth, right)
    figure.savefig(folder / "compare_solvers.png")
    return {name: result.nit for name, result in results.items()}


if __name__ == "__main__":
    print(main(Path(sys.argv[1] if len(sys.argv) > 1 else ".")))
