"""Upper bounds on the spectral norm of a sparse matrix.

Power and Lanczos iterations approach the norm from below, which would understate a duality gap.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from proxkit._core.arrays import EPS, Array, norm
from proxkit.solvers.low_rank._entries import Entries

# Up to this many columns, the Gram matrix and its eigenvalues cost less than Lanczos.
_DIRECT_SIZE = 256
_MAX_STEPS = 2000
_STEPS_PER_BOUND = 8
# The chance that a random start hides the top eigenvector well enough to break a bound.
_RISK = 1e-10
_ROUNDED_UP = 1 + 8 * EPS


def spectral_bound(
    entries: Entries, values: Array, known: Array, is_tight: Callable[[float, float], bool]
) -> float:
    """Return an upper bound on ‖S‖₂, where S holds `values` at the observed places.

    Near an optimum the top singular values cluster, with right vectors near the orthonormal
    columns of `known`. In a basis that starts with those, SᵀS = [[A, Bᵀ], [B, C]]. A and B are
    computed, and C is replaced by c·I ⪰ C, which can only raise the top eigenvalue.

    `is_tight(best, bound)` ends the search for c; `best` is the least that `bound` can become.
    """
    rank = known.shape[1]
    if entries.n <= max(_DIRECT_SIZE, 2 * rank):
        return _root(np.linalg.eigvalsh(entries.lower_gram(values))[-1])
    image = entries.transpose_times(values, entries.times(values, known))
    corner = known.T @ image
    edge = np.asarray(np.linalg.qr(image - known @ corner, mode="r"))

    def whole(c: float) -> float:
        blocks = np.block([[corner, edge.T], [edge, c * np.eye(rank)]])
        return _root(np.linalg.eigvalsh(blocks)[-1] if rank else c)

    bound = math.inf
    for below, above in _lanczos_brackets(entries, values, known):
        bound = min(bound, whole(above))
        if is_tight(whole(below), bound):
            break
    return bound


def _root(eigenvalue: float) -> float:
    return math.sqrt(max(eigenvalue, 0.0)) * _ROUNDED_UP


def _lanczos_brackets(
    entries: Entries, values: Array, known: Array
) -> Iterator[tuple[float, float]]:
    """Yield ever closer bounds on the top eigenvalue of SᵀS across the columns of `known`."""
    # The start must be independent of `known`, so the seed is not the solver's.
    vector = np.random.default_rng(1).standard_normal(entries.n)
    vector -= known @ (vector @ known)
    vector /= norm(vector)
    previous, diagonal, beside = np.zeros(entries.n), [], [0.0]
    for count in range(1, _MAX_STEPS + 1):
        image = entries.normal_times(values, vector)
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector + beside[-1] * previous
        image -= known @ (image @ known)
        beside.append(norm(image))
        exhausted = beside[-1] <= EPS * max(diagonal)
        if exhausted or count % max(_STEPS_PER_BOUND, count // 64 * _STEPS_PER_BOUND) == 0:
            yield _bracket(np.array(diagonal), np.array(beside[1:]), entries.n)
        if exhausted:
            return
        previous, vector = vector, image / beside[-1]


def _bracket(diagonal: Array, beside: Array, size: int) -> tuple[float, float]:
    """Bound the top eigenvalue μ of a matrix C from its Lanczos coefficients.

    The next Lanczos vector is p(C)·start, where p(t) = Π(t − θᵢ)/Πβᵢ over the Ritz values θ. It
    has length one, so |γ·p(μ)| ≤ 1, where γ is the start's component along μ's eigenvector. A
    random start has |γ| ≥ risk/√size but for a chance below `risk`. Then μ is at most the point
    above the θ at which p reaches √size/risk.
    """
    ritz = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1], lapack_driver="sterf")
    top = float(ritz[-1])
    if not beside[-1]:
        return top, top
    wanted = float(np.log(beside).sum()) + math.log(math.sqrt(size) / _RISK)
    # Newton's method on the logarithm of the distance from the top: the function is convex and
    # rises, so from this start every iterate stays above the root.
    log_distance = wanted / len(ritz)
    for _ in range(50):
        distance = math.exp(log_distance)
        if distance <= EPS * abs(top):
            break
        spans = (top - ritz) + distance
        change = float((np.log(spans).sum() - wanted) / (distance / spans).sum())
        log_distance -= change
        if change < 1e-3:
            break
    return top, top + math.exp(log_distance)
