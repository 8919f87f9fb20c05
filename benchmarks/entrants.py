"""Each library's way to solve a regression workload.

An entrant maps a problem and a tolerance to one solution for each λ. Only it is timed.
"""

import os
from functools import partial

import numpy as np
import scipy.sparse

from benchmarks import r_session
from benchmarks.problem import GROUP_SIZE, Problem

_MANY = 1_000_000
_LOSSES = {"logistic": "Logistic", "multinomial": "Multinomial", "poisson": "Poisson"}
_R_FAMILIES = {"lasso": "gaussian", "logistic": "binomial"}


def proxkit(problem: Problem, tol: float | None):
    import proxkit as pk

    if problem.model == "cox":
        f = pk.losses.Cox(problem.X, *problem.y.T, ties="breslow")
    elif problem.model == "gamma":
        f = pk.losses.Tweedie(problem.X, problem.y, 2, intercept=True)
    else:
        loss = getattr(pk.losses, _LOSSES.get(problem.model, "LeastSquares"))
        f = loss(problem.X, problem.y, intercept=problem.intercept)
    weight = 1.0 if problem.is_path else problem.lambdas[0]
    if problem.model == "group":
        g = pk.penalties.GroupL1(weight, GROUP_SIZE)
    elif problem.l1_ratio < 1:
        g = pk.penalties.ElasticNet(weight * problem.l1_ratio, weight * (1 - problem.l1_ratio))
    else:
        g = (pk.penalties.L21 if problem.model == "multitask" else pk.penalties.L1)(weight)
    options = {} if tol is None else {"tol": tol}
    if problem.is_path:
        return pk.path(f, g, problem.lambdas, **options).x
    return [pk.minimize(f, g, **options).x]


def _alphas(problem: Problem):
    return problem.lambdas / len(problem.y)


def _fitted(problem: Problem, model):
    """Fit an estimator at each λ in turn."""
    solutions = []
    for alpha in _alphas(problem):
        if "alpha" in model.get_params():
            model.set_params(alpha=alpha)
        coefficients = model.fit(problem.X, problem.y).coef_
        solutions.append(coefficients.T if problem.model == "multitask" else coefficients.flatten())
    return solutions


def sklearn_descent(problem: Problem, tol: float, gram: bool = False):
    from sklearn import linear_model

    options = {"tol": tol, "max_iter": _MANY}
    if problem.is_path:
        return linear_model.lasso_path(
            problem.X, problem.y, alphas=_alphas(problem), precompute=gram, **options
        )[1].T
    options |= {"fit_intercept": problem.intercept, "copy_X": problem.intercept}
    if problem.model == "multitask":
        return _fitted(problem, linear_model.MultiTaskLasso(**options))
    return _fitted(problem, linear_model.Lasso(precompute=gram, **options))


def sklearn_gram(problem: Problem, tol: float):
    return sklearn_descent(problem, tol, gram=True)


def sklearn_lars(problem: Problem, tol: float):
    from sklearn.linear_model import lars_path

    X, y, alphas = problem.X, problem.y, _alphas(problem)
    if problem.intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    knots, _, coefficients = lars_path(
        X, y, Gram="auto", method="lasso", alpha_min=alphas[-1], max_iter=5 * min(X.shape) + 500,
        return_path=problem.is_path,
    )  # fmt: skip
    if not problem.is_path:
        return [coefficients]
    # The path is linear between its knots.
    places = np.interp(-alphas, -knots, np.arange(len(knots)))
    left = np.minimum(places.astype(int), len(knots) - 2)
    used, solutions = np.flatnonzero(coefficients.any(axis=1)), np.zeros((len(alphas), X.shape[1]))
    ends = coefficients[used]
    solutions[:, used] = (ends[:, left] + (places - left) * (ends[:, left + 1] - ends[:, left])).T
    return solutions


def liblinear(problem: Problem, tol: float):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        l1_ratio=1, C=1 / problem.lambdas[0], solver="liblinear", fit_intercept=False, tol=tol,
        max_iter=10_000, random_state=0,
    )  # fmt: skip
    return _fitted(problem, model)


def celer(problem: Problem, tol: float):
    import celer

    options = {"tol": tol, "max_iter": 1000}
    if problem.is_path:
        return celer.celer_path(problem.X, problem.y, "lasso", alphas=_alphas(problem), **options)[
            1
        ].T
    if problem.model == "multitask":
        return [
            celer.homotopy.mtl_path(problem.X, problem.y, alphas=_alphas(problem), **options)[1][
                ..., 0
            ].T
        ]
    options["fit_intercept"] = problem.intercept
    if problem.model == "logistic":
        return _fitted(problem, celer.LogisticRegression(C=1 / problem.lambdas[0], **options))
    if problem.model == "group":
        return _fitted(problem, celer.GroupLasso(groups=GROUP_SIZE, **options))
    return _fitted(problem, celer.Lasso(**options))


def skglm(problem: Problem, tol: float):
    import skglm

    options = {"tol": tol, "max_iter": 1000, "fit_intercept": problem.intercept}
    if problem.is_path:
        return skglm.Lasso(**options).path(problem.X, problem.y, _alphas(problem))[1].T
    if problem.model == "group":
        return _fitted(problem, skglm.GroupLasso(groups=GROUP_SIZE, **options))
    kinds = {
        "lasso": skglm.Lasso,
        "logistic": skglm.SparseLogisticRegression,
        "multitask": skglm.MultiTaskLasso,
    }
    return _fitted(problem, kinds[problem.model](**options))


def _lead_in(problem: Problem, steps: int):
    """Path solvers are quickest to one λ by way of a few larger ones."""
    alphas = _alphas(problem)
    return alphas if problem.is_path else alphas[0] * 2.0 ** np.arange(steps)[::-1]


def adelie(problem: Problem, tol: float, steps: int = 1, threads: int = 1):
    import adelie

    X, y, p = problem.X, problem.y, problem.X.shape[1]
    if problem.model == "logistic":
        family = adelie.glm.binomial((y > 0).astype(X.dtype))
    elif problem.model == "poisson":
        family = adelie.glm.poisson(y)
    elif problem.model == "cox":
        time, event = np.ascontiguousarray(y.T)
        family, y = adelie.glm.cox(np.zeros(len(y)), time, event, tie_method="breslow"), time
    else:
        family = (adelie.glm.multigaussian if y.ndim > 1 else adelie.glm.gaussian)(y)
    if scipy.sparse.issparse(X):
        X = adelie.matrix.sparse(X.tocsc(), n_threads=threads)
    groups = np.arange(0, p, GROUP_SIZE if problem.model == "group" else 1)
    # Its loss is also a mean over the targets.
    levels = _lead_in(problem, steps) / (y.shape[1] if y.ndim > 1 else 1)
    state = adelie.grpnet(
        X, family, groups=groups, penalty=np.ones(len(groups), y.dtype), lmda_path=levels,
        intercept=problem.intercept, early_exit=False, tol=tol, irls_tol=tol, adev_tol=1.0,
        ddev_tol=0.0, max_iters=10 * _MANY, n_threads=threads, progress_bar=False,
        alpha=problem.l1_ratio,
    )  # fmt: skip
    solutions = state.betas[-len(problem.lambdas) :].toarray()
    return solutions.reshape(len(solutions), p, *y.shape[1:])


adelie_stepped = partial(adelie, steps=6)
# These take the tolerance that was found for one thread.
adelie_threaded = partial(adelie, threads=os.cpu_count())
adelie_stepped_threaded = partial(adelie_stepped, threads=os.cpu_count())


def glmnet(problem: Problem, tol: float):
    import glmnet

    kind = glmnet.ElasticNet if problem.model == "lasso" else glmnet.LogitNet
    model = kind(
        lambda_path=_lead_in(problem, 6), standardize=False, fit_intercept=problem.intercept,
        n_splits=0, tol=tol, max_iter=10 * _MANY, alpha=problem.l1_ratio,
    )  # fmt: skip
    path = model.fit(problem.X, problem.y).coef_path_
    if problem.model == "multinomial":
        return path.T
    return path.reshape(problem.X.shape[1], -1).T[-len(problem.lambdas) :]


def r_glmnet(problem: Problem, tol: float):
    family = _R_FAMILIES.get(problem.model, problem.model)
    return r_session.holding(problem).glmnet(family, problem.l1_ratio, tol)


def skglm_newton(problem: Problem, tol: float):
    from skglm import datafits, penalties, solvers

    is_cox, (n, p) = problem.model == "cox", problem.X.shape
    datafit = datafits.Cox(use_efron=False) if is_cox else datafits.Gamma()
    solver = solvers.ProxNewton(tol=tol, max_iter=1000, fit_intercept=not is_cox, warm_start=True)
    w, z, solutions = np.zeros(p + (not is_cox)), np.zeros(n), []
    if not is_cox:
        w[-1] = z[:] = np.log(problem.y.mean())
    for alpha in _alphas(problem):
        # It updates w and z in place.
        w = solver.solve(problem.X, problem.y, datafit, penalties.L1(alpha), w, z)[0]
        solutions.append(w[:p].copy())
    return solutions


def scikit_survival(problem: Problem, tol: float):
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    y = np.rec.fromarrays([problem.y[:, 1] > 0, problem.y[:, 0]], names="event,time")
    options, solutions = {"l1_ratio": 1.0, "tol": tol, "max_iter": 10 * _MANY}, []
    # It ends a path once the deviance has levelled off, so it is started again on the rest.
    while len(alphas := _alphas(problem)[len(solutions) :]):
        solutions += list(
            CoxnetSurvivalAnalysis(alphas=alphas, **options).fit(problem.X, y).coef_.T
        )
    return solutions


def glum(problem: Problem, tol: float):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family="gamma", link="log", l1_ratio=1, alpha=list(_alphas(problem)), alpha_search=True,
        gradient_tol=tol, max_iter=1000,
    )  # fmt: skip
    return model.fit(problem.X, problem.y).coef_path_


def peers(problem: Problem) -> list[str]:
    """Name the entrants that can take a problem."""
    if problem.model in ("cox", "gamma"):
        names = ["adelie", "scikit_survival"] if problem.model == "cox" else ["glum"]
        return names + ["r_glmnet"] * r_session.has_glmnet() + ["skglm_newton"]
    if problem.is_path and problem.intercept:
        # adelie's multinomial penalty is grouped, and python-glmnet has no Poisson model.
        names = ["r_glmnet"] * r_session.has_glmnet() + ["glmnet"] * (problem.model != "poisson")
        return names + ["adelie"] * (problem.model != "multinomial")
    names = ["adelie_stepped"] * (not problem.is_path) + ["skglm", "celer", "adelie"]
    if problem.model == "logistic":
        return [*names, "liblinear", "glmnet"]
    if problem.model != "lasso":
        return names + ["sklearn_descent"] * (problem.model == "multitask")
    names += ["sklearn_descent", "glmnet"]
    if not scipy.sparse.issparse(problem.X):
        n, p = problem.X.shape
        # LARS takes a pass over X, or over its Gram matrix, for each variable that enters.
        names = ["sklearn_gram"] * (n > p) + ["sklearn_lars"] * (min(n, p) * p <= 5e6) + names
    return names
