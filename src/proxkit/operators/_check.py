"""The dot test."""

from typing import Any

import numpy as np

from proxkit._core.arrays import EPS, epsilon, inner, norm
from proxkit._core.checks import check_number
from proxkit._core.linalg import gaussian
from proxkit._core.linear_map import adjoint_product, follows_input, probe_dtypes, product
from proxkit.operators._convert import wrap
from proxkit.operators._matrix_free import relative_difference

_TRIALS = 3


def check_adjoint(op: Any, *, tol: float | None = None) -> bool:
    """Test that Re⟨Ax, y⟩ = Re⟨x, Aᴴy⟩ on seeded random x and y.

    Parameters
    ----------
    op : operator, or anything that `aslinear` takes
    tol : float, optional
        The largest relative difference: 1e-10 by default, or 1e-4 for a single-precision map.

    Returns
    -------
    bool
        True, so that the call can stand in an ``assert``.

    Raises
    ------
    ValueError
        If the two sides differ; the message gives both.
    """
    A = wrap(op, "op")
    if tol is None:
        tol = 1e-4 if epsilon(A.dtype) > EPS and not follows_input(A) else 1e-10
    tol = check_number(tol, "tol", at_least=0)
    rng = np.random.default_rng(1)
    for _ in range(_TRIALS):
        y = gaussian(rng, A.output_shape, probe_dtypes(A)[1])
        x = gaussian(rng, A.input_shape, probe_dtypes(A)[0])
        back = adjoint_product(A, y)
        # A part along Aᴴy keeps both sides far from zero, where a relative test would be noise.
        if length := norm(back):
            x = x / norm(x) + back * (2 / length)
        left, right = inner(product(A, x), y), inner(x, back)
        if not (error := relative_difference(left, right)) <= tol:
            raise ValueError(
                f"{A!r} fails the adjoint test: ⟨Ax, y⟩ = {left:.12g} but ⟨x, Aᴴy⟩ = {right:.12g}, "
                f"a relative difference of {error:.2g} against tol={tol:g}"
            )
    return True
