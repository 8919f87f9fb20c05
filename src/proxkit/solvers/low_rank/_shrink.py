"""The proximal step on a sparse plus low-rank matrix, by a warm partial SVD."""

from typing import NamedTuple

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.linalg import svd
from proxkit.solvers.low_rank._basis import orthonormalise
from proxkit.solvers.low_rank._factors import Factors

SPARE = 6
"""How many directions beyond the rank are tracked, so that the rank can grow."""


class RankPenalty(NamedTuple):
    """g(X) = weight·‖X‖_* on the matrices of rank at most `max_rank`."""

    weight: float
    max_rank: int


def shrink(
    blend: list[tuple[float, Factors]],
    gradient: Array,
    step: float,
    target: RankPenalty,
    basis: Array,
) -> tuple[Factors, Array]:
    """Return prox(Z, step) for Z = Σ cᵢ·Xᵢ − step·gradient, and Z's next right singular vectors.

    One block power step from `basis` gives a column space, within which the prox is exact.
    """
    entries = blend[0][1].entries
    (first, *others) = (x.u @ ((c * x.s)[:, None] * (x.v.T @ basis)) for c, x in blend)
    for other in others:
        first += other
    image = orthonormalise(entries.times(gradient, -step * basis, onto=first))
    back = -step * entries.transpose_times(gradient, image.columns)
    for c, x in blend:
        back += x.v @ ((c * x.s)[:, None] * (x.u.T @ image.columns))
    right = orthonormalise(back @ image.mixing)
    turn_right, s, turn_left = svd(right.triangle)
    s = s - step * target.weight
    rank = min(target.max_rank, int(np.count_nonzero(s > 1e-15 * s[0].clip(0))))
    v = right.times(turn_right)
    fit = Factors(entries, image.times(turn_left[:rank].T), s[:rank], v[:, :rank].copy())
    return fit, v[:, rank:]


def search_basis(x: Factors, spare: Array, target: RankPenalty, rng: np.random.Generator) -> Array:
    """Return x's right vectors and some spare ones: many more if the last step used them all."""
    n = x.entries.n
    wanted = SPARE if spare.shape[1] else max(SPARE, x.rank // 2)
    wanted = min(wanted, n - x.rank, max(target.max_rank - x.rank, 0) + SPARE)
    fresh = rng.standard_normal((n, max(wanted - spare.shape[1], 0)))
    extra = np.hstack([spare[:, :wanted], fresh])
    return np.hstack([x.v, extra - x.v @ (x.v.T @ extra)])


def sharpened(x: Factors, basis: Array, depth: int = 4) -> tuple[Array, float]:
    """Turn the spare vectors toward the gradient's top singular vectors outside x's row space.

    Those lie so close together that power steps would take long to find one above the weight;
    a few block Krylov steps do it. Returns the vectors, and about the top singular value.
    """
    entries, width = x.entries, basis.shape[1] - x.rank
    depth = min(depth, (entries.n - x.rank) // max(width, 1))
    if not width:
        return basis[:, :0], 0.0
    known, block, images = x.v, basis[:, x.rank :], []
    for _ in range(depth):
        for _ in range(2):
            block = orthonormalise(block - known @ (known.T @ block)).times(np.eye(width))
        known = np.hstack([known, block])
        block = entries.transpose_times(x.misfit, entries.times(x.misfit, block))
        images.append(block)
    space = known[:, x.rank :]
    values, vectors = np.linalg.eigh(space.T @ np.hstack(images))
    return space @ vectors[:, : -width - 1 : -1], float(np.sqrt(values[-1].clip(0)))
