"""A case for each public entry point.

A case takes a `Giver`, passes every array argument through it, and returns the results: arrays,
numbers, lists of them, or functions that yield them later. Row losses, estimators, solvers, and
terms without array arguments get a case by themselves. Anything else needs a line here.
"""

# One case to a line keeps the table readable.
# ruff: noqa: E501

import inspect

import numpy as np
from matplotlib.figure import Figure
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold
from sklearn.utils import get_tags

import proxkit as pk
from proxkit import estimators as E
from proxkit import losses as L
from proxkit import operators as O
from proxkit import penalties as P
from proxkit import sets as S
from tests.catalogue.cases import CASES as CATALOGUE

# Whole numbers throughout, so that integer input means the same.
_rng = np.random.default_rng(3)
X = _rng.integers(0, 5, (12, 4)).astype(float)
Y = X @ [2, 0, 1, 0] + _rng.integers(1, 3, 12)
LABELS, ROW_WEIGHTS = np.arange(12.0) % 2, 1 + np.arange(12.0) % 3
V, W = np.array([3.0, -1, 2, 1]), np.array([1.0, 2, 1, 3])
GROUPS, MASK = np.array([0, 0, 1, 1]), np.array([True, False, True, True])
TABLE, IMAGE = X + 1, _rng.integers(-4, 5, (8, 8)).astype(float)

TAKE_NO_ARRAYS = {
    *("pk.Certificate", "pk.ConvergenceWarning", "pk.Factorization", "pk.Path", "pk.Result"),
    *("pk.Status", "pk.Loss", "pk.Penalty", "pk.Set", "plot.convergence", "plot.cv_curve"),
    "plot.path",
}


def numbers(shape):
    return (np.arange(np.prod(shape)) * 3 % 5 - 1.0).reshape(shape)


def squares(give):
    return L.LeastSquares(give.matrix(X), give(Y))


def use_loss(give, f, shape=(4,)):
    x = give(abs(numbers(shape)))
    calls = [lambda: f(x), lambda: f.grad(x), lambda: f.value_and_grad(x)]
    calls += [lambda: f.hessian_product(x, x), lambda: f.prox(x, 0.5)]
    return [offered(call) for call in calls]


def use_term(give, g, shape=(4,)):
    x = give(numbers(shape))
    names = ["__call__", "prox", "conjugate", "dual_norm", "project", "contains", "lmo", "gauge"]
    return [offered(lambda name=name: getattr(g, name)(x)) for name in names if hasattr(g, name)]


def offered(call):
    def result():
        try:
            return call()
        except NotImplementedError:
            return 0

    return result


def use_operator(give, A):
    x, y = give(numbers(A.input_shape)), give(numbers(A.output_shape))
    return [lambda: A @ x, lambda: A.H @ y, A.norm]


def use_row_loss(give, kind, **options):
    b = LABELS if kind in (L.Logistic, L.Multinomial) or kind.__name__ == "Hinge" else Y
    parameters = inspect.signature(kind).parameters
    options |= {name: give(ROW_WEIGHTS) for name in ("weights", "offset") if name in parameters}
    return use_loss(
        give, kind(give.matrix(X), give(b), **options), (4, 2)[: 1 + (kind is L.Multinomial)]
    )


def use_estimator(give, kind, *arguments, **options):
    parameters = inspect.signature(kind).parameters
    quick = {"cv": GroupKFold(2), "n_components": 2, "random_state": 0, "n_nonzero": 2}
    options = {name: value for name, value in quick.items() if name in parameters} | options
    if "alphas" in parameters:
        options["alphas"] = give([2.0, 1.0])
    if "penalty_weights" in parameters and "groups" not in options:
        options["penalty_weights"] = give(W)
    if "upper_bounds" in parameters and "groups" not in options:
        options["upper_bounds"] = give(W)
    model = kind(*arguments, **options)
    tags = get_tags(model)
    rows = give.table if tags.input_tags.allow_nan else give.matrix
    if not tags.input_tags.sparse:
        rows = give
    if not tags.target_tags.required:
        codes = model.fit_transform(rows(TABLE))
        results = [codes, model.transform(rows(TABLE))]
        if hasattr(model, "inverse_transform"):
            results.append(model.inverse_transform(give.matrix(TABLE[:, : codes.shape[1]])))
        if hasattr(model, "partial_fit"):
            results.append(model.partial_fit(rows(TABLE)).components_)
        return results
    y = LABELS if is_classifier(model) else Y
    y = y if tags.target_tags.single_output else np.column_stack([y, LABELS])
    keywords = {"groups": give(np.arange(12) // 3)} if "cv" in parameters else {}
    if "offset" in inspect.signature(model.fit).parameters:
        keywords["offset"] = give(np.arange(12.0) // 8)
    model.fit(rows(X), give(y), give(ROW_WEIGHTS), **keywords)
    names = ["predict", "decision_function", "predict_proba", "predict_log_proba"]
    predictions = [getattr(model, name)(rows(X)) for name in names if hasattr(model, name)]
    return [model.coef_, predictions, model.score(rows(X), give(y), give(ROW_WEIGHTS))]


def use_solver(give, kind):
    """Run it on the first problem that it accepts."""
    problems = [
        lambda: (squares(give), P.L1(give(W)), give(V)),
        lambda: (squares(give), S.L1Ball(9.0), give(V)),
        lambda: (squares(give), P.SquaredL2(give(W)), give(V)),
        lambda: (L.ObservedEntries(give.table(TABLE)), P.Nuclear(), give(X)),
        lambda: (L.LogDet(give(X.T @ X)), P.L1(), give(np.diag(W))),
        lambda: (None, P.L1(give(W)), give(V)),
    ]
    for problem in problems:
        terms = problem()
        try:
            return pk.minimize(*terms, solver=kind(), tol=1e-3).fun
        except ValueError as error:
            if "cannot take this problem" not in str(error):
                raise
    raise AssertionError(f"{kind.__name__} accepts none of these problems; add one")


def use_factors(give):
    x = pk.LowRankMatrix(give(np.eye(4, 2)), give(W[:2]), give(np.eye(2, 4)))
    return [x.toarray(), x.at(give([0, 1]), give([0, 1]))]


def use_imputer(give):
    model = E.SoftImpute(alpha=1.0).fit(give.table(TABLE))
    return [model.transform(give.table(TABLE)), model.predict(give([0, 5]), give([1, 3]))]


def use_plot(give):
    axes = Figure().subplots()
    pk.plot.recovery(give(V), give(W), ax=axes)
    return [line.get_ydata() for line in axes.lines]


def term(build, shape=(4,)):
    return lambda give: use_term(give, build(give), shape)


def operator(build):
    return lambda give: use_operator(give, build(give))


# fmt: off
WRITTEN = {
    "pk.LowRankMatrix": use_factors,
    "pk.basis_pursuit": lambda give: pk.basis_pursuit(give.matrix(X), give(Y), 9.0, weights=give(W), x0=give(V)).fun,
    "pk.certify": lambda give: pk.certify(squares(give), P.L1(), give(V)).gap,
    "pk.debias": lambda give: pk.debias(squares(give), give(V * MASK)),
    "pk.factorize": lambda give: pk.factorize(give.matrix(TABLE), 1, mask=give(TABLE > 1), init=(give(TABLE[:, :1]), give(TABLE[:1]))).fun,
    "pk.feasible_point": lambda give: pk.feasible_point([S.NonNegative(), S.L2Ball()], give(V)).x,
    "pk.gradient_mapping": lambda give: pk.gradient_mapping(squares(give), P.L1(), give(V), 0.1),
    "pk.lambda_max": lambda give: pk.lambda_max(squares(give), P.L1(give(W))),
    "pk.minimize": lambda give: pk.minimize(squares(give), P.L1(give(W)), give(V)).fun,
    "pk.minimize_penalty": lambda give: pk.minimize_penalty(P.L1(), squares(give), 40.0, give(V)).fun,
    "pk.path": lambda give: pk.path(squares(give), P.L1(), give([9.0, 3.0]), x0=give(V)).fun,
    "losses.Cox": lambda give: use_loss(give, L.Cox(give.matrix(X), give(Y), give(LABELS), weights=give(ROW_WEIGHTS), offset=give(LABELS), strata=give(ROW_WEIGHTS))),
    "losses.LogDet": lambda give: [method(give(np.diag(W))) for f in [L.LogDet(give(X.T @ X))] for method in (f, f.grad, f.prox)],
    "losses.MoreauEnvelope": lambda give: use_loss(give, L.MoreauEnvelope(P.L1())),
    "losses.ObservedEntries": lambda give: [
        use_loss(give, L.ObservedEntries(give.table(TABLE)), X.shape),
        use_loss(give, L.ObservedEntries(give([2, 0]), give([1, 1]), give(V[:2]), (3, 2)), (3, 2)),
    ],
    "losses.Quadratic": lambda give: use_loss(give, L.Quadratic(give.matrix(X.T @ X), give(V))),
    "losses.Smooth": lambda give: use_loss(give, L.Smooth(lambda x: x @ x / 2, lambda x: x)),
    "losses.Tweedie": lambda give: use_row_loss(give, L.Tweedie, power=1.5),
    "penalties.Composed": term(lambda give: P.Composed(P.L1(), give.matrix(2 * np.eye(4)[::-1]))),
    "penalties.Denoiser": lambda give: P.Denoiser(lambda v, step: v / 2).prox(give(V)),
    "penalties.ElasticNet": term(lambda give: P.ElasticNet(give(W), give(W))),
    "penalties.GroupL1": term(lambda give: P.GroupL1(give(W[:2]), give(GROUPS))),
    "penalties.IntervalSupport": term(lambda give: P.IntervalSupport(give(-W), give(W))),
    "penalties.L0": term(lambda give: P.L0(give(W))),
    "penalties.L1": term(lambda give: P.L1(give(W))),
    "penalties.L21": term(lambda give: P.L21(give(W)), (4, 2)),
    "penalties.MCP": term(lambda give: P.MCP(give(W))),
    "penalties.PositiveLinear": term(lambda give: P.PositiveLinear(give(W))),
    "penalties.SCAD": term(lambda give: P.SCAD(give(W))),
    "penalties.Separable": term(lambda give: P.Separable([(give([0, 2]), P.L1()), (give([1, 3]), P.L2())])),
    "penalties.Shifted": term(lambda give: P.Shifted(P.L1(), give(V))),
    "penalties.SortedL1": term(lambda give: P.SortedL1(give(np.sort(W)[::-1]))),
    "penalties.SparseGroup": term(lambda give: P.SparseGroup(give(W), give(W[:2]), give(GROUPS))),
    "penalties.SquaredL2": term(lambda give: P.SquaredL2(give(W))),
    "penalties.TV": term(lambda give: P.TV(give(W))),
    "penalties.OverlappingGroupL1": term(lambda give: P.OverlappingGroupL1(give(W[:2]), [give([0, 1]), give([1, 2])])),
    "penalties.Thresholded": term(lambda give: P.Thresholded(P.Huber(), give(-W), give(W))),
    "penalties.TreeGroup": term(lambda give: P.TreeGroup(give(W[:2]), [give([0, 1]), give([0, 1, 2])])),
    "sets.Affine": term(lambda give: S.Affine(give.matrix(X[:2]), give(Y[:2]))),
    "sets.AtomicBall": term(lambda give: S.AtomicBall(np.sign)),
    "sets.Box": term(lambda give: S.Box(give(-W), give(W))),
    "sets.ConvexHull": term(lambda give: S.ConvexHull(give(X))),
    "sets.FixedEntries": term(lambda give: S.FixedEntries(give(MASK), give(V))),
    "sets.GroupL1Ball": term(lambda give: S.GroupL1Ball(1.0, give(GROUPS), weights=give(W[:2]))),
    "sets.Halfspace": term(lambda give: S.Halfspace(give(V), -9.0)),
    "sets.Hyperplane": term(lambda give: S.Hyperplane(give(V), 1.0)),
    "sets.L1Ball": term(lambda give: S.L1Ball(1.0, weights=give(W))),
    "sets.L2Ball": term(lambda give: S.L2Ball(1.0, give(V))),
    "operators.Convolution": operator(lambda give: O.Convolution(give(IMAGE[:3, :3]), (8, 8))),
    "operators.DCT": operator(lambda give: O.DCT((8, 8))),
    "operators.Diagonal": operator(lambda give: O.Diagonal(give(V))),
    "operators.Fourier": lambda give: [use_operator(give, O.Fourier(8, real=real)) for real in (False, True)],
    "operators.Difference": operator(lambda give: O.Difference((8, 8), 2)),
    "operators.Gradient": operator(lambda give: O.Gradient((8, 8))),
    "operators.Identity": operator(lambda give: O.Identity(4)),
    "operators.Mask": operator(lambda give: O.Mask(give(MASK))),
    "operators.MatrixFree": operator(lambda give: O.MatrixFree(X.dot, X.T.dot, 4, 12)),
    "operators.Radon": operator(lambda give: O.Radon((8, 8), give([0.0, 30.0]))),
    "operators.Slice": operator(lambda give: O.Slice(4, give([0, 2]))),
    "operators.Stack": operator(lambda give: O.Stack([give.matrix(X), O.aslinear(TABLE) + give.matrix(X)])),
    "operators.Wavelet": lambda give: [use_operator(give, O.Wavelet(shape, name)) for shape in (16, (8, 8)) for name in ("haar", "db2")],
    "operators.aslinear": operator(lambda give: O.aslinear(give.matrix(X))),
    "operators.check_adjoint": lambda give: O.check_adjoint(give.matrix(X)) or 0,
    "estimators.GraphicalLasso": lambda give: E.GraphicalLasso(0.1).fit(give(X)).precision_,
    "estimators.GraphicalLassoCV": lambda give: E.GraphicalLassoCV(alphas=give([2.0, 1.0]), cv=GroupKFold(2)).fit(give(X), groups=give(LABELS)).cv_error_,
    "estimators.GroupLasso": lambda give: use_estimator(give, E.GroupLasso, groups=give(GROUPS)),
    "estimators.GroupLassoCV": lambda give: use_estimator(give, E.GroupLassoCV, groups=give(GROUPS)),
    "estimators.NMF": lambda give: [
        use_estimator(give, E.NMF),
        E.NMF(1, init="custom").fit_transform(X, W=give(TABLE[:, :1]), H=give(TABLE[:1])),
    ],
    "estimators.SoftImpute": use_imputer,
    "estimators.SparseCoder": lambda give: use_estimator(give, E.SparseCoder, give(X[:2])),
    "estimators.enet_path": lambda give: E.enet_path(give.matrix(X), give(Y), alphas=give([2.0, 1.0]))[1],
    "estimators.lasso_path": lambda give: E.lasso_path(give.matrix(X), give(Y), alphas=3)[1],
    "plot.recovery": use_plot,
}
# fmt: on


def _takes_arrays(kind):
    annotations = [str(p.annotation) for p in inspect.signature(kind).parameters.values()]
    return any(word in text for text in annotations for word in ("Array", "ndarray", "Groups"))


def _automatic(module, value):
    """Return the case that any entry point of this kind gets, or None."""
    if not inspect.isclass(value):
        return None
    parameters = inspect.signature(value).parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    if module is pk.solvers:
        return lambda give: use_solver(give, value)
    if module is E and not required:
        return lambda give: use_estimator(give, value)
    if module is L and required == ["A", "b"]:
        return lambda give: use_row_loss(give, value)
    if module in (P, S) and not _takes_arrays(value):
        for case in CATALOGUE:
            if type(case.term) is value:
                return lambda give, case=case: use_term(give, case.term, case.shape)
    return None


def entry_points():
    """Return each public name with its case, or with None if it still needs one."""
    found = {}
    modules = [getattr(pk, key) for key in pk.__all__ if inspect.ismodule(getattr(pk, key))]
    for module in [pk, *modules]:
        for key in module.__all__:
            name = f"{'pk' if module is pk else module.__name__.split('.')[-1]}.{key}"
            if name not in TAKE_NO_ARRAYS and not inspect.ismodule(value := getattr(module, key)):
                found[name] = WRITTEN.get(name) or _automatic(module, value)
    return found
