"""Warnings and errors, as an estimator's caller should meet them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sklearn.exceptions

from proxkit._core import result

SEPARATED = "The classes are separated"
SEPARATION_ADVICE = (
    "There is no finite optimum, and the size of their coefficients means nothing. Penalise them "
    "with a positive alpha, positive penalty_weights or a ridge term, turn debias off, or drop "
    "them."
)

_WORDS = {"A": "X", "S": "X", "b": "y", "weights": "sample_weight"}
_ARGUMENT = re.compile(r"\b(A|S|b|weights)(?=\[|'s | (must|has|needs|is|are)\b)")


class ConvergenceWarning(result.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A fit ended before its certificate passed. Either library's filter catches it."""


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
            # Separation explains any other failure, and its last report says the most.
            causes = (failure for failure in failures[::-1] if failure.startswith(SEPARATED))
            result.warn(next(causes, count + failures[0]), ConvergenceWarning)


@contextmanager
def in_callers_words() -> Iterator[None]:
    """Rename a loss's arguments, in an error that building it raises, to those of `fit`."""
    try:
        yield
    except ValueError as error:
        if type(error) is ValueError:
            error.args = (_ARGUMENT.sub(lambda found: _WORDS[found[0]], str(error)),)
        raise
