"""The regression workloads: their data, and their objectives written apart from any library."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import entr, expit

from benchmarks.data import data_file

GROUP_SIZE = 10


@dataclass(frozen=True)
class Problem:
    """Minimise loss(Xw + c) + λ·penalty(w) for each of `lambdas`; the loss sums over rows."""

    model: str  # "lasso", "logistic", "group" or "multitask"
    X: Any
    y: np.ndarray  # ±1 for logistic
    lambdas: np.ndarray
    intercept: bool = False  # for the lasso only

    @property
    def is_path(self) -> bool:
        return len(self.lambdas) > 1

    def block_norms(self, w: np.ndarray) -> np.ndarray:
        if self.model in ("lasso", "logistic"):
            return np.abs(w)
        return np.linalg.norm(w.reshape(-1, GROUP_SIZE) if self.model == "group" else w, axis=1)

    def objectives(self, solutions: np.ndarray) -> np.ndarray:
        """Return the objective of one solution for each λ."""
        X, values = self.X.astype(np.float64, copy=False), []
        for level, w in zip(self.lambdas, np.asarray(solutions, np.float64), strict=True):
            if self.model == "logistic":
                loss = np.logaddexp(0, -self.y * (X @ w)).sum()
            else:
                residual = X @ w - self.y
                loss = 0.5 * ((residual - self.intercept * residual.mean()) ** 2).sum()
            values.append(loss + level * self.block_norms(w).sum())
        return np.array(values)

    def dual_objectives(self, solutions: np.ndarray) -> np.ndarray:
        """Return a lower bound on each optimum, from the scaled residual of a solution."""
        X, y, values = self.X.astype(np.float64, copy=False), self.y.astype(np.float64), []
        for level, w in zip(self.lambdas, solutions, strict=True):
            residual = y * expit(-y * (X @ w)) if self.model == "logistic" else y - X @ w
            residual -= self.intercept * residual.mean()
            residual /= max(1, self.block_norms(X.T @ residual).max() / level)
            if self.model == "logistic":
                values.append((entr(y * residual) + entr(1 - y * residual)).sum())
            else:
                values.append((residual * (y - residual / 2)).sum())
        return np.array(values)


def pose(
    model: str, data: tuple[Any, np.ndarray], ratio: float, points: int = 1, intercept: bool = False
) -> Problem:
    """Set λ to `ratio` times λ_max, or to a geometric path of `points` down to there."""
    X, y = data
    if model == "logistic":
        y = np.where(y > (np.median(y) if len(np.unique(y)) > 2 else y.min()), 1.0, -1.0)
    elif not intercept:
        y = y - y.mean(axis=0)
    problem = Problem(model, X, y.astype(X.dtype), np.ones(1), intercept)
    slope = y / 2 if model == "logistic" else y - y.mean(axis=0)
    top = problem.block_norms(X.T @ slope).max()
    return replace(problem, lambdas=top * np.geomspace(ratio, 1, points)[::-1])


def synthetic(
    n: int, p: int, k: int, rho: float, *, seed: int = 0, block: int = 1, targets: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian columns, each correlated `rho` with the last; k blocks of Gaussian coefficients."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((p, n)).T
    for j in range(1, p if rho else 0):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    w = np.zeros((p // block, block, max(targets, 1)))
    w[rng.choice(len(w), k, replace=False)] = rng.standard_normal((k, *w.shape[1:]))
    signal = X @ w.reshape((p, targets) if targets else p)
    return X, signal + signal.std() / 5 * rng.standard_normal(signal.shape)


def standardised(name: str) -> tuple[np.ndarray, np.ndarray]:
    with np.load(data_file(f"{name}.npz")) as data:
        X, y = data["X"].astype(np.float64), data["y"].astype(np.float64)
    return np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0)), y


def reuters(layout: str = "csc") -> tuple[Any, np.ndarray]:
    X = scipy.sparse.load_npz(data_file("reuters.X.npz")).astype(np.float64)
    y = np.load(data_file("reuters.y.npy")).astype(np.float64)
    return scipy.sparse.csc_matrix(X).asformat(layout), y


def _changed(data: tuple[Any, np.ndarray], change: Callable[[Any], Any]) -> tuple[Any, np.ndarray]:
    return change(data[0]), data[1]


def _duplicated_binary() -> tuple[np.ndarray, np.ndarray]:
    X, y = synthetic(500, 1500, 30, 0.5, seed=5)
    return np.asfortranarray(np.tile(X > 0.8, 2), np.float64), y


def _large_sparse() -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(9)
    X = scipy.sparse.random(20_000, 100_000, density=1e-3, format="csc", random_state=rng)
    signal = X @ (rng.standard_normal(100_000) * (rng.random(100_000) < 0.02))
    return X, signal + signal.std() / 5 * rng.standard_normal(20_000)


TUNED: dict[str, Callable[[], Problem]] = {
    "lasso-leukemia": lambda: pose("lasso", standardised("leukemia"), 0.01),
    "lasso-gaussian": lambda: pose("lasso", synthetic(1024, 4096, 160, 0), 0.01),
    "lasso-correlated": lambda: pose("lasso", synthetic(2000, 10000, 200, 0.9), 0.01),
    "lasso-tall": lambda: pose("lasso", synthetic(100_000, 500, 50, 0.9), 0.001),
    "lasso-text": lambda: pose("lasso", reuters(), 0.01),
    "path-leukemia": lambda: pose("lasso", standardised("leukemia"), 0.01, 100),
    "path-gasoline": lambda: pose("lasso", standardised("gasoline"), 0.001, 100),
    "path-correlated": lambda: pose("lasso", synthetic(1000, 5000, 100, 0.9), 0.01, 100),
    "logistic-leukemia": lambda: pose("logistic", standardised("leukemia"), 0.01),
    "logistic-correlated": lambda: pose("logistic", synthetic(2000, 10000, 200, 0.9), 0.05),
    "logistic-text": lambda: pose("logistic", reuters(), 0.01),
    "group": lambda: pose("group", synthetic(1000, 10000, 20, 0.6, block=GROUP_SIZE), 0.02),
    "multitask": lambda: pose("multitask", synthetic(300, 7500, 30, 0.9, targets=50), 0.05),
}

# Problems that check whether the speed carries over to other data.
OTHERS: dict[str, Callable[[], Problem]] = {
    "other-seed": lambda: pose("lasso", synthetic(1500, 6000, 100, 0.7, seed=1), 0.02),
    "c-order": lambda: pose(
        "lasso", _changed(synthetic(1000, 8000, 80, 0.5, seed=2), np.ascontiguousarray), 0.02
    ),
    "float32": lambda: pose(
        "lasso", _changed(synthetic(1000, 8000, 80, 0.5, seed=3), np.float32), 0.02
    ),
    "intercept": lambda: pose(
        "lasso", _changed(synthetic(800, 5000, 60, 0.8, seed=4), lambda X: X + 3), 0.02, 1, True
    ),
    "very-sparse": lambda: pose("lasso", synthetic(2000, 10000, 5, 0.3, seed=6), 0.3),
    "duplicated-binary": lambda: pose("lasso", _duplicated_binary(), 0.02),
    "spectra-tiny-penalty": lambda: pose("lasso", standardised("gasoline"), 1e-5),
    "ten-times": lambda: pose("lasso", synthetic(3200, 13000, 500, 0, seed=7), 0.01),
    "small": lambda: pose("lasso", synthetic(200, 50, 10, 0.5, seed=8), 0.01),
    "text-csr": lambda: pose("lasso", reuters("csr"), 0.002),
    "large-sparse": lambda: pose("lasso", _large_sparse(), 0.05),
    "path-tall": lambda: pose("lasso", synthetic(20000, 200, 30, 0.8, seed=10), 0.001, 100),
    "path-text": lambda: pose("lasso", reuters(), 0.01, 100),
    "logistic-tall": lambda: pose("logistic", synthetic(50000, 200, 30, 0.8, seed=11), 0.005),
    "group-tall": lambda: pose("group", synthetic(5000, 1000, 10, 0.9, seed=12, block=10), 0.01),
    "multitask-few": lambda: pose(
        "multitask", synthetic(500, 3000, 40, 0.5, seed=13, targets=5), 0.03
    ),
}
