"""The preconditioner for Newton's method on a support."""

from contextlib import suppress

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, Map, as_double
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.loss import Loss
from proxkit.losses._linear import in_memory_form
from proxkit.losses._linear_form import InMemoryForm
from proxkit.operators._matrix import StoredMatrix

_MAX_GRAM = 2000


def support_preconditioner(f: Loss, support: Array) -> Map:
    """Return a map that is zero off the support, and near (AᴴA)⁻¹ on it for a stored A."""
    form = in_memory_form(f)
    if form is None or not isinstance(form.A, StoredMatrix):
        return lambda v: v * support
    masks = support.reshape(len(support), -1).T
    distinct = {mask.tobytes(): mask for mask in masks if mask.any()}
    with single_threaded_blas():  # NumPy's and SciPy's thread pools would starve each other.
        inverses = {
            key: _inverse_gram(form, np.flatnonzero(mask)) for key, mask in distinct.items()
        }

    def precondition(v: Array) -> Array:
        columns = v.reshape(len(v), -1)
        result = np.zeros_like(columns)
        for index, mask in enumerate(masks):
            if mask.any():
                result[mask, index] = inverses[mask.tobytes()](columns[mask, index])
        return result.reshape(v.shape)

    return precondition


def _inverse_gram(form: InMemoryForm, indices: Array) -> Map:
    """Return the inverse of the columns' Gram matrix, or of its diagonal if they are many."""
    assert isinstance(form.A, StoredMatrix)
    weights = np.ones(form.A.shape[0]) if form.weights is None else form.weights
    columns, total = as_double(form.A.array[:, indices]), float(weights.sum())
    means = (columns.T @ weights / total) * form.has_intercept
    raw = (abs(columns) ** 2).T @ weights
    if isinstance(columns, np.ndarray):  # Sparse columns are centred in the Gram matrix instead.
        columns, means, noise = columns - means, 0 * means, (64 * EPS) ** 2 * raw
    else:
        noise = 64 * EPS * raw
    squares = (abs(columns) ** 2).T @ weights - total * abs(means) ** 2
    # A column that is zero, or constant beside an intercept, has no say and stays as it is.
    scales = (squares > noise) / np.sqrt(np.where(squares > noise, squares, 1.0))
    if len(indices) > _MAX_GRAM:
        return lambda v: scales**2 * v
    gram = columns.conj().T @ (columns * weights[:, None])
    gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
    gram = (gram - total * np.outer(means.conj(), means)) * np.outer(scales, scales)
    with suppress(np.linalg.LinAlgError):
        factor = scipy.linalg.cho_factor(gram, check_finite=False)
        if np.abs(factor[0].diagonal()).min() > 1e-4:
            return lambda v: scales * scipy.linalg.cho_solve(factor, scales * v, check_finite=False)
    values, vectors = scipy.linalg.eigh(gram)
    # Directions that dependent columns leave flat must not be amplified, or x would drift.
    inverse = 1 / np.where(values > 1e-13 * len(values), values, 1.0)
    return lambda v: scales * (vectors @ (inverse * (vectors.conj().T @ (scales * v))))
