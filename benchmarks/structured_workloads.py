"""The structured workloads: their data, and their objectives written apart from any library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from benchmarks.workloads import standardised, synthetic


@dataclass(frozen=True)
class Workload:
    """A model, its data, and the weight, weights, radius or bound that is its `size`."""

    model: str
    X: Any
    y: np.ndarray
    size: Any = 0.0

    def objective(self, w: np.ndarray) -> float:
        """Return the objective, after mending any small violation of the constraints."""
        X, y, size, w = self.X, self.y, self.size, self._feasible(np.ravel(w))
        if self.model == "portfolio":
            return w @ X @ w / 2 - y @ w
        if self.model == "median":
            return np.abs(X @ w - y).sum() + size * np.abs(w).sum()
        if self.model == "trend":
            return ((w - y) ** 2).sum() / 2 + size * np.abs(np.diff(w, 2)).sum()
        fit = ((X @ w - y) ** 2).sum() / 2
        if self.model == "slope":
            return fit + size @ np.sort(np.abs(w))[::-1]
        if self.model == "fused":
            return fit + size * (np.abs(w).sum() + 2 * np.abs(np.diff(w)).sum())
        return fit

    def _feasible(self, w: np.ndarray) -> np.ndarray:
        if self.model == "ball":
            return w / max(1, np.abs(w).sum() / self.size)
        if self.model == "box":
            return w.clip(-self.size, self.size)
        if self.model == "portfolio":
            return w.clip(0) / w.clip(0).sum()
        return w.clip(0) if self.model == "nnls" else w


def _centred(data: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return data[0], data[1] - data[1].mean()


def slope(data: tuple[np.ndarray, np.ndarray], share: float) -> Workload:
    """Benjamini-Hochberg weights at q = 0.1, times a share of the least scale that gives zero."""
    X, y = _centred(data)
    weights = ndtri(1 - 0.1 * np.arange(1, X.shape[1] + 1) / (2 * X.shape[1]))
    top = (np.cumsum(np.sort(np.abs(X.T @ y))[::-1]) / np.cumsum(weights)).max()
    return Workload("slope", X, y, share * top * weights)


def fused(data: tuple[np.ndarray, np.ndarray], share: float) -> Workload:
    X, y = _centred(data)
    return Workload("fused", X, y, share * np.abs(X.T @ y).max())


def ball(data: tuple[np.ndarray, np.ndarray], share: float) -> Workload:
    """The ℓ1 ball through the lasso's solution at a share of λ_max."""
    from sklearn.linear_model import lars_path

    X, y = _centred(data)
    level = share * np.abs(X.T @ y).max() / len(y)
    coefficients = lars_path(X, y, method="lasso", alpha_min=level, max_iter=10_000)[2]
    return Workload("ball", X, y, np.abs(coefficients[:, -1]).sum())


def box_raw(n: int = 2000, p: int = 100, seed: int = 0) -> Workload:
    X, y = _centred(synthetic(n, p, p // 3, 0.7, seed=seed))
    return Workload("box", X * 10 ** np.random.default_rng(seed).uniform(-2, 3, p), y, 1.0)


def portfolio(assets: int = 1000, factors: int = 15, seed: int = 0) -> Workload:
    """A covariance of factors plus a diagonal, and expected returns."""
    rng = np.random.default_rng(seed)
    loadings = 0.05 * rng.standard_normal((assets, factors))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.4, assets) ** 2)
    return Workload("portfolio", covariance, 0.002 * rng.standard_normal(assets))


def trend(length: int = 10_000, seed: int = 0) -> Workload:
    rng = np.random.default_rng(seed)
    signal = np.cumsum(np.repeat(rng.uniform(-0.5, 0.5, length // 100), 100))
    return Workload("trend", None, signal + 20 * rng.standard_normal(length), 5000.0)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "slope": lambda: slope(standardised("leukemia"), 0.05),
    "fused": lambda: fused(standardised("gasoline"), 0.005),
    "ball": lambda: ball(standardised("leukemia"), 0.02),
    "nnls": lambda: Workload("nnls", *_centred(synthetic(2000, 600, 100, 0.9))),
    "box-raw": box_raw,
    "portfolio": portfolio,
    "trend": trend,
    "median": lambda: Workload("median", *_centred(synthetic(2000, 50, 10, 0.7)), 20.0),
}
