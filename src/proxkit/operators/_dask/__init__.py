"""Matrices held by Dask. This module imports no Dask; the others in the package do."""

from typing import Any


def is_dask(value: Any) -> bool:
    """Say whether `value` is a Dask collection, or wraps one as xarray does."""
    if not hasattr(type(value), "__dask_graph__"):
        return False
    return type(value).__module__.startswith("dask") or value.__dask_graph__() is not None
