"""Non-convergence, reported so that proxkit's and scikit-learn's filters both catch it."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import sklearn.exceptions

from proxkit._core import result


class ConvergenceWarning(result.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A fit ended before its certificate passed."""


@contextmanager
def held_failures() -> Iterator[list[str]]:
    """Collect the messages of failed solves instead of warning."""
    failures: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", result.ConvergenceWarning)
        yield failures
    for warning in caught:
        if issubclass(warning.category, result.ConvergenceWarning):
            failures.append(str(warning.message))
        else:
            result.warn(str(warning.message), warning.category)


@contextmanager
def reported_failures() -> Iterator[None]:
    """Turn the failures of the solves inside the block into one warning."""
    with held_failures() as failures:
        yield
    report(failures)


def report(failures: Sequence[str]) -> None:
    """Warn once about some failures. Workers return theirs, since their warnings would be lost."""
    if failures:
        count = f"{len(failures)} solves failed. The first: " * (len(failures) > 1)
        result.warn(count + failures[0], ConvergenceWarning)
