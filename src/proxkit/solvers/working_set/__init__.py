"""Proximal Newton steps on a small, growing set of coordinates; `_driver.py` has the outline."""

from proxkit.solvers.working_set._solver import WorkingSet

__all__ = ["WorkingSet"]
