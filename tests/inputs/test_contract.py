"""Every public entry point gives one answer whatever form its arrays take, and leaves them be."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from tests.inputs import forms
from tests.inputs.entry_points import entry_points
from tests.inputs.forms import Giver, Hider, SparseGiver

CASES = entry_points()
GIVERS = {
    "read-only": lambda: Giver(forms.read_only),
    "strided": lambda: Giver(forms.strided),
    "integer": lambda: Giver(forms.integer),
    "nothing masked": lambda: Giver(forms.with_empty_mask),
    "unsorted CSR": lambda: SparseGiver(sp.csr_array, np.copy),
    "unsorted CSC": lambda: SparseGiver(sp.csc_array, np.copy),
    "unsorted integer CSC": lambda: SparseGiver(sp.csc_array, forms.integer),
}
each_entry_point = pytest.mark.parametrize("name", [name for name in CASES if CASES[name]])


def flattened(results):
    if callable(results):
        return flattened(results())
    if isinstance(results, list | tuple):
        return np.concatenate([flattened(result) for result in results])
    assert not np.ma.isMaskedArray(results)
    return np.ravel(results)


def answer(name, give):
    results = CASES[name](give)
    give.meddle()
    results = flattened(results)
    give.assert_unchanged()
    return results


def assert_same(found, expected, form):
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6, err_msg=form)


@cache
def plain(name):
    give = Giver()
    return answer(name, give), give


def test_every_entry_point_has_a_case():
    missing = [name for name, case in CASES.items() if case is None]
    assert not missing, f"give these a line in tests/inputs/entry_points.py: {missing}"


@each_entry_point
def test_the_form_of_an_array_changes_nothing(name):
    expected, first = plain(name)
    for form, giver in GIVERS.items():
        if "unsorted" not in form or any(given.ndim == 2 for given, _ in first.given):
            assert_same(answer(name, giver()), expected, form)


@each_entry_point
def test_a_masked_entry_is_refused_or_counts_as_missing(name):
    for place in range(len(plain(name)[1].given)):
        give = Hider(place)
        try:
            found = answer(name, give)
        except ValueError as error:
            found = error
        if give.is_table:
            assert_same(found, answer(name, Hider(place, as_nan=True)), f"array {place}")
        else:
            assert isinstance(found, ValueError), f"the mask of array {place} was dropped"
            assert "masked entries" in str(found)
