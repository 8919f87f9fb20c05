"""Tall matrices with few gaps, which are completed by reweighted least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxkit as pk
from proxkit.estimators import SoftImpute
from proxkit.losses import ObservedEntries
from proxkit.penalties import Nuclear
from proxkit.solvers.low_rank._reweighting import gaps_by_row, minimise_rows
from tests.solvers.low_rank.problems import dense_gap, objective


def table(rng, rows, missing=0.1):
    whole = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, 8)) + rng.normal(0, 0.3, (rows, 8))
    return np.where(rng.random(whole.shape) < missing, np.nan, whole), whole


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("weight", [0.01, 15, 100])
def test_a_few_iterations_close_the_gap(rng, weight, transposed):
    M, _ = table(rng, 2000)
    M[0] = M[300:, 1] = np.nan
    f = ObservedEntries(M.T if transposed else M)
    result = pk.minimize(f, Nuclear(weight), tol=1e-8)
    assert result.nit <= 8
    assert result.fun == pytest.approx(objective(f, weight, result.x), rel=1e-12)
    assert dense_gap(f, weight, result.x) <= 1.1e-8 * result.fun


def test_without_gaps_the_answer_is_the_shrunk_svd(rng):
    M, _ = table(rng, 2000, missing=0)
    u, s, vt = np.linalg.svd(M, full_matrices=False)
    result = pk.minimize(ObservedEntries(M), Nuclear(20))
    assert_allclose(result.x, u * np.maximum(s - 20, 0) @ vt, atol=1e-10)


def test_rows_are_filled_alike_in_a_tall_table_and_in_a_short_one(rng):
    M, _ = table(rng, 2500)
    imputer = SoftImpute(5).fit(M)
    assert_allclose(imputer.transform(M)[:50], imputer.transform(M[:50]), atol=1e-10)


def test_alpha_from_a_sample_of_rows_is_that_of_all(rng, monkeypatch):
    M, _ = table(rng, 8000)
    whole = SoftImpute().fit(M)
    monkeypatch.setattr("proxkit.estimators._soft_impute._SEARCH_ENTRIES_PER_COLUMN", 1000)
    sampled = SoftImpute().fit(M)
    assert sampled.alphas_[0] != whole.alphas_[0]
    assert sampled.alphas_[0] == pytest.approx(whole.alphas_[0], rel=0.05)
    assert 0.45 < sampled.alpha_ / whole.alpha_ < 2.2
    assert sampled.low_rank_.shape == M.shape


@pytest.mark.parametrize("threads", [1, 3])
def test_each_row_is_minimised_over_its_gaps_however_the_rows_are_shared(rng, monkeypatch, threads):
    monkeypatch.setattr("proxkit._core.threads._WORK_PER_THREAD", 1)
    monkeypatch.setattr("proxkit._core.threads.thread_count", lambda: threads)
    Z, root = rng.normal(size=(40, 30)), rng.normal(size=(30, 60))
    W, is_gap = root @ root.T, rng.random(Z.shape) < rng.random((40, 1))
    is_gap[[0, 20, 39]], is_gap[5] = False, True
    expected = Z.copy()
    for z, gaps in zip(expected, is_gap, strict=True):
        z[gaps] = -np.linalg.solve(W[np.ix_(gaps, gaps)], W[np.ix_(gaps, ~gaps)] @ z[~gaps])
    minimise_rows(Z, W, *gaps_by_row(is_gap))
    assert_allclose(Z, expected, atol=1e-12)
