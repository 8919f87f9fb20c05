"""Counts, with exposures and weights."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

from tests.cli.tables import FOLDS, encoded, flat, frame_of, houses, save


@pytest.fixture
def policies(rng):
    frame = houses(60).drop(columns="price").assign(years=rng.uniform(0.5, 4, 60).round(1))
    rate = np.exp(frame.age / 50 + 0.8 * (frame.town == "Köln"))
    return frame.assign(claims=rng.poisson(frame.years * rate))


@pytest.fixture
def fit(command):
    return lambda frame, *flags: command("fit", save(frame), "--target", "claims", *flags)


@pytest.mark.parametrize("ratio", [1, 0.5, 0])
def test_the_model_is_cvxpys(fit, command, policies, ratio):
    weights = 1 + np.arange(60) % 3
    flags = f"--exposure years --weights n --alpha 0.3 --l1-ratio {ratio} --out m.json --json"
    report = fit(policies.assign(n=weights), *flags.split()).json
    X = encoded(policies)
    scales = np.sqrt(np.diag(np.cov(X.T, aweights=weights, ddof=0)))
    w, b = cp.Variable(6), cp.Variable()
    z = (X / scales) @ w + b + np.log(policies.years.to_numpy())
    loss = weights @ (cp.exp(z) - cp.multiply(policies.claims.to_numpy(), z)) / weights.sum()
    penalty = sum(
        np.sqrt(len(group))
        * (ratio * cp.norm(w[group]) + (1 - ratio) / 2 * cp.sum_squares(w[group]))
        for group in ([0], [1], [2, 3, 4], [5])
    )
    cp.Problem(cp.Minimize(loss + 0.3 * penalty)).solve(cp.CLARABEL)
    assert (report["model"], report["exposure"]) == ("poisson", "years")
    assert_allclose(flat(report["coefficients"]) * scales, w.value, atol=1e-3)
    predicted = frame_of(command("predict", "m.json", "t.csv").ok.out).prediction
    assert_allclose(predicted, np.exp(z.value), rtol=2e-3)


def test_the_held_out_deviance_is_scikit_learns(fit, policies):
    report = fit(policies, "--exposure=years", "--drop=town", "--alpha=0", "--json").json
    X, y, years = policies[["Größe", "age", "noise"]], policies.claims, policies.years
    errors = []
    for train, test in FOLDS.split(X):
        peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
        peer.fit(X.iloc[train], (y / years)[train], years[train])
        errors.append(mean_poisson_deviance(y[test], years[test] * peer.predict(X.iloc[test])))
    assert report["cross_validation"]["measure"] == "poisson_deviance"
    assert report["cross_validation"]["error"] == pytest.approx(np.mean(errors), 1e-3)


def test_alpha_is_chosen_with_gaps_and_without_an_exposure(fit, policies):
    policies.loc[3, "age"] = np.nan
    text = fit(policies, "--model=poisson", "--missing=fill", "--folds=2", "--plot=p.svg").ok.out
    assert "Model: poisson for 'claims' on 60 rows" in text
    assert {"age", "years"} <= {line.split()[0] for line in text.splitlines() if line}


def test_impossible_counts_and_exposures(fit, policies):
    policies.loc[0, ["years", "claims"]] = 0
    assert (
        "row 2, where the exposure is zero" in fit(policies, "--exposure=years", "--alpha=1").ok.err
    )
    policies.loc[0, "claims"] = 1
    fit(policies, "--exposure=years").refuses("row 2, column 'years'", "is zero")
    fit(policies, "--exposure=noise").refuses("an exposure cannot be negative")
    fit(policies.assign(claims=-1), "--model=poisson").refuses("a count cannot be negative")
    fit(policies, "--exposure=years", "--model=lasso").refuses("--model poisson", status=2)
