"""Codes for a fixed dictionary, and dictionaries learned from a stream of batches."""

from dataclasses import dataclass

import numpy as np

from proxkit._core.arrays import Array, as_double
from proxkit._core.blas_threads import single_threaded_blas
from proxkit._core.penalty import Penalty
from proxkit._core.result import warn
from proxkit.factorization._data import Data
from proxkit.factorization._factor_loss import FactorLoss
from proxkit.factorization._factor_penalty import recognise
from proxkit.factorization._half_steps import half_step
from proxkit.factorization._products import contract
from proxkit.factorization._replacement import new_directions
from proxkit.factorization._row_solvers import EXACT, solve_rows

# After t batches of one size, batch s weighs about (s/t) to this power: old codes are stale.
_FORGETTING = 4

# An atom is unused once its share of the codes' energy is this far below the average atom's.
_UNUSED = 1e-6


def encode(data: Data, dictionary: Array, g: Penalty) -> Array:
    """Return argmin_L ½‖B − L·dictionary‖² + g(L) for an elastic net g.

    Each row is solved by itself from zero to rounding error, so it does not depend on the others.
    """
    with single_threaded_blas():
        return _codes(FactorLoss.of(data, np.ascontiguousarray(as_double(dictionary))), g).T


def _codes(q: FactorLoss, g: Penalty) -> Array:
    x: Array = np.zeros(q.cross.shape)
    form = recognise(g, x.T.shape, component_axis=1)
    assert form is not None
    if unsolved := solve_rows(q, x, form.l1, form.l2, form.positive, EXACT):
        warn(
            f"Not converged: the codes of {unsolved} of {x.shape[1]} rows are inexact, as "
            "components are nearly dependent. Raise the penalty or use fewer components."
        )
    return x


@dataclass(frozen=True, eq=False)
class OnlineDictionary:
    """A dictionary with the sums LᵀL and LᵀB of the batches so far, which stand in for them."""

    dictionary: Array
    gram: Array
    cross: Array
    rows: int = 0

    @classmethod
    def new(
        cls, data: Data, rank: int, atoms: Array | None, rng: np.random.Generator
    ) -> "OnlineDictionary":
        """Begin with the given atoms, or with rows of the first batch and random directions."""
        if atoms is None:
            atoms = rng.standard_normal((rank, data.shape[1]))
            rows = data.values[rng.permutation(np.flatnonzero(data.row_energies))[:rank]]
            atoms[: rows.shape[0]] = rows if data.dense else rows.toarray()
            atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
        return cls(atoms, np.zeros((rank, rank)), np.zeros(atoms.shape))

    @classmethod
    def of(cls, data: Data, codes: Array, dictionary: Array) -> "OnlineDictionary":
        """Continue from a finished factorisation."""
        x = np.ascontiguousarray(as_double(codes).T)
        with single_threaded_blas():
            return cls(dictionary.astype(float), x @ x.T, contract(x, data.T.values), len(codes))

    def updated(self, data: Data, on_codes: Penalty, on_dictionary: Penalty) -> "OnlineDictionary":
        """Code one more batch, and move the dictionary to the best one for all codes so far."""
        block = half_step(on_dictionary, "right", self.dictionary.shape, data)
        assert block.form is not None
        rows = self.rows + data.shape[0]
        kept = (self.rows / rows) ** _FORGETTING
        with single_threaded_blas():
            atoms = block.nearest(np.ascontiguousarray(self.dictionary))
            for_codes = FactorLoss.of(data, atoms)
            x = _codes(for_codes, on_codes)
            gram = kept * self.gram + x @ x.T
            cross = kept * self.cross + contract(x, data.T.values)
            usage = gram.diagonal()
            unused = np.flatnonzero(usage <= _UNUSED * usage.mean())
            fresh = new_directions(data, for_codes, x, atoms, len(unused), block.positive)
            size = block.form.radius / np.sqrt(len(atoms) if block.form.whole else 1)
            new = block.improve(FactorLoss(gram, cross), atoms.copy())
            # An atom that this batch has no direction for waits for a later one.
            new[unused] = atoms[unused]
            new[unused[: len(fresh)]] = size * fresh
            gram[unused] = gram[:, unused] = cross[unused] = 0
            return OnlineDictionary(block.nearest(new), gram, cross, rows)
