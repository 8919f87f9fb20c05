"""Duality gaps and residuals: the proof that comes with an answer."""
