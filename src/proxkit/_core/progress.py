"""A progress bar that costs nothing when it is off."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Bar:
    """A tqdm bar, or nothing."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def advance(self, steps: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def note(self, **figures: float | None) -> None:
        if self._bar is not None:
            shown = {name: f"{value:.3g}" for name, value in figures.items() if value is not None}
            self._bar.set_postfix(shown, refresh=False)


@contextmanager
def progress_bar(enabled: bool, label: str, total: int | None = None) -> Iterator[Bar]:
    """Show a bar on standard error while the block runs, if `enabled`."""
    if not enabled:
        yield Bar()
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total) as bar:
        yield Bar(bar)
