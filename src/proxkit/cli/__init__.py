"""The `proxkit` command: tables in, models and tables out."""

import gc
import importlib.util
import sys
from collections.abc import Sequence

__all__ = ["main"]

_EXTRA_MODULES = ("click", "pyarrow", "openpyxl", "charset_normalizer")
_OBJECTS_PER_COLLECTION = 200_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, or those of the process, and return its exit status."""
    # Finding a module does not import it, which keeps --help quick.
    if absent := [name for name in _EXTRA_MODULES if importlib.util.find_spec(name) is None]:
        print(
            f"proxkit: error: the command needs the 'cli' extra ({absent[0]} is missing). "
            'In a checkout of proxkit, run: pip install ".[cli]"',
            file=sys.stderr,
        )
        return 1
    from proxkit.cli._run import run

    if arguments is not None:
        return run(arguments)
    # The process is the command's own. Searching the libraries' objects for cycles, while they
    # load and again at exit, would take a fifth of a short run.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    status = run(sys.argv[1:])
    gc.freeze()
    return status
