"""Where the alternating scheme begins."""

from typing import Any

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.checks import check_array, check_choice
from proxkit.factorization._balance import balancing_scales
from proxkit.factorization._data import Data
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._iterate import FactorIterate, FactorProblem
from proxkit.factorization._svd import leading_svd, nonnegative_parts

_NAMES = ("auto", "svd", "nndsvd", "nndsvda", "nndsvdar", "random")


def make_start(
    model: FactorProblem, rank: int, init: Any, rng: np.random.Generator
) -> FactorIterate:
    """Return feasible factors from a name, or from the user's (left, right)."""
    if isinstance(init, tuple | list) and len(init) == 2 and any(z is not None for z in init):
        return _given(model, rank, init)
    check_choice(init, "init", *_NAMES, besides="a pair (left, right)")
    x, y = _named(model, rank, init, rng)
    return _fitted_to_penalties(model, x, y)


def _given(model: FactorProblem, rank: int, init: Any) -> FactorIterate:
    data = model.data
    m, n = data.shape[::-1] if model.flipped else data.shape
    factors: list[Array | None] = []
    for name, given, shape in (("left", init[0], (m, rank)), ("right", init[1], (rank, n))):
        if given is not None:
            given = check_array(given, f"init's {name} factor", real=data.dtype.kind != "c")
            if given.shape != shape:
                raise ValueError(f"init's {name} factor has shape {given.shape}, but needs {shape}")
            given = np.array(given.T if name == "left" else given, data.values.dtype, order="C")
        factors.append(given)
    x, y = factors[::-1] if model.flipped else factors
    zeros = [np.zeros((rank, size), data.values.dtype) for size in data.shape]
    if y is None:
        assert x is not None
        x = model.first.nearest(x)
        return FactorIterate(model, x, model.second.improve(FactorLoss.of(data.T, x), zeros[1]))
    y = model.second.nearest(y)
    if x is None:
        return FactorIterate(model, model.first.improve(FactorLoss.of(data, y), zeros[0]), y)
    return FactorIterate(model, model.first.nearest(x), y)


def _named(
    model: FactorProblem, rank: int, name: str, rng: np.random.Generator
) -> tuple[Array, Array]:
    data, blocks = model.data, (model.first, model.second)
    # Entries of this size in both factors give a product of about B's size.
    typical = (data.energy / data.observed_per_row().sum()) ** 0.25 / np.sqrt(rank)

    def noise(side: int) -> Array:
        values = typical * rng.standard_normal((rank, data.shape[side]))
        return np.asarray(np.abs(values) if blocks[side].positive else values, data.values.dtype)

    if name == "random":
        return noise(0), noise(1)
    x, y = leading_svd(_filled(data), rank, rng, precise=name == "svd")
    if name.startswith("nndsvd") or (name == "auto" and all(b.positive for b in blocks)):
        if data.dtype.kind == "c":
            raise ValueError(f"init={name!r} does not take complex numbers, but B is {data.dtype}")
        x, y = nonnegative_parts(x, y)
    elif model.first.positive:
        signs = np.where((x * np.abs(x)).sum(axis=1, keepdims=True) < 0, -1, 1)
        x, y = signs * x, signs * y
    if name == "nndsvda":
        x, y = np.where(x > 0, x, typical), np.where(y > 0, y, typical)
    elif name == "nndsvdar":
        x, y = (np.where(z > 0, z, np.abs(noise(side)) / 100) for side, z in enumerate((x, y)))
    # Components beyond B's rank wait, unused, with a direction of their own.
    if (spare := ~y.any(axis=1)).any():
        y[spare] = noise(1)[spare]
    return x, y


def _filled(data: Data) -> Data:
    """Return a stand-in for the complete matrix, whose missing entries are not all pulled to 0."""
    if data.pattern is None:
        return data
    share = data.observed_per_row().sum() / (data.shape[0] * data.shape[1])
    if not data.dense or not data.lists_missing:
        return Data(data.values / share, data.dtype)
    rows, columns = data.pattern.nonzero()
    means = data.values.sum(axis=0) / np.maximum(data.T.observed_per_row(), 1)
    values = data.values.copy()
    values[rows, columns] = means[columns]
    return Data(values, data.dtype)


def _fitted_to_penalties(model: FactorProblem, x: Array, y: Array) -> FactorIterate:
    """Share each component's size between the factors as their penalties want it."""
    if model.second.confined:
        size = np.linalg.norm(y, axis=1, keepdims=True)
        size[size == 0] = 1
        form = model.second.form
        # Entries of about one reach the boundary of the usual sets, whatever B's units.
        y = model.second.nearest(y / size * (np.sqrt(y.shape[1]) if form is None else form.radius))
        new_size = np.linalg.norm(y, axis=1, keepdims=True)
        return FactorIterate(
            model, model.first.nearest(x * size / np.where(new_size, new_size, np.inf)), y
        )
    x, y = model.first.nearest(x), model.second.nearest(y)
    if (found := balancing_scales(model, x, y)) is not None:
        x, y = x / found[0], y * found[0]
    return FactorIterate(model, x, y)
