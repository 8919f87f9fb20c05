"""Losses ℓ(Ax + c) whose rows stay in the blocks of a Dask array."""
