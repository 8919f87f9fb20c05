"""Newton's direction on the support of a model, where its penalty is smooth."""

import numpy as np
import scipy

from proxkit._core.arrays import Array
from proxkit._core.blas_threads import single_threaded_blas
from proxkit.solvers.working_set._blocks import LocalPenalty
from proxkit.solvers.working_set._hessian import Gram, Hessian


def solve_positive(system: Array, right: Array) -> Array | None:
    """Solve a positive semidefinite system, overwriting it; None if Cholesky's method fails."""
    system[np.diag_indices_from(system)] *= 1 + 1e-12
    with single_threaded_blas():
        _, solution, failed = scipy.linalg.lapack.dposv(system.T, right, overwrite_a=1)
    return None if failed else np.asarray(solution)


def newton_direction(
    hessian: Hessian, penalty: LocalPenalty, x: Array, gradient: Array, most_products: int
) -> Array:
    """Return the direction, given the quadratic's gradient; it is zero off the support.

    The Hessian of w‖x_G‖ is (w/‖x_G‖)(I − uuᵀ) with u = x_G/‖x_G‖.
    """
    sizes, firsts = np.diff(penalty.bounds), penalty.bounds[:-1]
    norms, weight = np.repeat(penalty.norms(x), sizes), np.repeat(penalty.group_weight, sizes)
    inside = ((x != 0) | ~penalty.kinked) & ((norms > 0) | (weight == 0))
    norms[norms == 0] = np.inf
    bend, unit = weight / norms, x / norms
    diagonal = hessian.diagonal + penalty.l2 + bend
    inside &= diagonal > 0
    pull = -(gradient + penalty.l1 * np.sign(x) + (penalty.l2 + bend) * x) * inside
    scale = inside / np.sqrt(np.where(inside, diagonal, 1))

    support = np.flatnonzero(inside)
    if (
        isinstance(hessian, Gram)
        and 0 < len(support) ** 3 < 24 * most_products * hessian.sweep_cost
    ):
        labels = np.repeat(np.arange(len(sizes)), sizes)[support]
        system = hessian.matrix[support].take(support, axis=1).astype(np.float64, copy=False)
        system -= np.outer((bend * unit)[support], unit[support]) * (labels[:, None] == labels)
        system[np.diag_indices_from(system)] += (penalty.l2 + bend)[support]
        if (solution := solve_positive(system, pull[support])) is not None:
            direction = np.zeros(len(x))
            direction[support] = solution
            return direction

    def scaled_product(v: Array) -> Array:
        move = scale * v
        along = np.repeat(np.add.reduceat(unit * move, firsts), sizes)
        curved = hessian.read(hessian.state_of(move)) + (penalty.l2 + bend) * move
        return np.asarray(scale * (curved - bend * unit * along) + 1e-10 * v)

    operator = scipy.sparse.linalg.LinearOperator((len(x), len(x)), scaled_product, dtype=float)
    solution = scipy.sparse.linalg.cg(operator, scale * pull, rtol=1e-4, maxiter=most_products)[0]
    return np.asarray(scale * solution)
