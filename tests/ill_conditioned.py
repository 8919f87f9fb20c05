"""Ill-conditioned losses of a user's own, with planted optima and mostly without a gap.

For a convex h, a point x* and a subgradient s of g there, x* minimises f + g where
f(x) = h(x) − ⟨∇h(x*) + s, x⟩. Run `python -m tests.ill_conditioned COUNT` for a tally.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

import proxkit as pk

# Each is a function of the predictions z, and its gradient.
LINKS = {
    "squares": (lambda z: z @ z / 2, lambda z: z),
    "logistic": (lambda z: np.logaddexp(0, z).sum(), expit),
    "poisson": (lambda z: np.exp(z).sum(), np.exp),
    "log-sum-exp": (lambda z: len(z) * logsumexp(z), lambda z: len(z) * softmax(z)),
    "barrier": (
        lambda z: -np.log(25 - z * z).sum() if abs(z).max() < 5 else np.inf,
        lambda z: 2 * z / (25 - z * z),
    ),
}
PENALTIES = ["none", "l1", "partly free l1", "non-negative", "half box", "group", "hyperplane"]


class Planted(NamedTuple):
    name: str
    f: pk.Loss
    g: pk.Penalty | None
    x: np.ndarray
    fun: float


def _design(rng, size, spread):
    """Return a matrix with this condition number, and the size of x in each coordinate."""
    scales = spread ** -rng.permutation(np.linspace(0, 1, size))
    A = rng.standard_normal((3 * size, size)) / np.sqrt(size)
    if rng.random() < 0.5:
        return "mixed units", A * scales, 1 / scales, np.eye(size)
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return "collinear", (A * scales) @ rotation, 1 / scales, rotation.T


def _penalty(rng, kind, x):
    """Return g, an x on one of its faces, and a subgradient there."""
    size = len(x)
    fixed, slack = rng.random(size) < 0.3, rng.uniform(0.1, 0.9, size)
    weight = 10 ** rng.uniform(-3, 0) / abs(x).mean()
    if kind == "none":
        return None, x, np.zeros(size)
    if kind == "hyperplane":
        normal = rng.standard_normal(size)
        normal -= x * (normal @ x) / (x @ x)
        return pk.sets.Hyperplane(normal, 0.0), x, weight * normal
    if kind == "group":
        blocks = np.where(fixed[::2, None], 0, x.reshape(-1, 2))
        norms = np.linalg.norm(blocks, axis=1, keepdims=True)
        units = np.where(norms > 0, blocks / np.maximum(norms, 1e-300), slack.reshape(-1, 2) / 2)
        return pk.penalties.GroupL1(weight, 2), blocks.ravel(), weight * units.ravel()
    if kind == "half box":
        g = pk.sets.Box(np.where(x < 0, np.where(fixed, x, 2 * x), -np.inf), np.inf)
        return g, x, -weight * slack * (fixed & (x < 0))
    x = np.where(fixed, 0, x)
    if kind == "non-negative":
        return pk.sets.NonNegative(), abs(x), -weight * slack * fixed
    weights = weight * (rng.random(size) < 0.5 if kind == "partly free l1" else 1.0)
    return pk.penalties.L1(weights), x, weights * np.where(fixed, 2 * slack - 1, np.sign(x))


def planted(seed, constant=0.0):
    """Return a problem whose loss is `constant` plus 0.01 to 1 at the optimum."""
    rng = np.random.default_rng(seed)
    size, spread = 2 * rng.integers(2, 21), 10 ** rng.uniform(1, 7)
    link, kind = rng.choice(list(LINKS)), rng.choice(PENALTIES)
    design, A, sizes, rotation = _design(rng, size, spread)
    # The flat directions hold anything from a trace of the signal to as much as the steep ones.
    x = rotation @ (sizes ** rng.uniform(0.3, 1) * rng.standard_normal(size))
    g, x, subgradient = _penalty(rng, kind, x)
    A /= max(1.0, abs(A @ x).max() / 3)
    h, slope = LINKS[link]
    image = A @ x
    pull, least = slope(image), h(image) - 10 ** rng.uniform(-2, 0)

    def fun(v):
        z = A @ v
        return h(z) - least - pull @ (z - image) - subgradient @ (v - x) + constant

    def grad(v):
        return A.T @ (slope(A @ v) - pull) - subgradient

    name = f"{seed}: {link}, {kind}, {size} {design} to {spread:.0e}"
    f = pk.losses.Smooth(fun, grad, convex=True)
    return Planted(name, f, g, x, fun(x) + (g(x) if g else 0.0))


def outcome(case, constant=0.0, **options):
    """Solve, and return the result with its true error in tolerances."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        result = pk.minimize(case.f, case.g, np.zeros(len(case.x)), **options)
    return result, (result.fun - case.fun) / (options.get("tol", 1e-6) * (case.fun - constant))


def main(count):
    tally = Counter()
    for case in map(planted, range(count)):
        result, error = outcome(case, max_iter=3000)
        verdict = ("right" if error <= 2 else "WRONG") if result.success else "unfinished"
        # The loss itself is only computed to about this, beside an optimum of about one.
        if result.gap is not None and result.fun - case.fun > result.gap + 1e-10:
            verdict = "WRONG"
        tally[verdict] += 1
        if verdict == "WRONG":
            print(f"{case.name}: {error:.3g} tolerances off, with a gap of {result.gap}")
    print(dict(tally))


if __name__ == "__main__":
    main(int(sys.argv[1]))
