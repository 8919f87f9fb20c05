"""Estimators that a release pickled still load, predict the same, and hold working terms."""

import lzma
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import proxkit as pk
from tests.pickles.record import outputs

STORED = {
    f"{path.name.split('.')[0]}-{name}": record
    for path in sorted(Path(__file__).parent.glob("*.pkl.xz"))
    for name, record in pickle.loads(lzma.decompress(path.read_bytes())).items()
}


def test_the_first_release_is_among_the_records():
    assert {"ae1e56e-LassoCV", "ae1e56e-DictionaryLearning", "ae1e56e-L1+TV1D"} <= set(STORED)


@pytest.mark.parametrize("name", STORED)
def test_a_pickle_gives_what_it_gave_in_its_release(name):
    pickled, rows, expected = STORED[name]
    model = pickle.loads(pickled)
    found = outputs(model, rows)
    for method, value in expected.items():
        if np.asarray(value).dtype.kind == "U":
            np.testing.assert_array_equal(found[method], value)
        else:
            # A prox may be iterative, and then agrees only to its tolerance.
            atol = 1e-5 if method == "prox" else 1e-10
            np.testing.assert_allclose(found[method], value, rtol=1e-9, atol=atol, err_msg=method)
    # A parameter that was added since must have a value too.
    assert type(clone(model)) is type(model)


def test_a_certificate_with_the_single_scale_of_old_releases_is_usable():
    old = object.__new__(pk.Certificate)
    vars(old).update(fun=2.0, gap=0.5, residual=0.25, _scale=3.0)
    loaded = pickle.loads(pickle.dumps(old))
    assert replace(loaded, fun=1.0) == pk.Certificate(1.0, 0.5, 0.25)
