"""Matrix factorisation with a penalty or set on each factor."""

from proxkit.factorization._factorize import Factorization, factorize

__all__ = ["Factorization", "factorize"]
