"""NMF, dictionary learning and sparse PCA against scikit-learn and SPAMS.

proxkit runs at its defaults unless a row says otherwise. Every objective is computed here, from the
learned components alone.
A peer marked "matched" has about the fewest iterations that end within 0.5% of proxkit's objective.
"""

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from sklearn import decomposition
from sklearn.datasets import load_digits

import proxkit as pk
from benchmarks.data import MissingData, data_file
from benchmarks.harness import best_time, isolated, print_table
from proxkit import estimators
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._hals import sweep_components
from proxkit.factorization._row_solvers import solve_rows

Array = NDArray[Any]
Entrant = tuple[str, dict[str, Any]]

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "nmf-jasper": ("NMF", {"n_components": 10}),
    "dictionary-digits": ("DictionaryLearning", {"n_components": 100, "alpha": 0.2}),
    "spca-digits": ("SparsePCA", {"n_components": 20, "alpha": 1.0}),
    "nmf-reuters": ("NMF", {"n_components": 20}),
}

PEERS: dict[str, dict[str, Entrant]] = {
    "nmf-jasper": {
        # From its default start, scikit-learn stops after two iterations, far from a minimum.
        "scikit-learn, defaults": ("NMF", {}),
        "scikit-learn, NNDSVD, 200 iterations": ("NMF", {"init": "nndsvd"}),
        "proxkit, tol=0.05, as good as those 200": ("proxkit", {"tol": 0.05}),
        "scikit-learn, NNDSVD, 1,000 iterations": (
            "NMF",
            {"init": "nndsvd", "tol": 0, "max_iter": 1000},
        ),
    },
    "dictionary-digits": {
        "scikit-learn, 30 iterations": (
            "DictionaryLearning",
            {"fit_algorithm": "cd", "max_iter": 30},
        ),
        "scikit-learn, matched": ("DictionaryLearning", {"fit_algorithm": "cd", "max_iter": 45}),
        "SPAMS, as good as those 30": ("spams", {"iter": 75}),
        "SPAMS, matched": ("spams", {"iter": 160}),
    },
    "spca-digits": {
        "scikit-learn, coordinate descent": ("SparsePCA", {"method": "cd"}),
        "scikit-learn, matched": ("SparsePCA", {"method": "cd", "max_iter": 135}),
    },
    "nmf-reuters": {"scikit-learn, NNDSVD": ("NMF", {"init": "nndsvd"})},
}


def load(name: str) -> Any:
    if name == "nmf-jasper":
        return np.load(data_file("jasper_ridge.npz"))["X"].astype(float)
    if name == "nmf-reuters":
        return scipy.sparse.load_npz(data_file("reuters.X.npz")).astype(float)
    digits = load_digits().data / 16
    return digits - digits.mean(axis=0)


def fitter(name: str, X: Any, entrant: Entrant | None) -> Callable[[], Array]:
    """Return a call that learns the components; no entrant means proxkit at its defaults."""
    kind, shared = MODELS[name]
    if entrant is None or entrant[0] == "proxkit":
        model = getattr(estimators, kind)(
            random_state=0, **shared, **(entrant[1] if entrant else {})
        )
    elif entrant[0] == "spams":
        import spams

        settings = {"K": shared["n_components"], "lambda1": shared["alpha"], **entrant[1]}
        return lambda: spams.trainDL(np.asfortranarray(X.T), verbose=False, **settings).T
    else:
        model = getattr(decomposition, entrant[0])(random_state=0, **shared, **entrant[1])
    return lambda: model.fit(X).components_


def objective(name: str, X: Any, components: Array) -> float:
    """Return the objective at the best other factor for these components."""
    kind, shared = MODELS[name]
    components = components[components.any(axis=1)]
    gram, cross = components @ components.T, np.asarray(X @ components.T)
    if kind == "NMF":
        root = np.linalg.cholesky(gram)
        codes = np.array(
            [scipy.optimize.nnls(root.T, t)[0] for t in np.linalg.solve(root, cross.T).T]
        )
        penalty = 0.0
    elif kind == "DictionaryLearning":
        codes = decomposition.sparse_encode(X, components, alpha=shared["alpha"])
        penalty = shared["alpha"] * np.abs(codes).sum()
    else:
        # With the loadings' scales moved into the scores, this is a group lasso.
        codes, weights = np.zeros(cross.shape), shared["alpha"] * np.abs(components).sum(axis=1)
        for j in list(range(len(gram))) * 100:
            pull = codes[:, j] + (cross[:, j] - codes @ gram[j]) / gram[j, j]
            codes[:, j] = pull * max(0, 1 - weights[j] / gram[j, j] / np.linalg.norm(pull))
        penalty = weights @ np.linalg.norm(codes, axis=0)
    energy = np.sum((X.data if scipy.sparse.issparse(X) else X) ** 2)
    return float(energy / 2 + np.sum(codes * (codes @ gram / 2 - cross)) + penalty)


def measure(name: str, entrant: Entrant | None) -> tuple[float, float]:
    """Return the seconds and the objective."""
    warnings.simplefilter("ignore" if entrant else "error")
    X = load(name)
    seconds, components = best_time(fitter(name, X, entrant))
    warnings.simplefilter("ignore")
    return seconds, objective(name, X, components)


def peak_memory(name: str) -> str:
    X = load(name)
    fit = fitter(name, X, None)
    fit()
    tracemalloc.start()
    fit()
    peak, dense = tracemalloc.get_traced_memory()[1], 8 * X.shape[0] * X.shape[1]
    return (
        f"{name}: the fit's peak memory is {peak / 1e6:.0f} MB; dense X takes {dense / 1e6:.0f} MB"
    )


def kernel_rows() -> Iterator[list[Any]]:
    """Time the coordinate methods that are written for many small problems at once.

    They stand beside the general solver's only for as long as they are quicker than it.
    """
    X, rng = load("dictionary-digits"), np.random.default_rng(0)
    atoms = X[rng.permutation(len(X))[:100]]
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    coder = estimators.SparseCoder(atoms, transform_alpha=0.2)
    design, g = pk.operators.aslinear(atoms.T), pk.penalties.L1(0.2)
    own = best_time(lambda: coder.transform(X))[0]
    general = best_time(lambda: [pk.minimize(pk.losses.LeastSquares(design, x), g) for x in X])[0]
    yield ["exact codes", "minimize, row by row", 1e3 * own, 1e3 * general, general / own]

    y, weights = rng.random((10, X.shape[1])), np.zeros((10, 1))
    q, start = FactorLoss(y @ y.T, y @ np.abs(X.T)), rng.random((10, len(X)))
    options = (weights[:, 0], weights[:, 0], True, np.inf, 5)
    own = best_time(lambda: sweep_components(q.gram, q.cross, start.copy(), *options))[0]
    by_row = best_time(lambda: solve_rows(q, start.copy(), weights, weights, True, 5))[0]
    yield [
        "HALS on a dense factor",
        "the same sweeps by row",
        1e3 * own,
        1e3 * by_row,
        by_row / own,
    ]


def rows(name: str) -> Iterator[list[Any]]:
    seconds, value = isolated(measure, name, None)
    yield [name, "proxkit", seconds, f"{value:.6g}", "", ""]
    for label, entrant in PEERS[name].items():
        if (found := isolated(measure, name, entrant)) is None:
            yield [name, label, "timed out", "", "", ""]
        else:
            excess = f"{found[1] / value - 1:+.2%}"
            yield [name, label, found[0], f"{found[1]:.6g}", excess, found[0] / seconds]


def main(names: list[str]) -> None:
    if names in ([], ["kernels"]):
        print_table(["kernel", "against", "ms", "its ms", "ratio"], kernel_rows())
        if names:
            return
    if unknown := set(names) - set(MODELS):
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Workloads: {', '.join(MODELS)}")
    present = []
    for name in names or MODELS:
        try:
            load(name)
            present.append(name)
        except MissingData as missing:
            print(f"Left out {name}: {missing}")
    header = ["workload", "entrant", "seconds", "objective", "above proxkit's", "time ratio"]
    print_table(header, (row for name in present for row in rows(name)))
    if "nmf-reuters" in present:
        print(f"\n{isolated(peak_memory, 'nmf-reuters')}")
