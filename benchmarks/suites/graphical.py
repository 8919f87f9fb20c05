"""`GraphicalLasso` on 200 variables, against scikit-learn's at equal accuracy."""

import warnings

import numpy as np
from sklearn import covariance
from sklearn.datasets import make_sparse_spd_matrix
from sklearn.preprocessing import scale

import proxkit as pk
from benchmarks.harness import best_time, isolated, print_table

ACCURACY = 1e-6
VARIABLES = 200
# scikit-learn's defaults, and then two tighter pairs of `tol` and `enet_tol`.
PEER_TOLERANCES = [(1e-4, 1e-4), (1e-4, 1e-6), (1e-6, 1e-8)]


def sparse_graph(rows: int) -> np.ndarray:
    precision = make_sparse_spd_matrix(VARIABLES, alpha=0.97, random_state=0)
    noise = np.random.default_rng(0).standard_normal((rows, VARIABLES))
    return scale(noise @ np.linalg.cholesky(np.linalg.inv(precision)).T)


def five_factors(rows: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    common = rng.standard_normal((rows, 5)) @ rng.standard_normal((5, VARIABLES))
    return scale(common + 2 * rng.standard_normal((rows, VARIABLES)))


WORKLOADS = {
    "graph-400": (sparse_graph, 400, 0.1),
    "graph-100": (sparse_graph, 100, 0.25),
    "graph-dense": (sparse_graph, 1000, 0.02),
    "factors": (five_factors, 400, 0.2),
}


def timed(name: str, peer_tolerances: tuple[float, float] | None) -> tuple[float, float, float]:
    """Return the seconds, which are NaN on failure, the objective, and a lower bound on it."""
    build, rows, alpha = WORKLOADS[name]
    X, model = build(rows), pk.estimators.GraphicalLasso(alpha, tol=1e-12)
    S, off_diagonal = X.T @ X / rows, 1 - np.eye(VARIABLES)
    warnings.simplefilter("ignore")
    if peer_tolerances is None:
        # Any W within alpha of S gives a bound, and the best is at its limit on the support.
        way = model.fit(X).covariance_ - S + np.sign(model.precision_)
        within = np.clip(way, -alpha, alpha) * off_diagonal
        bound, model = np.linalg.slogdet(S + within)[1] + VARIABLES, type(model)(alpha)
    else:
        tol, enet_tol = peer_tolerances
        bound, model = np.nan, covariance.GraphicalLasso(alpha, tol=tol, enet_tol=enet_tol)
    try:
        seconds, precision = best_time(lambda: model.fit(X).precision_, budget=0.5)
    except FloatingPointError:
        return np.nan, np.inf, bound
    penalty = alpha * np.abs(precision * off_diagonal).sum()
    return seconds, np.vdot(S, precision) - np.linalg.slogdet(precision)[1] + penalty, bound


def row(name: str) -> list:
    ours, value, bound = isolated(timed, name, None)
    assert value / bound - 1 <= ACCURACY
    runs = [isolated(timed, name, tolerances)[:2] for tolerances in PEER_TOLERANCES]
    accurate = [seconds for seconds, value in runs if value / bound - 1 <= ACCURACY]
    best = min(accurate, default=np.nan)
    return [name, 1e3 * ours, 1e3 * runs[0][0], 1e3 * best, best / ours]


def main(names: list[str]) -> None:
    header = ["workload", "proxkit, ms", "scikit-learn's defaults, ms", "its best, ms", "ratio"]
    print_table(header, (row(name) for name in WORKLOADS if name.startswith(tuple(names) or "")))
