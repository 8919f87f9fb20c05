"""Runs a command, and turns whatever happens into short lines and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import click

from proxkit.cli._commands import proxkit
from proxkit.cli._messages import Refusal, collected_notes, printable

_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 130, 141


def run(arguments: Sequence[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Notes wait for the end, so that a failure is one line.
        with collected_notes() as notes, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            status = _invoke(list(arguments) or ["--help"])
            sys.stdout.flush()
    except click.ClickException as error:
        return _fail(" ".join(error.format_message().split()), error.exit_code)
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    except BrokenPipeError:
        # Python flushes again at exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except MemoryError:
        return _fail("out of memory; for data of this size, see docs/dask.md")
    except (Refusal, ImportError, OSError) as error:
        return _fail(str(error))
    except Exception as error:
        return _fail(f"{type(error).__name__}: {error}")
    for message in dict.fromkeys([*notes, *(str(warning.message) for warning in caught)]):
        _say("note", message)
    return status


def _invoke(arguments: list[str]) -> int:
    try:
        with proxkit.make_context("proxkit", arguments) as context:
            return int(proxkit.invoke(context))
    except click.exceptions.Exit as finished:
        return finished.exit_code


def _fail(message: str, status: int = _FAILED) -> int:
    _say("error", message)
    return status


def _say(kind: str, message: str) -> None:
    print(f"proxkit: {kind}: {printable(message)}", file=sys.stderr)
