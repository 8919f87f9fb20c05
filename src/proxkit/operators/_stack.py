"""Several maps of one x."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from proxkit._core.arrays import Array, Entries
from proxkit._core.linear_map import entries_of, product
from proxkit._core.operator import Operator, Parallel
from proxkit.operators._convert import wrap


class Stack(Parallel):
    """The map x ↦ (A₀x, A₁x, …), along a new first axis. Its adjoint is y ↦ Σ Aᵢᴴyᵢ.

    Parameters
    ----------
    operators : list of operators
        Anything that `aslinear` takes. All have the same input shape, and the same output shape.
    """

    def __init__(self, operators: Iterable[Any]) -> None:
        if isinstance(operators, Operator) or not np.iterable(operators):
            raise ValueError(f"operators must be a list of operators, but is {operators!r}")
        parts = [wrap(A, f"operators[{number}]") for number, A in enumerate(operators)]
        if not parts:
            raise ValueError("operators is empty")
        super().__init__(parts, (len(parts), *parts[0].output_shape), "stack")

    def __repr__(self) -> str:
        if len(self._parts) > 3:
            return f"Stack(<{len(self._parts)} operators>)"
        return f"Stack({self._parts!r})"

    def _forward(self, x: Array) -> Array:
        x = x.real if self._real_domain else x
        return np.stack([product(A, x) for A in self._parts])

    def _backward(self, y: Array) -> Array:
        return self._summed_adjoints(y)

    _apply, _apply_adjoint = _forward, _backward

    def _known_norm(self) -> float | None:
        grams = [A._column_gram for A in self._parts]
        return None if None in grams else math.sqrt(sum(filter(None, grams)))

    def _entries(self) -> Entries | None:
        matrices = [entries_of(A) for A in self._parts]
        if any(matrix is None for matrix in matrices):
            return None
        return scipy.sparse.vstack([scipy.sparse.csr_array(matrix) for matrix in matrices], "csr")
