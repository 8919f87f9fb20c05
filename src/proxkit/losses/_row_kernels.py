"""A row loss as the compiled working-set method sees it."""

import math
from collections.abc import Callable

import numpy as np

from proxkit._core.arrays import Array
from proxkit._core.native.arrays import Indices, Table, Vector
from proxkit._core.native.kernels import hot
from proxkit._core.native.record import Record


class RowKernels(Record):
    """ℓ on arrays with a row for each output and a column for each row of the data.

    `evaluate(rows, z, slope, curvature)` returns ℓ(z) less its lower bound, and fills in ∇ℓ(z) and
    the second derivatives. z includes `offset`, if that is not empty. A row of weight zero must
    give zeros.

    `fenchel_gap(rows, slope, curvature, dual, scale)` returns an upper bound, possibly infinite,
    on ℓ(z) + ℓ*(u) − ⟨u, z⟩ at u = scale·dual, for the z that gave `slope` and `curvature`.

    ∇²ℓ is diag(`curvature`), with two exceptions:

    - `is_softmax`: the block of each row of the data is diag(q) − qqᵀ/Σq, with q its `curvature`.
    - `couples_rows`, for one output: `whiten(rows, curvature, column)` replaces a column by
      B·column, where BᵀB = ∇²ℓ, and `curve` by ∇²ℓ·column. The first row of `curvature` is a
      diagonal above ∇²ℓ, and `extra_rows` more are the loss's own. Adding a constant to z must
      change nothing.

    `targets`, `parameters` and `order` are read by the loss's kernels alone.
    """

    targets: Table
    weights: Vector
    inverse_weights: Vector  # Zero for a weight of zero.
    offset: Table
    parameters: Vector
    order: Indices

    evaluate: Callable[["RowKernels", Table, Table, Table], float]
    fenchel_gap: Callable[["RowKernels", Table, Table, Table, float], float]
    whiten: Callable[["RowKernels", Table, Vector], None]
    curve: Callable[["RowKernels", Table, Vector], None]

    is_quadratic: bool
    is_softmax: bool
    couples_rows: bool
    extra_rows: int

    def __init__(self, n: int, weights: Array | None, **fields: object) -> None:
        if weights is None:
            weights = inverse = np.empty(n)
            weights.fill(1.0)
        else:
            weights = np.ascontiguousarray(weights, np.float64).reshape(n)
            inverse = 1 / np.where(weights > 0, weights, np.inf)
        super().__init__(weights=weights, inverse_weights=inverse, **fields)


@hot
def self_concordant_gap(
    rows: RowKernels, slope: Table, curvature: Table, dual: Table, scale: float
) -> float:
    """The `fenchel_gap` of any loss whose rows have |ℓ‴| ≤ ℓ″, and of the softmax.

    While the slope moves by e with |e| ≤ h/2, the curvature h at most halves, so the gap is at most
    Σ e²/h. For the softmax that sum is the χ² bound on the Kullback-Leibler divergence.
    """
    total, too_far = 0.0, 0
    for task in range(len(slope)):
        own, bend, other = slope[task], curvature[task], dual[task]
        for i in range(len(own)):
            move = scale * other[i] - own[i]
            total += move * move / bend[i] if move != 0 else 0.0
            too_far += 2 * abs(move) > bend[i]
    return math.inf if too_far else total
