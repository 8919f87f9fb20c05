"""What the command says: refusals, notes, and their wording."""

import difflib
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

_LONGEST_QUOTE, _MOST_LISTED = 60, 8


class Refusal(Exception):
    """The input cannot be used. The message names the cause and what settles it."""


class Note(UserWarning):
    """Something that was assumed or left out, and that the user should know."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=2)


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def printable(text: str) -> str:
    """Spell out control characters, which would break a line or steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def listed(items: Sequence[str | int]) -> str:
    shown = (quoted(item) if isinstance(item, str) else str(item) for item in items[:_MOST_LISTED])
    rest = len(items) - _MOST_LISTED
    return ", ".join(shown) + f" and {rest:,} more" * (rest > 0)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def folded(name: str) -> str:
    """Return the form in which names are compared: without case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def suggestion(name: str, choices: Iterable[str], plural: str) -> str:
    """Return the end of a message about an unknown name: the nearest choice, or all of them."""
    by_key = {folded(choice): choice for choice in choices}
    if close := difflib.get_close_matches(folded(name), by_key, 1):
        return f"did you mean {quoted(by_key[close[0]])}?"
    return f"the {plural} are {listed(list(by_key.values()))}."
