"""Non-convergence, reported so that proxkit's and scikit-learn's filters both catch it."""

from typing import Any

import sklearn.exceptions

from proxkit._core import result


class ConvergenceWarning(result.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A fit ended before its certificate passed."""


class reported_failures:
    """Turns the failures of the solves inside a `with` block into one warning.

    It is a class since a generator would put a frame of contextlib where the user's line belongs.
    """

    def __enter__(self) -> None:
        self._holding = result.held_failures()
        self._failures = self._holding.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._holding.__exit__(None, None, None)
        if error[0] is None and (failures := self._failures):
            count = f"{len(failures)} solves failed. The first: " * (len(failures) > 1)
            result.warn(count + failures[0], ConvergenceWarning)
