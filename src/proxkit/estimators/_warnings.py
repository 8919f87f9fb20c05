"""Non-convergence, reported so that proxkit's and scikit-learn's filters both catch it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import sklearn.exceptions

from proxkit._core import result


class ConvergenceWarning(result.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A fit ended before its certificate passed."""


@contextmanager
def reported_failures() -> Iterator[None]:
    """Turn the failures of the solves inside the block into one warning."""
    with result.held_failures() as failures:
        yield
    report(failures)


def report(failures: Sequence[str]) -> None:
    """Warn once about the messages of failed solves, if there are any."""
    if failures:
        count = f"{len(failures)} solves failed. The first: " * (len(failures) > 1)
        result.warn(count + failures[0], ConvergenceWarning)
