"""Seeded problems on raw data: every convex term, on correlated columns up to 1e6 apart.

`python -m tests.raw_sweep 0 640` prints the share that ends certified at the defaults. A point from
CVXPY that is better than an answer's certificate allows is a fault.
"""

import time
import warnings
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

import proxkit as pk
from tests.raw_terms import OF_MATRICES, OF_VECTORS, TERMS, in_hull

MAX_ITER, MAX_SECONDS = 1000, 20
L = pk.losses


def _labels(z):
    labels = 1.0 * (z > np.median(z))
    labels[0], labels[1] = 0, 1
    return labels


def _cox(A, time, intercept):
    """The earlier half of the rows have events, and the rest are censored."""
    return L.Cox(A, time, time < np.median(time))


def _partial_likelihood(z, time):
    """The logarithm of each risk set's total comes from that of the next one."""
    z, totals, events = z[np.argsort(time)], cp.Variable(len(time)), len(time) // 2
    shares = cp.exp(z[:-1] - totals[:-1]) + cp.exp(totals[1:] - totals[:-1])
    return (totals - z)[:events], [shares <= 1, totals[-1] == z[-1]]


def _classes(z):
    classes = z.argmax(axis=1)
    classes[: z.shape[1]] = range(z.shape[1])
    return classes


# name: (the class, targets from noisy predictions, the rows' losses in CVXPY, with any constraints)
LOSSES = {
    "squares": (L.LeastSquares, lambda z: z + 1, lambda z, b: cp.square(z - b) / 2),
    "huber": (L.Huber, lambda z: 2 * z, lambda z, b: cp.huber(z - b) / 2),
    "logistic": (L.Logistic, _labels, lambda z, b: cp.logistic(z) - cp.multiply(b, z)),
    "poisson": (
        L.Poisson,
        lambda z: np.ceil(np.exp(np.clip(z, -2, 3))),
        lambda z, b: cp.exp(z) - cp.multiply(b, z),
    ),
    "quantile": (L.Quantile, lambda z: z, lambda z, b: cp.abs(z - b) / 2),
    "hinge": (L.Hinge, _labels, lambda z, b: cp.pos(1 - cp.multiply(2 * b - 1, z))),
    "gamma": (
        partial(L.Tweedie, power=2),
        lambda z: np.exp(np.clip(z, -3, 3)),
        lambda z, b: z + cp.multiply(b, cp.exp(-z)),
    ),
    "cox": (_cox, lambda z: np.exp(-z), _partial_likelihood),
    "multinomial": (
        L.Multinomial,
        _classes,
        lambda z, b: cp.log_sum_exp(z, axis=1) - z[np.arange(len(b)), b],
    ),
}

# The pairs that `minimize` refuses: by the shape of x, or as kinks beside a set with no projection.
_REFUSED = {"cox": TERMS.keys() - OF_VECTORS.keys(), "multinomial": OF_VECTORS}
_REFUSED |= dict.fromkeys(["quantile", "hinge"], ("ConvexHull", "AtomicBall"))
# These terms keep x about r from zero. Under exp(Ax), r is in the units of the longest column.
_FAR_FROM_ZERO, _EXPONENTIAL = ("FixedEntries", "ConvexHull"), ("poisson", "gamma")


@dataclass
class Case:
    label: str
    f: pk.Loss
    g: pk.Penalty
    reference: cp.Problem
    scaled: cp.Variable
    units: np.ndarray


def make_case(seed, loss=None):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    term = list(TERMS)[seed % len(TERMS)]
    drawn = pick(*(name for name in LOSSES if term not in _REFUSED.get(name, ())))
    loss = loss or drawn
    n, rho, decades = pick(20, 60, 200), pick(0.5, 0.9, 0.99), pick(2, 4, 6, 6)
    shape = (pick(6, 30, 100),) if term in OF_VECTORS else (pick(6, 30), 2)
    shape = shape if term in OF_VECTORS or term in OF_MATRICES else (6, 6)
    A = rng.standard_normal((n, shape[0]))
    for j in range(1, shape[0]):
        A[:, j] = rho * A[:, j - 1] + np.sqrt(1 - rho**2) * A[:, j]
    z = A @ (rng.standard_normal(shape) * (rng.random(shape) < 0.4)) / 2
    kind, targets, rows = LOSSES[loss]
    b = targets(z + rng.standard_normal(z.shape) / 2)
    intercept = pick(False, True)
    A += pick(0, 3) * intercept
    exponents = rng.permutation(np.r_[-0.5, 0.5, rng.uniform(-0.5, 0.5, shape[0] - 2)])
    scales = 10 ** (decades * exponents)
    w, r = pick(0.003, 0.1, 3.0) * n**0.5, pick(0.01, 1.0, 30.0)
    if term in _FAR_FROM_ZERO and loss in _EXPONENTIAL:
        r /= 30 * scales.max()

    # CVXPY is given the columns in equal units.
    scaled, units = cp.Variable(shape), (np.ones(shape).T / scales).T
    g, model = TERMS[term](w, r, cp.multiply(units, scaled))
    value, constraints = (0, model) if isinstance(model, list) else (model, [])
    value, constraints = model if isinstance(model, tuple) else (value, constraints)
    fit = A @ scaled + (np.ones((n, 1)) @ cp.Variable((1, *shape[1:])) if intercept else 0)
    fit = rows(fit, b)
    fit, own_constraints = fit if isinstance(fit, tuple) else (fit, [])
    return Case(
        f"seed {seed}: {loss} {term} {n}×{shape} rho={rho} 1e{decades} {intercept=} {w=:.2g} {r=}",
        kind(A * scales, b, intercept=intercept),
        g,
        cp.Problem(cp.Minimize(cp.sum(fit) + value), constraints + own_constraints),
        scaled,
        units,
    )


def rival(case):
    """Return the objective at CVXPY's answer, once that is feasible. Any point would be fair."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            case.reference.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        except cp.SolverError:
            return np.inf
        if case.scaled.value is None:
            return np.inf
        x = case.scaled.value * case.units
        if (shares := case.reference.var_dict.get("shares")) is not None:
            return case.f(in_hull(case.g, shares.value, x.size))
        try:
            x = x if case.g(x) < np.inf else case.g.prox(x, 0.0)
        except NotImplementedError:  # The term has no prox to mend x with.
            return np.inf
        return case.f(x) + case.g(x)


def check(case):
    """Assert that nothing false is reported, and return the result."""
    started = time.process_time()

    def stop_in_time(state):
        if time.process_time() - started > MAX_SECONDS:
            raise StopIteration

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", pk.ConvergenceWarning)
        result = pk.minimize(case.f, case.g, max_iter=MAX_ITER, callback=stop_in_time)
    assert len(caught) == (result.status not in ("converged", "stopped")), case.label
    if result.success and result.coefficients is None:
        assert np.isclose(result.fun, case.f(result.x) + case.g(result.x), 1e-9, 1e-9), case.label
    error, slack = result.fun - rival(case), 1e-9 * max(abs(result.fun), 1)
    if result.gap is not None:
        assert not error > result.gap + slack, f"{case.label}: {error=} {result.gap=}"
    if result.success:
        assert error <= 1e-6 * abs(result.fun) + slack, f"{case.label}: {error=}"
    return result


if __name__ == "__main__":
    import sys

    seeds, certified, faults = range(*map(int, sys.argv[1:])), [], 0
    for seed in seeds:
        case = make_case(seed)
        try:
            result = check(case)
        except Exception as error:
            faults += 1
            print(f"FAULT {case.label}: {error!r}", flush=True)
            continue
        if result.success:
            certified.append((result.nit, result.gap is not None))
        else:
            print(result.status, result.solver, case.label, flush=True)
    iterations, has_gap = np.transpose(certified)
    print(
        f"{len(certified)} of {len(seeds)} certified within {MAX_ITER} iterations "
        f"({len(certified) / len(seeds):.1%}), {has_gap.sum()} of them by a gap; {faults} faults. "
        f"Iterations: median {np.median(iterations):g}, "
        f"99% within {np.percentile(iterations, 99):g}"
    )
