"""Proximal optimisation: minimise f(x) + g(x), fast and with a certificate.

Build f from `losses` and g from `penalties` or `sets`, and pass both to `minimize`, or to `path`
for many multiples of g. `estimators` offers the common models with scikit-learn's interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from proxkit._core.renamed import resolve_old_modules

if TYPE_CHECKING:
    from proxkit import estimators, losses, operators, penalties, plot, sets, solvers
    from proxkit._core.loss import Loss
    from proxkit._core.penalty import Penalty, Set
    from proxkit._core.result import ConvergenceWarning, Result, Status
    from proxkit.certificates._certificate import Certificate
    from proxkit.factorization import Factorization, factorize
    from proxkit.operators._low_rank import LowRankMatrix
    from proxkit.solve._debias import debias
    from proxkit.solve._feasibility import feasible_point
    from proxkit.solve._inspection import certify, gradient_mapping, lambda_max
    from proxkit.solve._minimize import minimize
    from proxkit.solve._morozov import basis_pursuit, minimize_penalty
    from proxkit.solve._path import Path, path

__version__ = "0.1.0"

resolve_old_modules()

__all__ = [
    "Certificate",
    "ConvergenceWarning",
    "Factorization",
    "Loss",
    "LowRankMatrix",
    "Path",
    "Penalty",
    "Result",
    "Set",
    "Status",
    "basis_pursuit",
    "certify",
    "debias",
    "estimators",
    "factorize",
    "feasible_point",
    "gradient_mapping",
    "lambda_max",
    "losses",
    "minimize",
    "minimize_penalty",
    "operators",
    "path",
    "penalties",
    "plot",
    "sets",
    "solvers",
]

# Everything loads on first use, so that the command starts at once and extras stay optional.
_HOMES = {
    "Certificate": "certificates._certificate",
    "ConvergenceWarning": "_core.result",
    "Factorization": "factorization",
    "Loss": "_core.loss",
    "LowRankMatrix": "operators._low_rank",
    "Path": "solve._path",
    "Penalty": "_core.penalty",
    "Result": "_core.result",
    "Set": "_core.penalty",
    "Status": "_core.result",
    "basis_pursuit": "solve._morozov",
    "certify": "solve._inspection",
    "debias": "solve._debias",
    "factorize": "factorization",
    "feasible_point": "solve._feasibility",
    "gradient_mapping": "solve._inspection",
    "lambda_max": "solve._inspection",
    "minimize": "solve._minimize",
    "minimize_penalty": "solve._morozov",
    "path": "solve._path",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'proxkit' has no attribute {name!r}")
    module = importlib.import_module(f"proxkit.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
