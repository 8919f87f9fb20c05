"""How every estimator holds its parameters."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.base import BaseEstimator

from proxkit._core.checks import check_choice, check_flag


class Estimator(BaseEstimator):
    """A subclass's `__init__` only calls `_remember`."""

    def _remember(self, arguments: dict[str, Any]) -> None:
        """Store the `locals()` of `__init__` unchecked and unchanged, as cloning requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. Parameters that its release did not have take their defaults."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    @contextmanager
    def _undoing_failure(self) -> Iterator[None]:
        """Keep the earlier fit whole if a new one raises."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            for name in vars(self).keys() - before.keys():
                delattr(self, name)
            self._remember(before)
            raise

    def _forget(self, attribute: str) -> None:
        if attribute in vars(self):
            delattr(self, attribute)

    def _flag(self, name: str) -> bool:
        """Read a boolean parameter; one that the estimator does not have is off."""
        return check_flag(getattr(self, name, False), name)

    def _choice(self, name: str, *options: str | None) -> Any:
        return check_choice(getattr(self, name), name, *options)

    def _shows_progress(self) -> bool:
        return self._flag("progress") or bool(getattr(self, "verbose", False))
