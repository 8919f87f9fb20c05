"""Loading the estimators, and running one while listening for its warnings."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from proxkit._core.result import ConvergenceWarning
from proxkit.cli._messages import Refusal, note
from proxkit.cli._options import LONG_RUN_BYTES

# After each of its calls into Arrow, the reader waits this long for the importing thread's GIL.
_SWITCH_SECONDS = 1e-4

# The estimators' own words name positions in X and their own arguments.
_SEPARATED = (
    "the columns separate the classes, so without a penalty the size of their coefficients means "
    "nothing; give a positive --alpha"
)


@contextmanager
def loading_estimators(path: Path) -> Iterator[None]:
    """Import the estimators on another core, if the block reads a file that takes as long."""
    if not path.is_file() or path.stat().st_size <= LONG_RUN_BYTES:
        yield
        return
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        with ThreadPoolExecutor(1) as pool:
            loading = pool.submit(importlib.import_module, "proxkit.estimators")
            yield
            loading.result()
    finally:
        sys.setswitchinterval(usual)


def fit_estimator(estimator: Any, *data: Any, stage: str, **by_row: Any) -> bool:
    """Fit, and return whether every certificate passed. `stage` names the fit in messages.

    Other warnings speak of positions in X, so the callers word their own.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimator.fit(*data, **by_row)
        except ValueError as error:
            raise Refusal(f"{stage} failed: {error}") from None
    failures = [each.message for each in caught if issubclass(each.category, ConvergenceWarning)]
    for failure in failures:
        cause = _SEPARATED if "classes are separated" in str(failure) else failure
        note(f"{stage} did not converge: {cause}")
    return not failures
