"""Five-fold LassoCV on leukemia, against scikit-learn's at equal accuracy.

Accuracy is the worst relative excess of the objective over all folds and alphas, with the exact
optima from LARS. `python -m benchmarks cross_validation calibrate` finds scikit-learn's tolerance.
"""

import numpy as np
from numpy.typing import NDArray
from sklearn import linear_model
from sklearn.model_selection import KFold

import proxkit as pk
from benchmarks.data import MissingData, data_file
from benchmarks.harness import best_time, isolated, print_table

ACCURACY = 1e-6
# The loosest, in half decades, that reaches ACCURACY.
PEER_TOL = 1e-8
PEER_MAX_ITER = 1_000_000
FOLDS = KFold(5)

Array = NDArray[np.float64]


def load() -> tuple[Array, Array]:
    with np.load(data_file("leukemia.npz")) as stored:
        X, y = stored["X"].astype(float), stored["y"].astype(float)
    return np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0)), y - y.mean()


def timed_fit(peer_tol: float | None) -> tuple[float, float, Array]:
    """Return the seconds, the chosen alpha and the grid: scikit-learn's if it has a tolerance."""
    X, y = load()
    if peer_tol is None:
        model = pk.estimators.LassoCV(cv=FOLDS)
    else:
        model = linear_model.LassoCV(cv=FOLDS, tol=peer_tol, max_iter=PEER_MAX_ITER)
    seconds, _ = best_time(lambda: model.fit(X, y), budget=2.0)
    return seconds, model.alpha_, model.alphas_


def worst_excess(alphas: Array, peer_tol: float | None) -> float:
    """Repeat the paths inside LassoCV, which does not keep them, and judge every point."""
    X, y = load()
    worst = 0.0
    for train, _ in FOLDS.split(X):
        A, b = np.asfortranarray(X[train] - X[train].mean(axis=0)), y[train] - y[train].mean()
        if peer_tol is None:
            f = pk.losses.LeastSquares(X[train], y[train], intercept=True)
            coefs = pk.path(f, pk.penalties.L1(len(b)), alphas).x.T
        else:
            options = {"tol": peer_tol, "max_iter": PEER_MAX_ITER}
            coefs = linear_model.lasso_path(A, b, alphas=alphas, **options)[1]
        knots, _, corners = linear_model.lars_path(A, b, method="lasso", alpha_min=alphas[-1] / 2)
        exact = np.array([np.interp(-alphas, -knots, row) for row in corners])
        found, best = (
            np.mean((A @ w - b[:, None]) ** 2, axis=0) / 2 + alphas * np.abs(w).sum(axis=0)
            for w in (coefs, exact)
        )
        worst = max(worst, float(np.max(found / best - 1)))
    return worst


def calibrate(alphas: Array) -> float:
    tolerances = (float(f"{10 ** (-half / 2):.0e}") for half in range(8, 25))
    return next(tol for tol in tolerances if worst_excess(alphas, tol) <= ACCURACY)


def main(names: list[str]) -> None:
    try:
        load()
    except MissingData as missing:
        print(f"Left out: {missing}")
        return
    ours, alpha, alphas = isolated(timed_fit, None)
    if "calibrate" in names:
        print(f"PEER_TOL = {calibrate(alphas):g}")
        return
    rows = [("proxkit, defaults", ours, 1.0, worst_excess(alphas, None), alpha)]
    for label, tol in (("equal accuracy", PEER_TOL), ("its default", 1e-4)):
        seconds, alpha, _ = isolated(timed_fit, tol, limit=600)
        name = f"scikit-learn, tol={tol:g} ({label})"
        rows.append((name, seconds, seconds / ours, worst_excess(alphas, tol), alpha))
    print_table(("LassoCV", "seconds", "time over proxkit's", "worst excess", "alpha"), rows)
