"""Usage: python -m benchmarks [SUITE [NAME ...]]. Without arguments every suite runs."""

import importlib
import pkgutil
import sys

from benchmarks import suites

if __name__ == "__main__":
    known = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    if sys.argv[1:] and sys.argv[1] not in known:
        sys.exit(f"{__doc__}\nSuites: {', '.join(known)}")
    for suite in sys.argv[1:2] or known:
        print(f"\n## {suite}", flush=True)
        importlib.import_module(f"benchmarks.suites.{suite}").main(sys.argv[2:])
