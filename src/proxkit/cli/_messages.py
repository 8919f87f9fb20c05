"""What the command says: refusals, notes, and their wording."""

import difflib
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_LONGEST_QUOTE, _MOST_LISTED = 60, 8

_NEEDS_NO_QUOTES = re.compile(r"[\w.,+/-]+")
_SPECIAL_IN_DOUBLE_QUOTES = re.compile(r'["$`\\!]')


class Refusal(Exception):
    """The input cannot be used. The message names the cause and what settles it."""


_notes: ContextVar[list[str]] = ContextVar("notes")


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def note(message: str) -> None:
    """Record something that was assumed or left out, and that the user should know."""
    _notes.get().append(message)


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def printable(text: str) -> str:
    """Spell out control characters, which would break a line or steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def flag(name: str, value: str) -> str:
    """Return a flag as it is typed. Double quotes are preferred, since Windows knows no others."""
    if _NEEDS_NO_QUOTES.fullmatch(value):
        return f"{name} {value}"
    if _SPECIAL_IN_DOUBLE_QUOTES.search(value):
        return f"{name} {shlex.quote(value)}"
    return f'{name} "{value}"'


def joined(parts: Sequence[str], most: int = _MOST_LISTED) -> str:
    shown = ", ".join(parts[:most])
    return shown if len(parts) <= most else f"{shown} and {len(parts) - most:,} more"


def listed(items: Sequence[str | int], most: int = _MOST_LISTED) -> str:
    return joined([quoted(item) if isinstance(item, str) else str(item) for item in items], most)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def folded(name: str) -> str:
    """Return the form in which names are compared: without case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def suggestion(name: str, choices: Iterable[str], plural: str) -> str:
    """Return the end of a message about an unknown name: the nearest choice, or all of them."""
    by_key = {folded(choice): choice for choice in choices}
    if close := difflib.get_close_matches(folded(name), by_key, 1):
        return f"did you mean {quoted(by_key[close[0]])}?"
    return f"the {plural} are {listed(list(by_key.values()))}."
