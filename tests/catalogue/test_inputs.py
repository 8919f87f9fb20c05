import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxkit as pk
from proxkit import penalties as P
from proxkit import sets as S

NAN, INF = np.nan, np.inf

BAD_PARAMETERS = [
    *(
        (kind, (-1,), "must be non-negative")
        for kind in (
            *(S.L1Ball, S.L2Ball, S.LinfBall, S.NuclearBall, S.SpectralBall, S.GroupL1Ball),
            *(S.Simplex, P.L1, P.L2, P.Linf, P.Lp, P.GroupL1, P.SparseGroup, P.TreeGroup, P.L21),
            *(P.Nuclear, P.Spectral, P.Schatten, P.TV1D, P.TV, P.L0, P.MCP, P.SCAD, P.DeadZone),
            *(P.Power, P.Huber, P.ElasticPower, P.Fair, P.PositiveLinear, P.SquaredL2),
        )
    ),
    *(
        (kind, (0,), "must be positive")
        for kind in (P.NegativeRoot, P.InversePower, P.LogQuadratic, P.LogInverse, P.LogPower)
    ),
    (S.L2Ball, (NAN,), "radius must be finite"),
    (S.L2Ball, (1, [0, INF]), "center must be finite"),
    (S.LpBall, (0.5,), "p must be at least 1"),
    (S.Box, ([0, 2], 1), "lower is above upper: 2 > 1"),
    (S.Box, (NAN, 1), "lower contains NaN"),
    (S.Box, (INF, INF), "no number can meet"),
    (S.Box, ([0, 0], [1, 1, 1]), "does not fit"),
    (S.Hyperplane, ([0, 0], 1), "empty"),
    (S.Halfspace, ([0, 0], -1), "empty"),
    (S.Affine, ([[1, 1], [2, 2]], [1, 3]), "empty"),
    (S.Affine, ([[1, 1], [1e-12, 1e-12]], [1, 2e-12]), "empty"),
    (S.Affine, ([[1, 1], [0, 0]], [1, 1e-20]), "empty"),
    (S.Affine, ([[1, 1]], [1, 3]), "b has shape"),
    (S.FixedEntries, ([0, 2], 1), "mask must hold booleans.* contains 2"),
    (S.FixedEntries, ([True, False], [NAN, 1]), "values must be finite"),
    (S.Sparse, (1.5,), "k must be an integer"),
    (S.LowRank, (-1,), "rank must be at least 0"),
    (S.Intersection, (), "sets is empty"),
    (S.Intersection, (S.PSD(), P.L1()), r"sets\[1\] must be a pk.Set"),
    (S.Intersection, (S.ConvexHull(np.eye(2)),), "no projection"),
    (S.Intersection, (S.Hyperplane([1, 1]), S.Hyperplane([1])), "disagree on the shape"),
    (S.ConvexHull, ([1, 2],), "one array for each atom"),
    (S.AtomicBall, (3,), "oracle must be callable"),
    (S.GroupL1Ball, (1, [[0, 1], [1, 2]]), "overlap at index 1"),
    (P.GroupL1, (1, [[0, 1], [1, 2]]), "overlap at index 1"),
    (P.GroupL1, (1, [[0], []]), r"groups\[1\] is empty"),
    (P.GroupL1, (1, [[-1]]), "negative index"),
    (P.GroupL1, (1, [[0.5]]), "list of integers"),
    (P.GroupL1, (1, [0, NAN]), "NaN"),
    (P.GroupL1, (1, 0), "groups must be at least 1"),
    (P.GroupL1, ([1, 2, 3], [0, 0, 1]), "2 groups, but 3 group weights"),
    (P.TreeGroup, (1, [[0, 1], [1, 2], [0, 1, 2]]), "neither holds the other"),
    (P.TreeGroup, (1, [[0, 0]]), "repeats an index"),
    (P.SortedL1, ([1, 2],), "non-increasing"),
    (P.SCAD, (1, 1), "gamma must be above 1"),
    (P.Power, (1, 1), "q must be above 1"),
    (P.IntervalSupport, (1, 0), "lower is above upper"),
    (P.Thresholded, (P.Entropy(),), "least at zero"),
    (P.Thresholded, (P.L2(),), "sum over the entries"),
    (P.LogTent, (0.5, 1), "lower must be negative"),
    (P.LogBarrier, (1, 1), "lower must be below upper"),
    (P.Conjugate, (P.MCP(),), "must be convex"),
    (P.Conjugate, (P.TV(),), "must offer conjugate"),
    (P.Shifted, (abs, 1), "must be a pk.Penalty"),
    (P.Separable, ([(slice(3), P.L1()), (slice(2, None), P.L2())],), "overlap at index 2"),
    (P.Separable, ([P.L1()],), "must pair an index"),
    (P.Composed, (S.Hyperplane([1, 1]), np.eye(3)), "K gives shape"),
]


@pytest.mark.parametrize(("kind", "arguments", "message"), BAD_PARAMETERS)
def test_pitfall_bad_parameters_are_refused_when_the_term_is_built(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)


@pytest.mark.parametrize(
    ("g", "shape", "message"),
    [
        (P.GroupL1(1, 4), 6, "do not divide"),
        (P.GroupL1(1, [[0, 6]]), 6, "only 6 entries"),
        (P.GroupL1(1, [0, 0, 1]), 6, "groups has shape"),
        (P.GroupL1([1, 2], 2), 6, "3 groups, but 2"),
        (P.L21(), 6, "axis=1 is out of range"),
        (P.Nuclear(), 6, "needs a matrix"),
        (P.TV1D(), (2, 3), "needs a vector or an axis"),
        (P.TV(axes=(0, 2)), (2, 3), "distinct axes"),
        (P.SortedL1([2, 1]), 6, "2 weights"),
        (P.MCP([1, 2]), 6, "does not fit"),
        (P.Separable([(7, P.L1())]), 6, "does not fit"),
        (P.Separable([(-1, P.L1()), (5, P.L1())]), 6, "overlap"),
        (S.PSD(), (2, 3), "square"),
        (S.Box(np.zeros((6, 1))), 6, "does not fit"),
        (S.Hyperplane([1, 1]), 6, "needs"),
        (S.Simplex(), 0, "empty"),
    ],
)
def test_pitfall_a_shape_that_does_not_fit_is_named(g, shape, message):
    with pytest.raises(ValueError, match=message):
        g.prox(np.ones(shape))


@pytest.mark.parametrize(
    ("g", "v", "step", "expected"),
    [
        (S.L2Ball(), [0.3, 0.4], 1, [0.3, 0.4]),
        (S.L1Ball(), [0.2, -0.1], 1, [0.2, -0.1]),
        (P.Linf(), [3, 1], 0.5, [2.5, 1]),
        (S.Simplex(), np.float32([1.4e8, 1.6e8]), 1, [0, 1]),
        (S.Simplex(), [1.4e18, 1.6e18], 1, [0, 1]),
        (S.L1Ball(weights=[1, 2]), [-1.6e18, 1.4e18], 1, [-1, 0]),
        (P.GroupL1(1, 2), [0, 0, 3, 4], 1, [0, 0, 2.4, 3.2]),
        (P.GroupL1(0, 2), [0, 0, 3, 4], 1, [0, 0, 3, 4]),
        (P.GroupL1(1, 2), [0, 0, 3, 4], 0, [0, 0, 3, 4]),
        (P.L1(), [0, 3 + 4j], 1, [0, 2.4 + 3.2j]),
        (P.L1(), [0j, 3], 0, [0, 3]),
        (S.Sparse(2), [1, -2, 1, -1], 1, [1, -2, 0, 0]),
        (S.Sparse(1, axis=0), [[1, 1], [1, 2]], 1, [[1, 0], [0, 2]]),
        (S.Orthogonal(), [[2, 0], [0, -3]], 1, [[1, 0], [0, -1]]),
        (S.PSD(), [[0, 2], [0, 0]], 1, [[0.5, 0.5], [0.5, 0.5]]),
        (S.Hyperplane([0.1, 0.3]), [0.7, 2.1], 1, [0, 0]),
        (S.FixedEntries([1, 0, 1], [5, 6]), [0, 1, 2], 1, [5, 1, 6]),
        (S.FixedEntries([1, 0, 1], [5, NAN, 6]), [0, 1, 2], 1, [5, 1, 6]),
        (P.GroupL1(1, 2), [3e200, 4e200], 1e200, [2.4e200, 3.2e200]),
        (
            P.GroupL1(1, [[0], [1]] * np.ones((2, 2), int)),
            [[3, 4], [0, 1]],
            1,
            [[2.4, 3.2], [0, 0]],
        ),
    ],
)
def test_pitfall_known_answers(g, v, step, expected):
    p = g.prox(v, step)
    assert_allclose(p, expected, rtol=1e-14)
    assert np.isfinite(g(p))


@pytest.mark.parametrize(
    "kind",
    [S.L1Ball, S.L2Ball, S.LinfBall, S.Simplex, S.GroupL1Ball, S.NuclearBall, S.SpectralBall],
)
def test_a_radius_of_zero_leaves_only_zero(kind):
    assert_array_equal(kind(0).project([[1, -2], [3, 4]]), 0)
    assert kind(0).contains(np.zeros((2, 2)))


def test_terms_copy_their_parameters():
    weights, groups = np.ones(2), np.array([0, 0, 1, 1])
    g = P.GroupL1(weights, groups)
    weights[:], groups[:] = 7, 0
    assert g([3, 4, 0, 1]) == 6


@pytest.mark.parametrize(
    "build",
    [
        lambda flag: P.L1(positive=flag),
        lambda flag: P.GroupL1(positive=flag),
        lambda flag: P.MCP(positive=flag),
        lambda flag: P.TV(isotropic=flag),
        lambda flag: S.L1Ball(positive=flag),
        lambda flag: pk.operators.Fourier(4, real=flag),
        lambda flag: pk.losses.Smooth(np.sum, np.ones_like, convex=flag),
        lambda flag: pk.solvers.FISTA(restart=flag),
    ],
)
def test_a_word_does_not_pass_for_true(build):
    assert repr(build(np.False_)) == repr(build(False))
    with pytest.raises(ValueError, match="must be True or False, but is 'no'"):
        build("no")


def test_a_complex_prox_of_real_input_points_to_the_real_transform():
    g = P.Composed(P.L1([0, 1, 0, 0]), pk.operators.Fourier(4))
    with pytest.raises(ValueError, match=r"Fourier\(shape, real=True\)"):
        g.prox(np.arange(4.0))
