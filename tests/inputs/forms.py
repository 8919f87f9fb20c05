"""The forms in which one array may reach the library."""

import numpy as np
import scipy.sparse as sp


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def strided(array):
    """Return a view that steps backwards over every other entry."""
    every_other = (slice(None, None, -2),) * array.ndim
    view = np.full([2 * size for size in array.shape], 77, array.dtype)[every_other]
    view[...] = array
    return view


def integer(array):
    is_whole = array.dtype.kind == "f" and np.isfinite(array).all() and not (array % 1).any()
    return array.astype(np.int32) if is_whole else array.copy()


def with_empty_mask(array):
    return np.ma.masked_array(array.copy(), np.zeros(array.shape, bool))


def unsorted(array, kind, repeats):
    """Return a sparse matrix whose indices fall, and whose entries may come in two parts."""
    lines = array if kind is sp.csr_array else array.T
    data, indices, starts = [], [], [0]
    for line in lines:
        at = np.flatnonzero(line)[::-1]
        data += [*(line[at] - 1), *np.ones_like(at)] if repeats else [*line[at]]
        indices += [*at] * (1 + repeats)
        starts.append(len(data))
    return kind((np.array(data, array.dtype), indices, starts), array.shape)


def buffers(given):
    if sp.issparse(given):
        return [given.data, given.indices, given.indptr]
    return [np.ma.getdata(given)]


class Giver:
    """Hands a case its arrays in one form, and remembers them."""

    def __init__(self, form=np.copy):
        self.form, self.given = form, []

    def __call__(self, array):
        """Give an argument that must be dense."""
        return self.keep(self.form(np.asarray(array)))

    def matrix(self, array):
        """Give an argument that may be sparse, with zeros where nothing is stored."""
        return self(array)

    def table(self, array):
        """Give a matrix without zeros, in which NaN would mark a missing entry."""
        return self(array)

    def keep(self, given):
        self.given.append((given, [buffer.copy() for buffer in buffers(given)]))
        return given

    def assert_unchanged(self):
        for given, copies in self.given:
            for buffer, copy in zip(buffers(given), copies, strict=True):
                np.testing.assert_array_equal(buffer, copy, "the caller's array was changed")

    def meddle(self):
        """Do what a caller may do to its arrays without changing their values."""


class SparseGiver(Giver):
    def __init__(self, kind, form):
        super().__init__(form)
        self.kind = kind

    def matrix(self, array):
        return self.keep(unsorted(self.form(array), self.kind, repeats=True))

    def table(self, array):
        # Repeated entries of a table are refused, since they could be meant as a sum or a mean.
        return self.keep(unsorted(self.form(array), self.kind, repeats=False))

    def meddle(self):
        self.assert_unchanged()
        for given, _ in self.given:
            given.max()  # SciPy sorts a sparse matrix in place.
        self.given = []


class Hider(Giver):
    """Hides the last entry of the argument at one place, by a mask or as NaN."""

    def __init__(self, place, as_nan=False):
        super().__init__()
        self.place, self.as_nan, self.is_table = place, as_nan, False

    def __call__(self, array):
        array = np.array(array)
        if len(self.given) == self.place:
            mask = np.arange(array.size).reshape(array.shape) == array.size - 1
            array = np.where(mask, np.nan, array) if self.as_nan else np.ma.array(array, mask=mask)
        return self.keep(array)

    def table(self, array):
        self.is_table |= len(self.given) == self.place
        return self(array)
