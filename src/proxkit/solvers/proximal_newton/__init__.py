"""Proximal Newton: a second-order method for any convex g that has a prox."""

from proxkit.solvers.proximal_newton._solver import ProximalNewton

__all__ = ["ProximalNewton"]
