"""A progress bar that costs nothing when it is off."""

from typing import Any, Self


class Bar:
    """A tqdm bar, or nothing. It is closed at the end of its `with` block."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def note(self, **figures: float | None) -> None:
        if self._bar is not None:
            shown = {name: f"{value:.3g}" for name, value in figures.items() if value is not None}
            self._bar.set_postfix(shown, refresh=False)


def progress_bar(enabled: bool, label: str, total: int | None = None) -> Bar:
    """Return a bar on standard error, if `enabled`."""
    if not enabled:
        return Bar()
    from tqdm import tqdm

    return Bar(tqdm(desc=label, total=total))
