"""Every term with a description of it that shares no code with the library.

`make(c)` builds the term in units c, so that g_c(c·x) = c²·g_1(x).
"""

# One case to a line keeps the table readable.
# ruff: noqa: E501

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from proxkit import penalties as P
from proxkit import sets as S

INF = np.inf
_rng = np.random.default_rng(7)
A, B, NORMAL, CENTER = _rng.normal(size=(2, 6)), _rng.normal(size=2), *_rng.normal(size=(2, 6))
Q = np.linalg.qr(_rng.normal(size=(6, 6)))[0]
ATOMS = _rng.normal(size=(9, 6))
W = np.array([0.5, 2.0, 1.0, 0.25, 1.5, 3.0])
EDGE = np.array([0.0, 2.0, INF, 0.25, 1.5, 0.0])
SLOPE = np.array([3.0, 2.0, 2.0, 1.0, 0.5, 0.0])
PAIRS, UNEVEN = [[0, 1], [2, 3], [4, 5]], [[0, 3, 5], [1], [2, 4]]
TREE = [[0, 1, 2, 3, 4, 5], [0], [3, 4], [0, 1, 2], [4]]
CHAIN = [[0, 1, 2], [2, 3], [1, 3, 4], [4, 0]]
MASK = np.array([1, 0, 0, 1, 1, 0], bool)
MATRIX = (3, 2)


@dataclass
class Case:
    name: str
    make: Callable
    model: Callable | None = None
    """x ↦ a CVXPY expression, a list of constraints, or both."""
    shape: tuple = (6,)
    complex: bool = False
    has_units: bool = True
    gap: bool = True
    """Whether a least-squares solve must end with a duality gap."""
    entry: Callable | None = None
    """The function of one entry, for a scalar search."""
    nearest: Callable | None = None
    """v ↦ the least squared distance to a nonconvex set."""
    accuracy: float = 1e-11

    @cached_property
    def term(self):
        return self.make(1.0)

    def modelled(self, x):
        found = self.model(x)
        if isinstance(found, tuple):
            return found
        return (cp.Constant(0), found) if isinstance(found, list) else (found, [])


def grouped(x, groups, weights=1.0):
    weights = np.broadcast_to(weights, len(groups))
    return sum(w * cp.norm(x[group]) for w, group in zip(weights, groups, strict=True))


def edge_l1(x):
    return np.where(EDGE < INF, EDGE, 0) @ cp.abs(x)


def ridge(x, weights=1.0):
    return cp.sum(cp.multiply(weights, cp.square(x))) / 2


def slope(x):
    drops = SLOPE - np.append(SLOPE[1:], 0)
    return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops) if drop)


def variation(x, isotropic):
    rows, columns = x.shape
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, columns))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((rows, 1))])
    both = cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])
    return cp.sum(cp.norm(both, 2 if isotropic else 1, axis=0))


def schatten(x, p):
    """For two columns, whose singular values are majorised by any feasible s."""
    s = cp.Variable(2)
    return cp.pnorm(s, p), [cp.sigma_max(x) <= s[0], cp.normNuc(x) <= cp.sum(s), s[0] >= s[1]]


def schatten_ball(x, p):
    value, constraints = schatten(x, p)
    return [value <= 1, *constraints]


def hull(x, radius, exact):
    c = cp.Variable(len(ATOMS), nonneg=True)
    return [x == ATOMS.T @ c, cp.sum(c) == radius if exact else cp.sum(c) <= radius]


def fair(x):
    t = cp.Variable(x.shape)
    return cp.sum(2 * t - cp.log(1 + 2 * t)), [cp.abs(x) <= t]


def best_atom(u):
    return ATOMS[np.argmax(ATOMS @ u)]


def sparse_distance(v):
    sizes = np.abs(v) ** 2
    return min(
        sizes.sum() - sizes[list(kept)].sum() for kept in itertools.combinations(range(6), 2)
    )


def squared_singular_values(v):
    return np.maximum(np.linalg.eigvalsh(v.conj().T @ v), 0)


def mcp(x, w, gamma):
    return np.where(abs(x) <= gamma * w, w * abs(x) - x**2 / (2 * gamma), gamma * w**2 / 2)


def scad(x, w, gamma):
    middle = (2 * gamma * w * abs(x) - x**2 - w**2) / (2 * (gamma - 1))
    flat = (gamma + 1) * w**2 / 2
    return np.where(abs(x) <= w, w * abs(x), np.where(abs(x) <= gamma * w, middle, flat))


def kink(x):
    return cp.sum(cp.maximum(-0.5 * x, 2 * x))


# fmt: off
SETS = [
    Case("L2Ball", lambda c: S.L2Ball(c), lambda x: [cp.norm(x) <= 1], complex=True),
    Case("L2Ball-center", lambda c: S.L2Ball(c / 2, c * CENTER), lambda x: [cp.norm(x - CENTER) <= 0.5], complex=True),
    Case("L2Ball-axis", lambda c: S.L2Ball(c, axis=0), lambda x: [cp.norm(x, axis=0) <= 1], MATRIX),
    Case("L1Ball", lambda c: S.L1Ball(2 * c), lambda x: [cp.norm1(x) <= 2], complex=True),
    Case("L1Ball-weights", lambda c: S.L1Ball(c, weights=W), lambda x: [W @ cp.abs(x) <= 1], complex=True),
    Case("L1Ball-edge", lambda c: P.L1(EDGE).ball(c), lambda x: [edge_l1(x) <= 1, x[2] == 0], complex=True),
    Case("L1Ball-axis", lambda c: S.L1Ball(c, axis=1), lambda x: [cp.sum(cp.abs(x), axis=1) <= 1], MATRIX, complex=True),
    Case("L1Ball-positive", lambda c: S.L1Ball(c) + S.NonNegative(), lambda x: [cp.sum(x) <= 1, x >= 0]),
    Case("Simplex", lambda c: S.Simplex(2 * c), lambda x: [cp.sum(x) == 2, x >= 0]),
    Case("Simplex-axis", lambda c: S.Simplex(c, axis=0), lambda x: [cp.sum(x, axis=0) == 1, x >= 0], MATRIX),
    Case("LinfBall", lambda c: S.LinfBall(c / 4), lambda x: [cp.abs(x) <= 0.25], complex=True),
    Case("LpBall-1.5", lambda c: S.LpBall(1.5, c), lambda x: [cp.pnorm(cp.abs(x), 1.5) <= 1], complex=True),
    Case("LpBall-4", lambda c: S.LpBall(4, c), lambda x: [cp.pnorm(cp.abs(x), 4) <= 1], complex=True),
    Case("NonNegative", lambda c: S.NonNegative(), lambda x: [x >= 0]),
    Case("Box", lambda c: S.Box(-c * W, c / 10), lambda x: [x >= -W, x <= 0.1]),
    Case("Box-open", lambda c: S.Box(-c / 4, c * EDGE), lambda x: [x >= -0.25, x[EDGE < INF] <= EDGE[EDGE < INF]]),
    Case("Hyperplane", lambda c: S.Hyperplane(NORMAL, c), lambda x: [NORMAL @ x == 1], gap=False),
    Case("Halfspace", lambda c: S.Halfspace(NORMAL, -c), lambda x: [NORMAL @ x <= -1], gap=False),
    Case("Affine", lambda c: S.Affine(np.vstack([A, A.sum(0)]), c * np.append(B, B.sum())), lambda x: [A @ x == B], complex=True, gap=False),
    Case("FixedEntries", lambda c: S.FixedEntries(MASK, c * W), lambda x: [x[MASK] == W[MASK]], complex=True),
    Case("Sparse", lambda c: S.Sparse(2), nearest=sparse_distance, complex=True),
    Case("Sparse-positive", lambda c: S.Sparse(2) + S.NonNegative(), nearest=lambda v: sparse_distance(v.clip(0)) + (v.clip(None, 0) ** 2).sum()),
    Case("LowRank", lambda c: S.LowRank(1), None, (4, 3), complex=True, nearest=lambda v: squared_singular_values(v)[:2].sum()),
    Case("Orthogonal", lambda c: S.Orthogonal(), None, (4, 3), complex=True, has_units=False, nearest=lambda v: ((squared_singular_values(v) ** 0.5 - 1) ** 2).sum()),
    Case("PSD", lambda c: S.PSD(), lambda x: [x == x.H, x >> 0], (3, 3), complex=True, gap=False),
    Case("NuclearBall", lambda c: S.NuclearBall(c), lambda x: [cp.normNuc(x) <= 1], MATRIX, complex=True),
    Case("SpectralBall", lambda c: S.SpectralBall(c), lambda x: [cp.sigma_max(x) <= 1], (2, 3), complex=True),
    Case("Schatten-ball", lambda c: P.Schatten(2, 3).ball(2 * c), lambda x: schatten_ball(x, 3), MATRIX, complex=True),
    Case("GroupL1Ball", lambda c: S.GroupL1Ball(c, UNEVEN), lambda x: [grouped(x, UNEVEN) <= 1], complex=True),
    Case("GroupL1Ball-free", lambda c: P.GroupL1([0, 2, 1], 2).ball(c), lambda x: [grouped(x, PAIRS, [0, 2, 1]) <= 1], complex=True),
    Case("SecondOrderCone", lambda c: S.SecondOrderCone(), lambda x: [cp.norm(x[1:]) <= x[0]], gap=False),
    Case("Monotone", lambda c: S.Monotone(), lambda x: [cp.diff(x) >= 0], gap=False),
    Case("Intersection", lambda c: S.Intersection(S.L2Ball(c), S.Box(-c / 2, c), S.Hyperplane(NORMAL, c / 2)), lambda x: [cp.norm(x) <= 1, x >= -0.5, x <= 1, NORMAL @ x == 0.5], gap=False, accuracy=1e-8),
    Case("ConvexHull", lambda c: S.ConvexHull(c * ATOMS), lambda x: hull(x, 1, True)),
    Case("AtomicBall", lambda c: S.AtomicBall(best_atom, 2 * c), lambda x: hull(x, 2, False)),
    Case("L2Ball-positive", lambda c: S.NonNegative() + S.L2Ball(c), lambda x: [cp.norm(x) <= 1, x >= 0]),
    Case("SortedL1-ball", lambda c: P.SortedL1(SLOPE).ball(c), lambda x: [slope(x) <= 1], complex=True, accuracy=1e-9),
    Case("TreeGroup-ball", lambda c: P.TreeGroup(1, TREE).ball(c), lambda x: [grouped(x, TREE) <= 1], complex=True, accuracy=1e-9),
    Case("TV1D-ball", lambda c: P.TV1D().ball(c), lambda x: [cp.tv(x) <= 1], gap=False, accuracy=1e-9),
    Case("ElasticNet-ball", lambda c: P.ElasticNet(c, 2).ball(c * c), lambda x: [cp.norm1(x) + cp.sum_squares(x) <= 1], gap=False, accuracy=1e-7),
    Case("SquaredL2-ball", lambda c: P.SquaredL2(4).ball(c * c), lambda x: [2 * cp.sum_squares(x) <= 1]),
    Case("Shifted-ball", lambda c: P.Shifted(P.L1(), c * CENTER).ball(c), lambda x: [cp.norm1(x - CENTER) <= 1], complex=True),
    Case("Composed-ball", lambda c: P.Composed(P.L1(), 2 * Q).ball(c), lambda x: [cp.norm1(2 * Q @ x) <= 1], complex=True),
]

PENALTIES = [
    Case("Zero", lambda c: P.Zero(), lambda x: [], complex=True),
    Case("L1", lambda c: P.L1(c), cp.norm1, complex=True),
    Case("L1-edge", lambda c: P.L1(c * EDGE), lambda x: (edge_l1(x), [x[2] == 0]), complex=True),
    Case("SquaredL2", lambda c: P.SquaredL2(2), cp.sum_squares, complex=True),
    Case("ElasticNet", lambda c: P.ElasticNet(c * W, 2), lambda x: W @ cp.abs(x) + cp.sum_squares(x), complex=True),
    Case("L2", lambda c: P.L2(2 * c), lambda x: 2 * cp.norm(x), complex=True),
    Case("Linf", lambda c: P.Linf(2 * c), lambda x: 2 * cp.max(cp.abs(x)), complex=True),
    Case("Lp", lambda c: P.Lp(c, 3), lambda x: cp.pnorm(cp.abs(x), 3), complex=True),
    Case("GroupL1", lambda c: P.GroupL1(c, 2), lambda x: grouped(x, PAIRS), complex=True),
    Case("GroupL1-labels", lambda c: P.GroupL1(c * W[:3], list("abcaca")), lambda x: grouped(x, UNEVEN, W[:3]), complex=True),
    Case("GroupL1-edge", lambda c: P.GroupL1([INF, c], [[0, 1], [2, 4]]), lambda x: (cp.norm(x[[2, 4]]), [x[:2] == 0]), complex=True),
    Case("GroupL1-positive", lambda c: P.GroupL1(c, 2) + S.NonNegative(), lambda x: (grouped(x, PAIRS), [x >= 0])),
    Case("SparseGroup", lambda c: P.SparseGroup(c * W, [c, 0, 2 * c], UNEVEN), lambda x: W @ cp.abs(x) + grouped(x, UNEVEN, [1, 0, 2]), complex=True),
    Case("TreeGroup", lambda c: P.TreeGroup(c * W[:5] / 2, TREE), lambda x: grouped(x, TREE, W[:5] / 2), complex=True),
    Case("TreeGroup-free", lambda c: P.TreeGroup(c, TREE[1:]), lambda x: grouped(x, TREE[1:]), complex=True),
    Case("OverlappingGroupL1", lambda c: P.OverlappingGroupL1(c * W[:4] / 2, CHAIN, tol=1e-13), lambda x: grouped(x, CHAIN, W[:4] / 2), complex=True, gap=False, accuracy=1e-5),
    Case("L21", lambda c: P.L21(c), lambda x: sum(cp.norm(x[k]) for k in range(3)), MATRIX, complex=True),
    Case("L21-columns", lambda c: P.L21([c, 2 * c], axis=0), lambda x: cp.norm(x[:, 0]) + 2 * cp.norm(x[:, 1]), MATRIX, complex=True),
    Case("Nuclear", lambda c: P.Nuclear(2 * c), lambda x: 2 * cp.normNuc(x), (2, 3), complex=True),
    Case("Spectral", lambda c: P.Spectral(2 * c), lambda x: 2 * cp.sigma_max(x), MATRIX, complex=True),
    Case("Schatten", lambda c: P.Schatten(c, 1.5), lambda x: schatten(x, 1.5), MATRIX, complex=True),
    Case("TV1D", lambda c: P.TV1D(c / 2), lambda x: cp.tv(x) / 2, gap=False),
    Case("TV1D-axis", lambda c: P.TV1D(c, axis=0), lambda x: cp.sum(cp.abs(x[1:] - x[:-1])), MATRIX, gap=False),
    Case("TV", lambda c: P.TV(c / 2, tol=1e-13), lambda x: variation(x, True) / 2, (3, 4), gap=False, accuracy=1e-6),
    Case("TV-anisotropic", lambda c: P.TV(c / 2, False, tol=1e-13), lambda x: variation(x, False) / 2, (3, 4), complex=True, gap=False, accuracy=1e-6),
    Case("SortedL1", lambda c: P.SortedL1(c * SLOPE), slope, complex=True),
    Case("L0", lambda c: P.L0(c * c), entry=lambda x: 1.0 * (x != 0), complex=True),
    Case("MCP", lambda c: P.MCP(c / 2), entry=lambda x: mcp(x, 0.5, 3), complex=True),
    Case("MCP-positive", lambda c: P.MCP(c, 1.5) + S.NonNegative(), entry=lambda x: np.where(x < 0, INF, mcp(x, 1, 1.5))),
    Case("SCAD", lambda c: P.SCAD(c / 2), entry=lambda x: scad(x, 0.5, 3.7), complex=True),
    Case("SCAD-ridge", lambda c: 2 * P.SCAD(c / 2) + P.SquaredL2(0.1), entry=lambda x: 2 * scad(x, 0.5, 3.7) + x**2 / 20, complex=True),
    Case("IntervalSupport", lambda c: P.IntervalSupport(-c / 2, 2 * c), kink),
    Case("IntervalSupport-flat", lambda c: P.IntervalSupport(0, c), lambda x: cp.sum(cp.pos(x))),
    Case("Thresholded", lambda c: P.Thresholded(P.Huber(1, c), -c / 2, 2 * c), lambda x: kink(x) + cp.sum(cp.huber(x)) / 2),
    Case("DeadZone", lambda c: c * P.DeadZone(c / 4), lambda x: cp.sum(cp.pos(cp.abs(x) - 0.25)), complex=True),
    Case("DeadZone-plain", lambda c: P.DeadZone(), lambda x: cp.sum(cp.pos(cp.abs(x) - 1)), complex=True, has_units=False),
    Case("Power", lambda c: P.Power(c**0.5, 1.5), lambda x: cp.sum(cp.abs(x) ** 1.5), complex=True),
    Case("Huber", lambda c: P.Huber(3, c / 2), lambda x: 1.5 * cp.sum(cp.huber(cp.abs(x), 0.5)), complex=True),
    Case("ElasticPower", lambda c: P.ElasticPower(c, 2, 1 / c, 3), lambda x: cp.norm1(x) + cp.sum_squares(x) + cp.sum(cp.abs(x) ** 3), complex=True),
    Case("Fair", lambda c: P.Fair(2), fair, complex=True, has_units=False),
    Case("PositiveLinear", lambda c: P.PositiveLinear(2 * c), lambda x: (2 * cp.sum(x), [x >= 0])),
    Case("NegativeRoot", lambda c: P.NegativeRoot(c**1.5, 2), lambda x: -cp.sum(cp.sqrt(x))),
    Case("InversePower", lambda c: P.InversePower(c**4, 2), lambda x: cp.sum(x**-2)),
    Case("Entropy", lambda c: P.Entropy(), lambda x: -cp.sum(cp.entr(x)), has_units=False),
    Case("LogTent", lambda c: P.LogTent(-2, 1), lambda x: cp.sum(cp.maximum(-cp.log(1 + x / 2), -cp.log(1 - x))), has_units=False),
    Case("LogQuadratic", lambda c: P.LogQuadratic(c * c, 2, -c), lambda x: cp.sum(x**2 - x - cp.log(x))),
    Case("LogInverse", lambda c: P.LogInverse(c * c, c, 2 * c**3), lambda x: cp.sum(x + 2 * cp.inv_pos(x) - cp.log(x))),
    Case("LogPower", lambda c: P.LogPower(c * c, 2 / c, 3), lambda x: cp.sum(2 * x**3 - cp.log(x))),
    Case("LogBarrier", lambda c: P.LogBarrier(-c, 2 * c, c * c, c * c / 2), lambda x: -cp.sum(cp.log(x + 1) + cp.log(2 - x) / 2)),
    Case("Conjugate-norm", lambda c: P.Conjugate(P.L1(c * W)), lambda x: [cp.abs(x) <= W], complex=True),
    Case("Conjugate-set", lambda c: P.Conjugate(S.L2Ball(2 * c)), lambda x: 2 * cp.norm(x), complex=True),
    Case("Conjugate-cone", lambda c: P.Conjugate(S.NonNegative()), lambda x: [x <= 0], gap=False),
    Case("Conjugate-entropy", lambda c: P.Conjugate(P.Entropy()), lambda x: cp.sum(cp.exp(x - 1)), has_units=False),
    Case("Shifted", lambda c: P.Shifted(P.L1(c), c * CENTER), lambda x: cp.norm1(x - CENTER), complex=True),
    Case("Shifted-set", lambda c: P.Shifted(S.Simplex(c), c * CENTER), lambda x: [x >= CENTER, cp.sum(x - CENTER) == 1]),
    Case("Separable", lambda c: P.Separable([(slice(2), P.L2(c)), ([2, 5], S.Box(0, c)), (3, P.ElasticNet(c, 2))]), lambda x: (cp.norm(x[:2]) + cp.abs(x[3]) + x[3] ** 2, [x[[2, 5]] >= 0, x[[2, 5]] <= 1])),
    Case("Separable-norms", lambda c: P.Separable([(P.L2(c), MASK), (P.L1(c), ~MASK)]), lambda x: cp.norm(x[MASK]) + cp.norm1(x[~MASK]), complex=True),
    Case("Composed", lambda c: P.Composed(P.L1(c), 2 * Q), lambda x: cp.norm1(2 * Q @ x), complex=True),
    Case("Composed-frame", lambda c: P.Composed(P.L2(c), 2 * Q[:3]), lambda x: cp.norm(2 * Q[:3] @ x), complex=True, gap=False),
    Case("Composed-set", lambda c: P.Composed(S.NonNegative(), Q[:4]), lambda x: [Q[:4] @ x >= 0], gap=False),
]

SUMS = [
    Case("L1+L21", lambda c: P.L1(c) + P.L21(c), lambda x: cp.sum(cp.abs(x)) + cp.sum(cp.norm(x, axis=1)), MATRIX),
    Case("ElasticNet+GroupL1", lambda c: P.ElasticNet(c, 2) + P.GroupL1(c, 2), lambda x: cp.norm1(x) + cp.sum_squares(x) + grouped(x, PAIRS), complex=True),
    Case("GroupL1+ridges", lambda c: P.GroupL1([0, c, c], 2) + P.SquaredL2(W * ~MASK), lambda x: grouped(x, PAIRS, [0, 1, 1]) + ridge(x, W * ~MASK)),
    Case("GroupL1+ridge+orthant", lambda c: P.GroupL1(c, 2) + P.SquaredL2(W) + S.NonNegative(), lambda x: (grouped(x, PAIRS) + ridge(x, W), [x >= 0])),
    Case("Nuclear+ridge", lambda c: P.SquaredL2(2) + P.Nuclear(c), lambda x: cp.normNuc(x) + cp.sum_squares(x), MATRIX, complex=True),
    Case("Monotone+ridge", lambda c: S.Monotone() + P.SquaredL2(), lambda x: (ridge(x), [cp.diff(x) >= 0])),
    Case("L1+TV1D", lambda c: P.L1(c / 2) + P.TV1D(c), lambda x: cp.norm1(x) / 2 + cp.tv(x)),
    Case("TV1D+ElasticNet", lambda c: P.TV1D(c) + P.ElasticNet(c / 2, 1), lambda x: cp.norm1(x) / 2 + cp.tv(x) + ridge(x)),
    Case("TV1D+L1+Box", lambda c: P.TV1D(c / 4) + P.L1(c / 2) + S.Box(-c, c / 4), lambda x: (cp.norm1(x) / 2 + cp.tv(x) / 4, [x >= -1, x <= 0.25]), gap=False),
    Case("L1+Box", lambda c: P.L1(c * W) + S.Box(-c / 4, c * EDGE), lambda x: (W @ cp.abs(x), [x >= -0.25, x[EDGE < INF] <= EDGE[EDGE < INF]])),
    Case("Box+ElasticNet", lambda c: S.Box(c / 4, INF) + P.ElasticNet(c, 1), lambda x: (cp.norm1(x) + ridge(x), [x >= 0.25])),
    Case("Huber+Box", lambda c: 2 * P.Huber(1, c / 2) + S.Box(-c, INF), lambda x: (cp.sum(cp.huber(x, 0.5)), [x >= -1])),
    Case("Entropy+Box", lambda c: P.Entropy() + S.Box(-1, 0.5), lambda x: (-cp.sum(cp.entr(x)), [x <= 0.5]), has_units=False),
    Case("SortedL1+orthant", lambda c: P.SortedL1(c * SLOPE) + S.NonNegative(), lambda x: (slope(x), [x >= 0])),
    Case("Box+Box", lambda c: S.NonNegative() + S.Box(-c, c), lambda x: [x >= 0, x <= 1]),
]
# fmt: on

CASES = SETS + PENALTIES + SUMS
