"""Proximal optimisation: minimise f(x) + g(x), fast and with a certificate."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from proxkit import estimators, losses, operators, penalties, plot, sets, solvers
    from proxkit._core.loss import Loss
    from proxkit._core.penalty import Penalty, Set
    from proxkit._core.result import ConvergenceWarning, Result, Status
    from proxkit.certificates.certificate import Certificate
    from proxkit.factorization import Factorization, factorize
    from proxkit.operators._low_rank import LowRankMatrix
    from proxkit.solve.debias import debias
    from proxkit.solve.feasibility import feasible_point
    from proxkit.solve.inspection import certify, gradient_mapping, lambda_max
    from proxkit.solve.level import basis_pursuit, minimize_penalty
    from proxkit.solve.minimize import minimize
    from proxkit.solve.path import Path, path

__version__ = "0.1.0"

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
    "Certificate": "certificates.certificate",
    "ConvergenceWarning": "_core.result",
    "Factorization": "factorization",
    "Loss": "_core.loss",
    "LowRankMatrix": "operators._low_rank",
    "Path": "solve.path",
    "Penalty": "_core.penalty",
    "Result": "_core.result",
    "Set": "_core.penalty",
    "Status": "_core.result",
    "basis_pursuit": "solve.level",
    "certify": "solve.inspection",
    "debias": "solve.debias",
    "factorize": "factorization",
    "feasible_point": "solve.feasibility",
    "gradient_mapping": "solve.inspection",
    "lambda_max": "solve.inspection",
    "minimize": "solve.minimize",
    "minimize_penalty": "solve.level",
    "path": "solve.path",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'proxkit' has no attribute {name!r}")
    module = importlib.import_module(f"proxkit.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
