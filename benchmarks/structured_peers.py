"""The specialists of the structured suite. Each takes a workload and a tolerance, and returns x."""

import numpy as np

from benchmarks.structured_workloads import Workload


def sortedl1(work: Workload, tol: float) -> np.ndarray:
    from sortedl1 import Slope

    model = Slope(lam=work.size, alpha=1 / len(work.y), fit_intercept=False, tol=tol)
    return model.fit(work.X, work.y).coef_


def piqp(work: Workload, tol: float) -> np.ndarray:
    from piqp import DenseSolver

    X, y, ones = work.X, work.y, np.ones(work.X.shape[1])
    solver = DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 1e-2 * tol
    settings.eps_rel = settings.eps_duality_gap_rel = tol
    if work.model == "portfolio":
        solver.setup(X.T, -y, A=ones[None], b=np.ones(1), x_l=0 * ones)
    elif work.model == "box":
        solver.setup((X.T @ X).T, -X.T @ y, x_l=-work.size * ones, x_u=work.size * ones)
    else:
        solver.setup((X.T @ X).T, -X.T @ y, x_l=0 * ones)
    solver.solve()
    return np.array(solver.result.x)


def nnls(work: Workload, tol: float) -> np.ndarray:
    import scipy.optimize

    return scipy.optimize.nnls(work.X, work.y)[0]


def lars(work: Workload, tol: float) -> np.ndarray:
    """Follow the lasso's path, and interpolate where its ℓ1 norm is the radius.

    It is told how many steps that takes, which is more than a user would know.
    """
    from sklearn.linear_model import lars_path

    steps = _LARS_STEPS.get(work.size, 10_000)
    path = lars_path(work.X, work.y, method="lasso", max_iter=steps)[2]
    norms = np.abs(path).sum(axis=0)
    after = _LARS_STEPS[work.size] = int(np.searchsorted(norms, work.size))
    share = (work.size - norms[after - 1]) / (norms[after] - norms[after - 1])
    return path[:, after - 1] + share * (path[:, after] - path[:, after - 1])


_LARS_STEPS: dict[float, int] = {}


def clarabel(work: Workload, tol: float) -> np.ndarray:
    import cvxpy as cp

    X, y, size = work.X, work.y, work.size
    w = cp.Variable(len(y) if X is None else X.shape[1])
    if work.model == "trend":
        objective = cp.sum_squares(w - y) / 2 + size * cp.norm1(cp.diff(w, 2))
    elif work.model == "median":
        objective = cp.norm1(X @ w - y) + size * cp.norm1(w)
    else:
        objective = cp.sum_squares(X @ w - y) / 2 + size * (cp.norm1(w) + 2 * cp.tv(w))
    cp.Problem(cp.Minimize(objective)).solve(
        cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol
    )
    return w.value


BY_MODEL = {
    "slope": [sortedl1],
    "fused": [clarabel],
    "ball": [lars],
    "nnls": [nnls, piqp],
    "box": [piqp],
    "portfolio": [piqp],
    "trend": [clarabel],
    "median": [clarabel],
}
