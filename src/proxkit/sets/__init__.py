"""Constraints: sets with projections and linear oracles."""

__all__: list[str] = []
