"""Seeded random problems across loss, penalty, storage, scale and solver, judged by CVXPY."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import proxkit as pk

P, S = pk.penalties, pk.sets


def _blocks(x):
    return [x[i : i + 3] for i in range(0, x.shape[0], 3)]


def _groups(x):
    return sum(cp.norm(block) for block in _blocks(x))


def _labels(p):
    return np.arange(p) // 3


def _uneven(shape):
    weights = np.linspace(0.5, 1.5, np.prod(shape)).reshape(shape)
    weights[0] = 0
    return weights


# name: (the term for weight w and x in units of 1/s, its value and constraints in CVXPY at s = 1)
PENALTIES = {
    "l1": (lambda w, s, shape: P.L1(w * s), lambda x, w: (w * cp.sum(cp.abs(x)), [])),
    "positive": (
        lambda w, s, shape: P.L1(w * s, positive=True),
        lambda x, w: (w * cp.sum(x), [x >= 0]),
    ),
    "free": (
        lambda w, s, shape: P.L1(w * s * _uneven(shape)),
        lambda x, w: (w * cp.sum(cp.multiply(_uneven(x.shape), cp.abs(x))), []),
    ),
    "elastic": (
        lambda w, s, shape: P.ElasticNet(w * s, 0.3 * w * s * s),
        lambda x, w: (w * cp.sum(cp.abs(x)) + 0.15 * w * cp.sum_squares(x), []),
    ),
    "ridge": (
        lambda w, s, shape: P.SquaredL2(w * s * s),
        lambda x, w: (w / 2 * cp.sum_squares(x), []),
    ),
    "max": (lambda w, s, shape: P.Linf(w * s), lambda x, w: (w * cp.max(cp.abs(x)), [])),
    "l1-ball": (
        lambda w, s, shape: S.L1Ball(1.5 / s),
        lambda x, w: (0, [cp.sum(cp.abs(x)) <= 1.5]),
    ),
    "box": (lambda w, s, shape: S.Box(-0.2 / s, 0.5 / s), lambda x, w: (0, [x >= -0.2, x <= 0.5])),
    "simplex": (lambda w, s, shape: S.Simplex(2 / s), lambda x, w: (0, [x >= 0, cp.sum(x) == 2])),
    "group": (
        lambda w, s, shape: P.GroupL1(w * s, _labels(shape[0])),
        lambda x, w: (w * _groups(x), []),
    ),
    "sparse-group": (
        lambda w, s, shape: P.SparseGroup(w * s / 2, w * s, _labels(shape[0])),
        lambda x, w: (w * _groups(x) + w / 2 * cp.norm1(x), []),
    ),
    "fused": (
        lambda w, s, shape: P.L1(w * s / 2) + P.TV1D(w * s),
        lambda x, w: (w * cp.norm1(cp.diff(x)) + w / 2 * cp.norm1(x), []),
    ),
    "sum": (
        lambda w, s, shape: P.Linf(w * s) + P.GroupL1(w * s, _labels(shape[0])),
        lambda x, w: (w * cp.max(cp.abs(x)) + w * _groups(x), []),
    ),
    "rows": (
        lambda w, s, shape: P.L21(w * s),
        lambda x, w: (w * cp.sum(cp.norm(x, 2, axis=1)), []),
    ),
    "nuclear": (lambda w, s, shape: P.Nuclear(w * s), lambda x, w: (w * cp.normNuc(x), [])),
}
_VECTORS_ONLY = ("group", "sparse-group", "fused", "sum")
_MATRICES_ONLY = ("rows", "nuclear")

# name: (the class, targets from noisy predictions, each row's loss in CVXPY)
LOSSES = {
    "squares": (pk.losses.LeastSquares, lambda z: z + 1, lambda z, b: cp.square(z - b) / 2),
    "multi": (pk.losses.LeastSquares, lambda z: z, lambda z, b: cp.sum(cp.square(z - b), 1) / 2),
    "huber": (pk.losses.Huber, lambda z: 2 * z, lambda z, b: cp.huber(z - b) / 2),
    "logistic": (
        pk.losses.Logistic,
        lambda z: np.r_[0, 1, 0, 1, z[4:] > 0],
        lambda z, b: cp.logistic(z) - cp.multiply(b, z),
    ),
    "poisson": (
        pk.losses.Poisson,
        lambda z: np.r_[1, np.floor(np.exp(np.clip(z[1:], -2, 2)))],
        lambda z, b: cp.exp(z) - cp.multiply(b, z),
    ),
    "multinomial": (
        pk.losses.Multinomial,
        lambda z: np.r_[0, 1, 2, z[3:].argmax(axis=1)],
        lambda z, b: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[b], z), 1),
    ),
}

STORAGE = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "operator": scipy.sparse.linalg.aslinearoperator,
    "float32": lambda A: A.astype(np.float32),
}

SOLVERS = (
    *["auto"] * 5,
    *("ista", "fista", "twist", "sparsa", "frank-wolfe", "dual", "primal-dual", "admm"),
)


@dataclass
class Case:
    label: str
    f: pk.Loss
    g: pk.Penalty
    scale: float
    options: dict
    reference: cp.Problem
    x: cp.Variable
    offset: cp.Variable | None


def make_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    loss, storage, scale = pick(*LOSSES), pick(*STORAGE), pick(1.0, 1.0, 2.0**-27, 2.0**27)
    tasks = (3,) if loss in ("multi", "multinomial") else ()
    penalty = pick(*(k for k in PENALTIES if k not in (_VECTORS_ONLY if tasks else _MATRICES_ONLY)))
    n, p, twist = pick(8, 25, 60), pick(3, 9, 30), pick("", "", "correlated", "copies", "zero")
    A = rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7)
    if twist == "correlated":
        A = 0.2 * A + rng.standard_normal((n, 1))
    A[:, -1] = {"copies": A[:, -2], "zero": 0}.get(twist, A[:, -1])
    # Rounded so that every storage holds the same numbers.
    A = A.astype(np.float32).astype(float)
    truth = rng.standard_normal((p, *tasks)) * (rng.random((p, *tasks)) < 0.4)
    kind, targets, rows = LOSSES[loss]
    b = targets(A @ truth / 2 + rng.standard_normal((n, *tasks)) / 2)
    if b.dtype.kind == "f":
        b = b.astype(np.float32 if storage == "float32" else float)
    weights = pick(None, np.r_[np.ones(4), rng.integers(0, 4, n - 4)])
    intercept, weight = pick(False, True), pick(0.03, 0.3, 2.0) * n**0.5

    x = cp.Variable((p, *tasks))
    offset = cp.Variable((1, 3) if tasks else 1) if intercept else None
    z = A @ x + (np.ones((n, 1)) @ offset if intercept else 0)
    term, formula = PENALTIES[penalty]
    value, constraints = formula(x, weight)
    fit = (np.ones(n) if weights is None else weights) @ rows(z, b)
    options = {"solver": pick(*SOLVERS), "max_iter": pick(3000, 3000, 3000, 2, 10)}
    return Case(
        f"seed {seed}: {loss} {penalty} {n}×{p} {twist} {storage} {scale:.0e} {options}",
        kind(STORAGE[storage](A * scale), b, weights=weights, intercept=intercept),
        term(weight, scale, x.shape),
        scale,
        options,
        cp.Problem(cp.Minimize(fit + value), constraints),
        x,
        offset,
    )


def check(case):
    """Assert that nothing false is reported, and return the status."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", pk.ConvergenceWarning)
        try:
            result = pk.minimize(case.f, case.g, **case.options)
        except ValueError as refusal:
            if "cannot take this problem" not in str(refusal):
                raise
            return "refused"
    assert len(caught) == (not result.success), case.label
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            optimum = case.reference.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        except cp.SolverError:
            return "no reference"
    slack = (2e-7 if case.reference.status == "optimal" else 1e-4) * max(abs(optimum), 1)
    case.x.value = result.x.astype(float) * case.scale
    if case.offset is not None:
        case.offset.value = np.reshape(case.f.intercept(result.x.astype(float)), case.offset.shape)
    if np.isfinite(result.fun):
        assert all(np.max(c.violation()) < 1e-6 for c in case.reference.constraints), case.label
        assert abs(result.fun - case.reference.objective.value) <= slack, case.label
    error = result.fun - optimum
    if result.gap is not None:
        assert error <= result.gap + slack, case.label
    if result.success:
        assert error <= (1e-5 if result.gap is None else 1e-6) * abs(optimum) + slack, case.label
    return str(result.status)


if __name__ == "__main__":
    import collections
    import sys

    tally = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        case = make_case(seed)
        try:
            status = check(case)
        except Exception as error:
            status = "FAULT"
            print(f"FAULT {case.label}: {error!r}", flush=True)
        if status not in ("converged", "FAULT") and case.options == {
            "solver": "auto",
            "max_iter": 3000,
        }:
            print(status, case.label, flush=True)
        tally[status] += 1
    print(dict(tally))
