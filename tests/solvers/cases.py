"""Small convex problems, each stated for proxkit and again for CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import proxkit as pk
from proxkit import losses, penalties, sets

_rng = np.random.default_rng(4)
N = 12
TALL, WIDE = _rng.standard_normal((30, N)), _rng.standard_normal((8, N))
SIGNAL = np.repeat([0.0, 1.0, -0.5, 0.0], 3)
B_TALL = TALL @ SIGNAL + 0.3 * _rng.standard_normal(30)
B_WIDE = WIDE @ SIGNAL + 0.3 * _rng.standard_normal(8)
NOISY = SIGNAL + 0.3 * _rng.standard_normal(N)
SIGNS = np.sign(B_TALL + 2 * _rng.standard_normal(30))
COUNTS = _rng.poisson(np.exp(TALL @ SIGNAL / 3)).astype(float)
WEIGHTS = _rng.uniform(0.5, 2, 30)
COMPLEX = WIDE + 1j * _rng.standard_normal(WIDE.shape)
B_COMPLEX = COMPLEX @ (SIGNAL * (1 + 1j)) + 0.3 * _rng.standard_normal(8)
TARGETS = TALL[:, :5] @ _rng.standard_normal((5, 2)) @ _rng.standard_normal((2, 4))
IMAGE = np.kron([[0.0, 1.0], [0.6, 0.2]], np.ones((3, 3))) + 0.2 * _rng.standard_normal((6, 6))
ATOMS = _rng.standard_normal((15, N))
DIFFERENCE = np.diff(np.eye(N), axis=0)
OVERLAPPING = [slice(0, 5), slice(3, 9), slice(7, 12)]
SEEN = _rng.random(IMAGE.shape) < 0.7


@dataclass(frozen=True)
class Case:
    f: pk.Loss | None
    g: pk.Penalty | None
    model: Callable
    """x ↦ (objective, *constraints) in CVXPY."""
    shape: tuple = (N,)
    complex: bool = False

    @property
    def x0(self):
        return np.zeros(self.shape, complex if self.complex else float)

    def value(self, x):
        """Return CVXPY's objective at x, and how far x is outside the constraints."""
        variable = cp.Variable(self.shape, complex=self.complex)
        objective, *constraints = self.model(variable)
        variable.value = np.asarray(x)
        return objective.value, max((np.max(c.violation()) for c in constraints), default=0.0)


def least(objective, *constraints):
    """Return CVXPY's optimal value, good to about 1e-9."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status == "optimal"
    return problem.value


def squares(A, b, x):
    return cp.sum_squares(A @ x - b) / 2


def logistic(x):
    return cp.sum(cp.logistic(-cp.multiply(SIGNS, TALL @ x)))


def variation(x):
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, x.shape[1]))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((x.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))


def jumps(x):
    return cp.norm1(DIFFERENCE @ x)


def counted(A):
    """Return A as a matrix-free operator, and the list [products with A, with its adjoint]."""
    counts = [0, 0]

    def times(side, matrix):
        def product(v):
            counts[side] += 1
            return matrix @ v

        return product

    operator = scipy.sparse.linalg.LinearOperator(
        A.shape, times(0, A), times(1, A.conj().T), dtype=A.dtype
    )
    operator = pk.operators.aslinear(operator)
    counts[:] = 0, 0
    return operator, counts


def _centred(x):
    misfit = TALL @ x - B_TALL - 5
    return WEIGHTS @ cp.square(misfit - WEIGHTS @ misfit / WEIGHTS.sum()) / 2


def _callables():
    return losses.Smooth(
        lambda x: np.logaddexp(0, -SIGNS * (TALL @ x)).sum(),
        lambda x: -TALL.T @ (SIGNS / (1 + np.exp(SIGNS * (TALL @ x)))),
        convex=True,
    )


def _tall():
    return losses.LeastSquares(TALL, B_TALL)


def _wide():
    return losses.LeastSquares(WIDE, B_WIDE)


def _denoising(signal):
    return losses.LeastSquares(pk.operators.Identity(signal.shape), signal)


def _jumps(weight):
    return penalties.Composed(penalties.L1(weight), DIFFERENCE)


def _on_tall(g, extra):
    """`extra` gives g's value and then its constraints."""
    return Case(_tall(), g, lambda x: (squares(TALL, B_TALL, x) + extra(x)[0], *extra(x)[1:]))


def _on_wide(g, extra):
    return Case(_wide(), g, lambda x: (squares(WIDE, B_WIDE, x) + extra(x)[0], *extra(x)[1:]))


def _on_targets(g, extra):
    return Case(
        losses.LeastSquares(TALL[:, :5], TARGETS),
        g,
        lambda x: (squares(TALL[:, :5], TARGETS, x) + extra(x)[0], *extra(x)[1:]),
        (5, 4),
    )


def _on_image(f, misfit, g, extra):
    return Case(
        f, g, lambda x: (cp.sum_squares(misfit(x)) / 2 + extra(x)[0], *extra(x)[1:]), IMAGE.shape
    )


def _inpainting():
    return losses.ObservedEntries(np.where(SEEN, IMAGE, np.nan)), lambda x: (x - IMAGE)[SEEN]


def _overlapping():
    first, *others = (penalties.Composed(penalties.L2(2), np.eye(N)[s]) for s in OVERLAPPING)
    return sum(others, first)


WHOLE = {
    "least squares": lambda: _on_tall(None, lambda x: (0,)),
    "lasso": lambda: _on_wide(penalties.L1(0.5), lambda x: (0.5 * cp.norm1(x),)),
    "matrix-free lasso": lambda: Case(
        losses.LeastSquares(counted(WIDE)[0], B_WIDE),
        penalties.L1(0.5, positive=True),
        lambda x: (squares(WIDE, B_WIDE, x) + 0.5 * cp.sum(x), x >= 0),
    ),
    "complex lasso": lambda: Case(
        losses.LeastSquares(COMPLEX, B_COMPLEX),
        penalties.L1(2),
        lambda x: (squares(COMPLEX, B_COMPLEX, x) + 2 * cp.norm1(x),),
        complex=True,
    ),
    "weighted elastic net with intercept": lambda: Case(
        losses.LeastSquares(
            scipy.sparse.csr_array(TALL), B_TALL + 5, weights=WEIGHTS, intercept=True
        ),
        penalties.ElasticNet(3, 8),
        lambda x: (_centred(x) + 3 * cp.norm1(x) + 4 * cp.sum_squares(x),),
    ),
    "ridge logistic": lambda: Case(
        losses.Logistic(TALL, SIGNS),
        penalties.SquaredL2(2),
        lambda x: (logistic(x) + cp.sum_squares(x),),
    ),
    "sparse Poisson": lambda: Case(
        losses.Poisson(TALL, COUNTS),
        penalties.L1(2),
        lambda x: (cp.sum(cp.exp(TALL @ x)) - COUNTS @ TALL @ x + 2 * cp.norm1(x),),
    ),
    "Huber": lambda: Case(
        losses.Huber(TALL, B_TALL, delta=0.3),
        None,
        lambda x: (cp.sum(cp.huber(TALL @ x - B_TALL, 0.3)) / 2,),
    ),
    "groups": lambda: _on_wide(
        penalties.GroupL1(1, 3), lambda x: (cp.sum(cp.norm(x.reshape((4, 3), "C"), axis=1)),)
    ),
    "non-negative": lambda: _on_tall(sets.NonNegative(), lambda x: (0, x >= 0)),
    "quadratic in a box": lambda: Case(
        losses.Quadratic(WIDE.T @ WIDE, NOISY),
        sets.Box(-1, 0.5),
        lambda x: (cp.sum_squares(WIDE @ x) / 2 + NOISY @ x, x >= -1, x <= 0.5),
    ),
    "l1 ball": lambda: _on_wide(sets.L1Ball(2), lambda x: (0, cp.norm1(x) <= 2)),
    "l2 ball": lambda: _on_tall(sets.L2Ball(1), lambda x: (0, cp.norm(x) <= 1)),
    "callables on the simplex": lambda: Case(
        _callables(), sets.Simplex(2), lambda x: (logistic(x), x >= 0, cp.sum(x) == 2)
    ),
    "nuclear norm": lambda: _on_targets(penalties.Nuclear(8), lambda x: (8 * cp.normNuc(x),)),
    "nuclear ball": lambda: _on_targets(sets.NuclearBall(3), lambda x: (0, cp.normNuc(x) <= 3)),
    "completion in the nuclear ball": lambda: _on_image(
        *_inpainting(), sets.NuclearBall(3), lambda x: (0, cp.normNuc(x) <= 3)
    ),
    "penalty alone": lambda: Case(
        None,
        penalties.Shifted(penalties.L2(1), NOISY) + penalties.SquaredL2(3),
        lambda x: (cp.norm(x - NOISY) + 1.5 * cp.sum_squares(x),),
    ),
}

SPLIT = {
    "fused lasso": lambda: _on_wide(
        penalties.L1(0.3) + _jumps(1), lambda x: (0.3 * cp.norm1(x) + jumps(x),)
    ),
    "generalised lasso": lambda: _on_wide(_jumps(1), lambda x: (jumps(x),)),
    "logistic with jumps": lambda: Case(
        losses.Logistic(TALL, SIGNS), _jumps(1), lambda x: (logistic(x) + jumps(x),)
    ),
    "callables with jumps": lambda: Case(
        _callables(), _jumps(1), lambda x: (logistic(x) + jumps(x),)
    ),
    "ridge with jumps": lambda: _on_wide(
        penalties.SquaredL2(2) + _jumps(1), lambda x: (cp.sum_squares(x) + jumps(x),)
    ),
    "complex jumps": lambda: Case(
        losses.LeastSquares(COMPLEX, B_COMPLEX),
        _jumps(2),
        lambda x: (squares(COMPLEX, B_COMPLEX, x) + 2 * jumps(x),),
        complex=True,
    ),
    "overlapping groups": lambda: _on_wide(
        _overlapping(), lambda x: (2 * sum(cp.norm(x[s]) for s in OVERLAPPING),)
    ),
    "non-negative with jumps": lambda: _on_wide(
        _jumps(1) + sets.NonNegative(), lambda x: (jumps(x), x >= 0)
    ),
    "TV denoising": lambda: _on_image(
        _denoising(IMAGE), lambda x: x - IMAGE, penalties.TV(0.2), lambda x: (0.2 * variation(x),)
    ),
    "TV denoising in a box": lambda: _on_image(
        _denoising(IMAGE),
        lambda x: x - IMAGE,
        penalties.TV(0.2) + sets.Box(0.2, 0.7),
        lambda x: (0.2 * variation(x), x >= 0.2, x <= 0.7),
    ),
    "TV inpainting in a box": lambda: _on_image(
        *_inpainting(),
        penalties.TV(0.1) + sets.Box(0, 0.8),
        lambda x: (0.1 * variation(x), x >= 0, x <= 0.8),
    ),
    "three sets": lambda: _on_tall(
        sets.L2Ball(1.2) + sets.Hyperplane(np.ones(N), 1) + sets.Box(-0.2, 0.6),
        lambda x: (0, cp.norm(x) <= 1.2, cp.sum(x) == 1, x >= -0.2, x <= 0.6),
    ),
    "inequalities": lambda: Case(
        _denoising(NOISY),
        penalties.Composed(sets.NonNegative(), DIFFERENCE),
        lambda x: (cp.sum_squares(x - NOISY) / 2, DIFFERENCE @ x >= 0),
    ),
    "least deviations": lambda: Case(
        None,
        penalties.Composed(penalties.Shifted(penalties.L1(), B_TALL), TALL),
        lambda x: (cp.norm1(TALL @ x - B_TALL),),
    ),
    "linear equations": lambda: Case(
        None,
        penalties.L1() + penalties.Composed(sets.L2Ball(0, B_WIDE), WIDE),
        lambda x: (cp.norm1(x), WIDE @ x == B_WIDE),
    ),
}

CASES = WHOLE | SPLIT


@cache
def case(name):
    return CASES[name]()


@cache
def optimum(name):
    chosen = case(name)
    return least(*chosen.model(cp.Variable(chosen.shape, complex=chosen.complex)))
