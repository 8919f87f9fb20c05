"""Proximal Newton steps on a small, growing set of coordinates."""

from proxkit.solvers.working_set._solver import WorkingSet

__all__ = ["WorkingSet"]
