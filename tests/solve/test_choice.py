import numpy as np
import pytest

import proxkit as pk
from proxkit import losses, operators, penalties, sets
from tests.solvers.cases import ATOMS, B_WIDE, WIDE, case, counted

SHAPE = (48, 48)
PICTURE = np.random.default_rng(0).random(SHAPE)
MATRIX_FREE = losses.LeastSquares(counted(WIDE)[0], B_WIDE)


def blurred(boundary):
    return losses.LeastSquares(operators.Convolution(np.ones((3, 3)), SHAPE, boundary), PICTURE)


@pytest.mark.filterwarnings("ignore::proxkit.ConvergenceWarning")
@pytest.mark.parametrize(
    ("f", "g", "expected"),
    [
        (case("lasso").f, penalties.L1(), "working-set"),
        (losses.ObservedEntries(PICTURE), penalties.Nuclear(), "low-rank"),
        (losses.ObservedEntries([0], [0], [1.0], (2000, 2000)), sets.NuclearBall(), "frank-wolfe"),
        (None, sets.Hyperplane([1, 2], 3), "proximal-point"),
        (MATRIX_FREE, penalties.SquaredL2(), "newton"),
        (MATRIX_FREE, penalties.L1(), "two-phase"),
        (MATRIX_FREE, sets.Simplex(), "fista"),
        (losses.LeastSquares(np.eye(4), PICTURE[:4, :4]), penalties.TV().ball(1), "interior-point"),
        (losses.ObservedEntries(PICTURE[:4, :4]), penalties.TV().ball(1), "primal-dual"),
        (MATRIX_FREE, sets.ConvexHull(ATOMS), "frank-wolfe"),
        (case("fused lasso").f, case("fused lasso").g, "interior-point"),
        (case("lasso").f, sets.Simplex(), "proximal-newton"),
        (MATRIX_FREE, case("fused lasso").g, "admm"),
        (blurred("reflect"), penalties.TV(), "admm"),
        (blurred("zero"), penalties.TV(), "admm"),
        (
            losses.LeastSquares(operators.Mask(PICTURE > 0.5), PICTURE[PICTURE > 0.5]),
            penalties.TV(),
            "primal-dual",
        ),
    ],
)
def test_auto_chooses_by_structure(f, g, expected):
    assert pk.minimize(f, g, max_iter=1).solver == expected


@pytest.mark.parametrize(
    ("g", "solver", "message"),
    [
        (penalties.L1(), "newton", "needs a smooth objective.*'two-phase' can"),
        (penalties.L1(), "frank-wolfe", r"has no lmo\(\)"),
        (penalties.L1(), "dual", "strongly convex"),
        (sets.ConvexHull(ATOMS), "fista", r"has no prox\(\); solver='frank-wolfe' can"),
        (case("fused lasso").g, "fista", r"has no prox\(\); solver='admm' can"),
        (penalties.MCP() + case("fused lasso").g, "auto", "splitting needs convex terms"),
        (penalties.L1(), "simplex", "one of 'auto', 'admm'"),
    ],
)
def test_a_refusal_says_why(g, solver, message):
    with pytest.raises(ValueError, match=message):
        pk.minimize(MATRIX_FREE, g, solver=solver)
