"""Every convex term at any size, with its formula in CVXPY, for the sweep on raw data.

Each entry takes a weight w, a length r in x's units, and x. It returns the term, and its value,
its constraints or both.
"""

# One term to a line keeps the table readable.
# ruff: noqa: E501

import cvxpy as cp
import numpy as np

import proxkit as pk

P, S, K = pk.penalties, pk.sets, pk.operators


def gaussian(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def ramp(x):
    return np.linspace(1, 0.1, x.size)


def blocks(x, size=3, stride=3):
    return [list(range(i, min(i + size, x.size))) for i in range(0, x.size - size + stride, stride)]


def tree(x):
    return [*blocks(x), *blocks(x, 6, 6), list(range(x.size))]


def grouped(x, groups):
    return sum(cp.norm(x[group]) for group in groups)


def slope(x):
    """Σ wᵢ|x|₍ᵢ₎ is an assignment problem, and this is its dual."""
    rows, columns = cp.Variable((x.size, 1)), cp.Variable((1, x.size))
    products = cp.reshape(cp.abs(x), (x.size, 1), order="C") @ ramp(x)[None]
    return cp.sum(rows) + cp.sum(columns), [products <= rows + columns]


def variation(x):
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, x.shape[1]))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((x.shape[0], 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")]), axis=0))


def schatten(x):
    """For two columns, whose singular values are majorised by any feasible s."""
    s = cp.Variable(2)
    return cp.pnorm(s, 3), [cp.sigma_max(x) <= s[0], cp.normNuc(x) <= cp.sum(s), s[0] >= s[1]]


def fair(x):
    t = cp.Variable(x.shape)
    return cp.sum(t - cp.log(1 + t)), [cp.abs(x) <= t]


def hull(x, r, is_exact):
    c = cp.Variable(12, nonneg=True, name="shares")
    return [x == r * gaussian(12, x.size).T @ c, cp.sum(c) == 1 if is_exact else cp.sum(c) <= 1]


def in_hull(g, shares, size):
    """Return the point of `hull` with these shares, exactly inside the set."""
    shares = np.maximum(shares, 0)
    if isinstance(g, S.ConvexHull):
        return shares / shares.sum() @ g.atoms
    return shares / max(shares.sum(), 1) @ (g.radius * gaussian(12, size))


def best_atom(u):
    atoms = gaussian(12, u.size)
    return atoms[np.argmax(atoms @ u)]


def times(w, model):
    return w * model[0], model[1]


def kink(x):
    return cp.sum(cp.maximum(-0.5 * x, 2 * x))


class OwnPenalty(pk.Penalty):
    """A user's term, with only a value and a prox: w·‖x₊‖₂."""

    convex = True

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return self.weight * np.linalg.norm(np.maximum(x, 0))

    def prox(self, v, step=1.0):
        positive = np.maximum(v, 0)
        return v - positive * min(1, step * self.weight / (np.linalg.norm(positive) or 1))


class OwnSet(pk.Set):
    """A user's set, with only a projection: x ≤ top."""

    convex = True

    def __init__(self, top):
        self.top = top

    def project(self, v):
        return np.minimum(v, self.top)


# fmt: off
OF_VECTORS = {
    "NonNegative": lambda w, r, x: (S.NonNegative(), [x >= 0]),
    "Box": lambda w, r, x: (S.Box(-r / 2, r), [x >= -r / 2, x <= r]),
    "L2Ball": lambda w, r, x: (S.L2Ball(r), [cp.norm(x) <= r]),
    "L1Ball": lambda w, r, x: (S.L1Ball(r), [cp.norm1(x) <= r]),
    "Simplex": lambda w, r, x: (S.Simplex(r), [x >= 0, cp.sum(x) == r]),
    "LinfBall": lambda w, r, x: (S.LinfBall(r), [cp.abs(x) <= r]),
    "LpBall": lambda w, r, x: (S.LpBall(3, r), [cp.pnorm(x, 3) <= r]),
    "GroupL1Ball": lambda w, r, x: (S.GroupL1Ball(r, blocks(x)), [grouped(x, blocks(x)) <= r]),
    "Hyperplane": lambda w, r, x: (S.Hyperplane(np.ones(x.size)), [cp.sum(x) == 0]),
    "Halfspace": lambda w, r, x: (S.Halfspace(gaussian(x.size), -r), [gaussian(x.size) @ x <= -r]),
    "Affine": lambda w, r, x: (S.Affine(gaussian(3, x.size), np.full(3, r)), [gaussian(3, x.size) @ x == r]),
    "FixedEntries": lambda w, r, x: (S.FixedEntries(np.arange(x.size) % 3 == 0, r), [x[::3] == r]),
    "SecondOrderCone": lambda w, r, x: (S.SecondOrderCone(), [cp.norm(x[1:]) <= x[0]]),
    "Monotone": lambda w, r, x: (S.Monotone(), [cp.diff(x) >= 0]),
    "Intersection": lambda w, r, x: (S.Intersection(S.L2Ball(r), S.Box(-r / 4, r)), [cp.norm(x) <= r, x >= -r / 4]),
    "ConvexHull": lambda w, r, x: (S.ConvexHull(r * gaussian(12, x.size)), hull(x, r, True)),
    "AtomicBall": lambda w, r, x: (S.AtomicBall(best_atom, r), hull(x, r, False)),
    "Zero": lambda w, r, x: (P.Zero(), []),
    "L1": lambda w, r, x: (P.L1(w), w * cp.norm1(x)),
    "SquaredL2": lambda w, r, x: (P.SquaredL2(w), w / 2 * cp.sum_squares(x)),
    "ElasticNet": lambda w, r, x: (P.ElasticNet(w, w), w * (cp.norm1(x) + cp.sum_squares(x) / 2)),
    "L2": lambda w, r, x: (P.L2(w), w * cp.norm(x)),
    "Linf": lambda w, r, x: (P.Linf(w), w * cp.norm_inf(x)),
    "Lp": lambda w, r, x: (P.Lp(w, 1.5), w * cp.pnorm(x, 1.5)),
    "SortedL1": lambda w, r, x: (P.SortedL1(w * ramp(x)), times(w, slope(x))),
    "GroupL1": lambda w, r, x: (P.GroupL1(w, blocks(x)), w * grouped(x, blocks(x))),
    "SparseGroup": lambda w, r, x: (P.SparseGroup(w, w, blocks(x)), w * (cp.norm1(x) + grouped(x, blocks(x)))),
    "TreeGroup": lambda w, r, x: (P.TreeGroup(w, tree(x)), w * grouped(x, tree(x))),
    "OverlappingGroupL1": lambda w, r, x: (P.OverlappingGroupL1(w, blocks(x, 4, 3)), w * grouped(x, blocks(x, 4, 3))),
    "TV1D": lambda w, r, x: (P.TV1D(w), w * cp.tv(x)),
    "DeadZone": lambda w, r, x: (w * P.DeadZone(r), w * cp.sum(cp.pos(cp.abs(x) - r))),
    "Power": lambda w, r, x: (P.Power(w, 1.5), w * cp.sum(cp.abs(x) ** 1.5)),
    "Huber": lambda w, r, x: (P.Huber(w, r), w / 2 * cp.sum(cp.huber(x, r))),
    "ElasticPower": lambda w, r, x: (P.ElasticPower(w, 0, w, 3), w * (cp.norm1(x) + cp.sum(cp.abs(x) ** 3))),
    "Fair": lambda w, r, x: (w * P.Fair(), times(w, fair(x))),
    "IntervalSupport": lambda w, r, x: (P.IntervalSupport(-w / 2, 2 * w), w * kink(x)),
    "Thresholded": lambda w, r, x: (P.Thresholded(P.Huber(w, r), -w / 2, 2 * w), w * (kink(x) + cp.sum(cp.huber(x, r)) / 2)),
    "PositiveLinear": lambda w, r, x: (P.PositiveLinear(w), (w * cp.sum(x), [x >= 0])),
    "NegativeRoot": lambda w, r, x: (P.NegativeRoot(w, 2) + S.Box(0, r), (-w * cp.sum(cp.sqrt(x)), [x <= r])),
    "InversePower": lambda w, r, x: (P.InversePower(w * r, 1) + S.Box(0, r), (w * r * cp.sum(cp.inv_pos(x)), [x <= r])),
    "Entropy": lambda w, r, x: (w * P.Entropy(), -w * cp.sum(cp.entr(x))),
    "LogTent": lambda w, r, x: (w * P.LogTent(-r, r), -w * cp.sum(cp.log(1 - cp.abs(x) / r))),
    "LogQuadratic": lambda w, r, x: (P.LogQuadratic(w, w, -w), w * cp.sum(x**2 / 2 - x - cp.log(x))),
    "LogInverse": lambda w, r, x: (P.LogInverse(w, w, w * r), w * cp.sum(x + r * cp.inv_pos(x) - cp.log(x))),
    "LogPower": lambda w, r, x: (P.LogPower(w, w, 3), w * cp.sum(x**3 - cp.log(x))),
    "LogBarrier": lambda w, r, x: (P.LogBarrier(-r, 2 * r, w, w), -w * cp.sum(cp.log(x + r) + cp.log(2 * r - x))),
    "Conjugate": lambda w, r, x: (P.Conjugate(S.Simplex(w)) + P.SquaredL2(w), w * (cp.max(x) + cp.sum_squares(x) / 2)),
    "Shifted": lambda w, r, x: (P.Shifted(P.L2(w), r * gaussian(x.size)), w * cp.norm(x - r * gaussian(x.size))),
    "Separable": lambda w, r, x: (P.Separable([(slice(3), P.L2(w)), (slice(3, None), S.Box(-r, r))]), (w * cp.norm(x[:3]), [cp.abs(x[3:]) <= r])),
    "Composed": lambda w, r, x: (P.Composed(P.L1(w), K.Difference(x.size, 2)), w * cp.norm1(cp.diff(x, 2))),
    "fused": lambda w, r, x: (P.L1(w / 2) + P.TV1D(w), w * (cp.norm1(x) / 2 + cp.tv(x))),
    "sum-to-zero": lambda w, r, x: (P.L1(w) + S.Hyperplane(np.ones(x.size)), (w * cp.norm1(x), [cp.sum(x) == 0])),
    "polyhedron": lambda w, r, x: (P.L1(w) + P.Composed(S.Box(upper=r), gaussian(5, x.size)), (w * cp.norm1(x), [gaussian(5, x.size) @ x <= r])),
    "max+groups": lambda w, r, x: (P.Linf(w) + P.GroupL1(w, blocks(x)), w * (cp.norm_inf(x) + grouped(x, blocks(x)))),
    "own penalty": lambda w, r, x: (OwnPenalty(w), w * cp.norm(cp.pos(x))),
    "own set": lambda w, r, x: (OwnSet(r), [x <= r]),
}

OF_MATRICES = {
    "NuclearBall": lambda w, r, x: (S.NuclearBall(r), [cp.normNuc(x) <= r]),
    "SpectralBall": lambda w, r, x: (S.SpectralBall(r), [cp.sigma_max(x) <= r]),
    "L21": lambda w, r, x: (P.L21(w), w * cp.sum(cp.norm(x, axis=1))),
    "Nuclear": lambda w, r, x: (P.Nuclear(w), w * cp.normNuc(x)),
    "Spectral": lambda w, r, x: (P.Spectral(w), w * cp.sigma_max(x)),
    "Schatten": lambda w, r, x: (P.Schatten(w, 3), times(w, schatten(x))),
    "TV": lambda w, r, x: (P.TV(w), w * variation(x)),
}

OF_SQUARE_MATRICES = {"PSD": lambda w, r, x: (S.PSD(), [x == x.T, x >> 0])}
# fmt: on

TERMS = OF_VECTORS | OF_MATRICES | OF_SQUARE_MATRICES
