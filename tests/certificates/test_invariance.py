"""Neither a constant in the loss nor the data's units change a verdict."""

import warnings
from typing import NamedTuple

import dask.array as da
import numpy as np
import pytest
from scipy.special import expit, kl_div

import proxkit as pk
from proxkit import losses, penalties, sets

TOL = 1e-6
# Each is g in units in which x is `c` times larger and F is `d` times larger.
PENALTIES = [
    lambda c, d: penalties.L1(0.5 * d / c),
    lambda c, d: penalties.ElasticNet(0.5 * d / c, 0.3 * d / c**2),
    lambda c, d: penalties.GroupL1(d / c, 2),
    lambda c, d: penalties.TV1D(d / c),
    lambda c, d: penalties.Composed(penalties.L1(d / c), np.diff(np.eye(6), 2, axis=0)),
    lambda c, d: sets.L1Ball(c),
    lambda c, d: sets.Box(-0.3 * c, 0.5 * c),
    lambda c, d: sets.NonNegative(),
    lambda c, d: penalties.Zero(),
]


class Model(NamedTuple):
    """A loss of the library's, and the same written out with a least value of zero."""

    kind: type
    A: np.ndarray
    b: np.ndarray
    value: callable
    slope: callable

    def library(self, c=1.0, d=1.0):
        return self.kind(self.A / c, self.b, weights=np.full(len(self.b), d))

    def by_hand(self, c=1.0, d=1.0, constant=0.0):
        A = self.A / c
        return losses.Smooth(
            lambda x: d * (self.value(A @ x).sum() + constant),
            lambda x: d * (A.T @ self.slope(A @ x)),
            convex=True,
        )


def draw(rng):
    A = rng.standard_normal((30, 6)) / 2
    z = A @ rng.standard_normal(6)
    b, labels = z + rng.standard_normal(30), rng.random(30) < expit(z)
    counts = rng.poisson(np.exp(z))
    return [
        Model(losses.LeastSquares, A, b, lambda z: (z - b) ** 2 / 2, lambda z: z - b),
        Model(
            losses.Logistic,
            A,
            labels,
            lambda z: np.logaddexp(0, z) - labels * z,
            lambda z: expit(z) - labels,
        ),
        Model(
            losses.Poisson,
            A,
            counts,
            lambda z: kl_div(counts, np.exp(z)),
            lambda z: np.exp(z) - counts,
        ),
    ][rng.integers(3)]


def quietly(*terms, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        return pk.minimize(*terms, **options)


@pytest.mark.parametrize("seed", range(2 * len(PENALTIES)))
def test_a_constant_and_the_units_change_no_verdict(seed):
    rng = np.random.default_rng(seed)
    model, g = draw(rng), PENALTIES[seed % len(PENALTIES)]
    start = np.zeros(6) if seed % 2 else rng.random(6) / 10

    def objective(x):
        return model.value(model.A @ x).sum() + g(1, 1)(x)

    least = objective(quietly(model.library(), g(1, 1), tol=1e-10).x)
    c, d = 10.0 ** rng.integers(-8, 9, 2)
    constant = rng.choice([-1, 1]) * 10.0 ** rng.integers(4, 9)
    variants = [
        (model.library(), 1, 1),
        (model.library(c, d), c, d),
        (model.by_hand(), 1, 1),
        (model.by_hand(constant=constant), 1, 1),
        (model.by_hand(constant=-0.999 * least), 1, 1),
        (model.by_hand(c, d, constant), c, d),
    ]
    for f, c, d in variants:
        result = quietly(f, g(c, d), c * start, max_iter=5000)
        assert result.success, result.message
        assert objective(result.x / c) - least <= 3 * TOL * least
        assert not quietly(f, g(c, d), c * start, max_iter=0).success


def large_counts():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 8))
    return X, rng.poisson(np.exp(14 + X[:, 0] - X[:, 1] / 2)).astype(float)


@pytest.mark.parametrize(
    ("g", "solver", "on_dask"),
    [
        (penalties.L1(1e3), "auto", False),
        (penalties.L1(1e3), "auto", True),
        (penalties.L1(1e3), "fista", False),
        (penalties.L1(1e3), "admm", False),
        (sets.L1Ball(1.5), "frank-wolfe", False),
        (penalties.SquaredL2(1e3), "newton", False),
    ],
)
def test_large_counts_are_measured_from_the_saturated_model(g, solver, on_dask):
    X, y = large_counts()
    f = losses.Poisson(da.from_array(X, (30, 8)) if on_dask else X, y, intercept=True)
    result = pk.minimize(f, g, solver=solver)
    z = X @ result.x + f.intercept(result.x)
    assert result.fun == pytest.approx(np.sum(np.exp(z) - y * z) + g(result.x), rel=1e-12)
    assert result.gap <= 1.01 * TOL * (kl_div(y, np.exp(z)).sum() + g(result.x))


def test_every_point_of_a_path_on_large_counts_is_measured_likewise():
    X, y = large_counts()
    path = pk.path(losses.Poisson(X, y, intercept=True), penalties.L1(), n_lambdas=8)
    assert (path.gap <= 1.01 * TOL * (path.fun - np.sum(y - y * np.log(y)))).all()


def test_a_quadratic_is_solved_as_closely_as_the_least_squares_that_it_expands(rng):
    A = rng.standard_normal((30, 6))
    b = A @ np.full(6, 100.0) + rng.standard_normal(30)
    result = pk.minimize(losses.Quadratic(A.T @ A, -A.T @ b), sets.Box(0, 100), solver="ista")
    assert result.gap <= 1.01 * TOL * np.sum((A @ result.x - b) ** 2) / 2
