"""Matrices with known factors, and ways to compare factors up to order and scale."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def unit_rows(matrix):
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)


def worst_cosine(found, planted):
    cosines = np.abs(unit_rows(found) @ unit_rows(planted).T)
    return cosines[linear_sum_assignment(-cosines)].min()


def nonnegative_factors(rng, m=60, n=40, rank=4):
    """Each component has a row and a column to itself, so the factors are unique."""
    left, right = (rng.random((size, rank)) * (rng.random((size, rank)) < 0.6) for size in (m, n))
    left[:rank] = right[:rank] = np.eye(rank)
    return left + 0.0, right.T.copy()


def sparse_signals(rng, samples=1000, features=16, atoms=24, nonzeros=3):
    dictionary = unit_rows(rng.standard_normal((atoms, features)))
    used = rng.random((samples, atoms)).argsort(axis=1) < nonzeros
    codes = used * rng.standard_normal((samples, atoms))
    return codes @ dictionary + 0.01 * rng.standard_normal((samples, features)), dictionary


def noisy_nonnegative(rng, m=30, n=20, rank=3):
    left, right = nonnegative_factors(rng, m, n, rank)
    return left @ right + 0.05 * rng.random((m, n))
