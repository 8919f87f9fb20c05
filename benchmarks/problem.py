"""A regression problem, with its objective and dual bound written apart from any library."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import entr, expit, kl_div, logsumexp, softmax

GROUP_SIZE = 10


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise loss(Xw + c) + λ·penalty(w) for each of `lambdas`; the loss sums over rows.

    The Poisson loss is measured from the saturated model.
    """

    model: str  # "lasso", "group", "multitask", "logistic", "multinomial" or "poisson"
    X: Any
    y: np.ndarray  # ±1 for logistic, and class indices for multinomial
    lambdas: np.ndarray
    intercept: bool = False
    l1_ratio: float = 1.0

    @property
    def is_path(self) -> bool:
        return len(self.lambdas) > 1

    @property
    def targets(self) -> np.ndarray:
        """What `mean` fits: 0 and 1 for classes."""
        if self.model == "multinomial":
            return np.eye(int(self.y.max()) + 1)[self.y.astype(int)]
        return np.asarray(self.y > 0 if self.model == "logistic" else self.y, np.float64)

    def block_norms(self, w: np.ndarray) -> np.ndarray:
        if self.model not in ("group", "multitask"):
            return np.abs(w)
        return np.linalg.norm(w.reshape(-1, GROUP_SIZE) if self.model == "group" else w, axis=1)

    def mean(self, z: np.ndarray) -> np.ndarray:
        if self.model == "multinomial":
            return softmax(z, axis=1)
        return {"logistic": expit, "poisson": np.exp}.get(self.model, np.asarray)(z)

    def loss(self, z: np.ndarray) -> float:
        if self.model == "logistic":
            return np.logaddexp(0, -self.y * z).sum()
        if self.model == "multinomial":
            return logsumexp(z, axis=1).sum() - (self.targets * z).sum()
        if self.model == "poisson":
            return kl_div(self.y, np.exp(z)).sum()
        return 0.5 * ((z - self.y) ** 2).sum()

    def predictions(self, X: Any, w: np.ndarray) -> np.ndarray:
        """Return Xw + c, with the best c by Newton's method if there is an intercept."""
        z, totals = X @ w, self.targets.sum(axis=0)
        if not self.intercept:
            return z
        if self.model in ("lasso", "group", "multitask"):
            return z + (self.y - z).mean(axis=0)
        for _ in range(200):
            mean = self.mean(z)
            if self.model == "multinomial":
                hessian = np.diag(mean.sum(axis=0)) - mean.T @ mean
                step = np.linalg.solve(hessian + 1, totals - mean.sum(axis=0))
            else:
                variance = mean * (1 - mean) if self.model == "logistic" else mean
                step = (totals - mean.sum()) / variance.sum()
            z = z + step / max(1, np.abs(step).max())
            if np.abs(step).max() < 1e-9:
                break
        return z

    def objectives(self, solutions: np.ndarray) -> np.ndarray:
        """Return the objective of one solution for each λ."""
        X, values = self.X.astype(np.float64, copy=False), []
        for level, w in zip(self.lambdas, np.asarray(solutions, np.float64), strict=True):
            penalty = self.l1_ratio * self.block_norms(w).sum()
            penalty += (1 - self.l1_ratio) * (w**2).sum() / 2
            values.append(self.loss(self.predictions(X, w)) + level * penalty)
        return np.array(values)

    def dual_objectives(self, solutions: np.ndarray) -> np.ndarray:
        """Return a lower bound on each optimum, from the residual of a solution."""
        X, y, values = self.X.astype(np.float64, copy=False), self.targets, []
        for level, w in zip(self.lambdas, solutions, strict=True):
            residual = y - self.mean(self.predictions(X, w))
            pull, conjugate = self.block_norms(X.T @ residual), 0.0
            if self.l1_ratio == 1:
                residual /= max(1, pull.max() / level)
            else:
                beyond = np.maximum(pull - level * self.l1_ratio, 0)
                conjugate = (beyond**2).sum() / (2 * level * (1 - self.l1_ratio))
            values.append(self._dual_loss(y, residual) - conjugate)
        return np.array(values)

    def _dual_loss(self, y: np.ndarray, residual: np.ndarray) -> float:
        mean = y - residual
        if self.model == "logistic":
            return (entr(np.abs(residual)) + entr(1 - np.abs(residual))).sum()
        if self.model == "multinomial":
            return entr(mean).sum()
        if self.model == "poisson":
            return (entr(mean) - entr(y) - residual).sum()
        return (residual * (y - residual / 2)).sum()


def pose(
    model: str,
    data: tuple[Any, np.ndarray],
    ratio: float,
    points: int = 1,
    intercept: bool = False,
    l1_ratio: float = 1.0,
) -> Problem:
    """Set λ to `ratio` times λ_max, or to a geometric path of `points` down to there."""
    X, y = data
    if model == "logistic":
        y = np.where(y > (np.median(y) if len(np.unique(y)) > 2 else y.min()), 1.0, -1.0)
    elif not intercept:
        y = y - y.mean(axis=0)
    problem = Problem(model, X, y.astype(X.dtype), np.ones(1), intercept, l1_ratio)
    zero = np.zeros(X.shape[1:] + problem.targets.shape[1:])
    residual = problem.targets - problem.mean(problem.predictions(X, zero))
    top = problem.block_norms(X.T @ residual).max() / l1_ratio
    return replace(problem, lambdas=top * np.geomspace(ratio, 1, points)[::-1])
