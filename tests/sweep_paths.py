"""Seeded random paths of the working-set method, with bounds, offsets and raw units, against CVXPY.

`python -m tests.sweep_paths 1000` runs the first thousand.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import proxkit as pk
from tests.sweep import LOSSES, STORAGE

P = pk.penalties
PENALTIES = ("l1", "free", "elastic", "positive", "ridge", "group", "sparse-group")
BOXES = (None, None, "around zero", "one-sided", "off zero", "far")


@dataclass
class Case:
    label: str
    f: pk.Loss
    g: pk.Penalty
    lambdas: np.ndarray
    units: np.ndarray
    reference: cp.Problem
    lam: cp.Parameter
    x: cp.Variable
    intercept: cp.Variable | None
    floor: float


def _penalty(name, rng, x, units):
    """Return g for columns multiplied by `units`, and its value and constraints in CVXPY."""
    weights = rng.uniform(0.5, 1.5, x.shape)
    if name == "free":
        weights[0] = 0
    l1 = cp.sum(cp.multiply(weights, cp.abs(x)))
    if name in ("l1", "free", "positive"):
        positive = name == "positive"
        return P.L1(weights * units, positive=positive), l1, [x >= 0] * positive
    if name in ("elastic", "ridge"):
        share = float(name == "elastic")
        g = P.ElasticNet(share * weights * units, 0.3 * units**2)
        return g, share * l1 + 0.15 * cp.sum_squares(x), []
    if x.ndim == 2:
        return P.L21(units[:, 0]), cp.sum(cp.norm(x, 2, axis=1)), []
    labels, norms = np.arange(x.size) // 3, sum(cp.norm(x[i : i + 3]) for i in range(0, x.size, 3))
    if name == "group":
        return P.GroupL1(units[::3], labels), norms, []
    return P.SparseGroup(weights * units, units[::3], labels), norms + l1, []


def _box(name, rng, shape):
    lower, upper = -rng.uniform(0, 0.4, shape), rng.uniform(0.05, 0.6, shape)
    if name == "one-sided":
        lower[::2], upper[1::2], lower[-1] = -np.inf, np.inf, 0
    elif name == "off zero":
        lower[0], upper[1] = 0.04, lower[1]
    return (lower, upper) if name != "far" else (lower - 1e12, upper + 1e12)


def make_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    loss, storage = pick(*LOSSES), pick("C", "Fortran", "csr", "float32")
    penalty, tasks = pick(*PENALTIES), (3,) if loss in ("multi", "multinomial") else ()
    box = None if "group" in penalty or penalty == "positive" else pick(*BOXES)
    n, p, twist = pick(8, 25, 60), pick(3, 9, 30, 120), pick("", "", "correlated", "copies", "zero")
    A = rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7)
    if twist == "correlated":
        A = 0.2 * A + rng.standard_normal((n, 1))
    A[:, -1] = {"copies": A[:, -2], "zero": 0}.get(twist, A[:, -1])
    # Rounded so that every storage holds the same numbers.
    A = A.astype(np.float32).astype(float)
    units = 2.0 ** pick(np.zeros(p // 3), rng.integers(-20, 30, p // 3)).repeat(3)
    truth = rng.standard_normal((p, *tasks)) * (rng.random((p, *tasks)) < 3 / p)
    offset = pick(None, rng.standard_normal((n, *tasks)) / 2)
    kind, targets, rows = LOSSES[loss]
    b = targets(A @ truth + rng.standard_normal((n, *tasks)) / 2)
    if b.dtype.kind == "f":
        b = b.astype(np.float32 if storage == "float32" else float)
    weights = pick(None, np.r_[np.ones(4), rng.integers(0, 4, n - 4)])
    has_intercept = pick(False, True)
    stored = STORAGE[storage](A * units)
    f = kind(stored, b, weights=weights, offset=offset, intercept=has_intercept)

    x, lam = cp.Variable((p, *tasks)), cp.Parameter(nonneg=True)
    intercept = cp.Variable((1, 3) if tasks else 1) if has_intercept else None
    z = A @ x + (0 if offset is None else offset)
    z += np.ones((n, 1)) @ intercept if has_intercept else 0
    units = units.reshape(-1, *[1] * len(tasks))
    g, value, constraints = _penalty(penalty, rng, x, units)
    if box is not None:
        lower, upper = _box(box, rng, x.shape)
        g += pk.sets.Box(lower / units, upper / units)
        constraints = [x >= np.maximum(lower, -1e3), x <= np.minimum(upper, 1e3)]
    row_weights = np.ones(n) if weights is None else weights
    reference = cp.Problem(cp.Minimize(row_weights @ rows(z, b) + lam * value), constraints)
    floor = row_weights @ (b - b * np.log(np.maximum(b, 1))) if loss == "poisson" else 0
    lambdas = n**0.5 * np.geomspace(4, pick(0.1, 0.01), pick(3, 12, 40))
    label = f"seed {seed}: {loss} {penalty} {box} {n}×{p} {twist} {storage}"
    return Case(label, f, g, lambdas, units, reference, lam, x, intercept, floor)


def check(case):
    """Assert that nothing false is reported, and return whether the whole path converged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", pk.ConvergenceWarning)
        path = pk.path(case.f, case.g, case.lambdas, solver="working-set", continuation=True)
    assert len(caught) == (not path.success), case.label
    for point in (len(path) // 2, -1):
        case.lam.value, x = case.lambdas[point], path.x[point].astype(float)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                optimum = case.reference.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
            except cp.SolverError:
                continue
        slack = (2e-7 if case.reference.status == "optimal" else 1e-4) * max(abs(optimum), 1)
        case.x.value = x * case.units
        if case.intercept is not None:
            case.intercept.value = np.reshape(case.f.intercept(x), case.intercept.shape)
        assert all(np.max(c.violation()) < 1e-6 for c in case.reference.constraints), case.label
        assert abs(path.fun[point] - case.reference.objective.value) <= slack, case.label
        error = case.reference.objective.value - optimum
        assert not error > path.gap[point] + slack, case.label
        if path.status[point] == "converged":
            assert error <= 1e-6 * (optimum - case.floor) + slack, case.label
    return path.success


if __name__ == "__main__":
    import collections
    import sys

    tally = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        case = make_case(seed)
        try:
            status = "converged" if check(case) else "not converged"
        except Exception as error:
            status = f"FAULT {error!r}"
        if status != "converged":
            print(status, case.label, flush=True)
        tally[status.split(" A")[0]] += 1
    print(dict(tally))
