"""Every term's face against its prox, and its piecewise form against its value."""

import cvxpy as cp
import numpy as np
import pytest

from proxkit._core.face import face_of
from proxkit._core.piecewise import piecewise_form
from proxkit._core.restriction import restricted
from tests.catalogue.cases import CASES


def having(capability):
    cases = [case for case in CASES if capability(case)]
    assert cases
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


@having(lambda case: hasattr(case.term, "_face"))
def test_a_face_gives_the_jacobian_of_the_prox(case):
    rng, g = np.random.default_rng(0), case.term
    for size, step in [(0.2, 0.7), (1.0, 0.3), (3.0, 0.7), (3.0, 2.0)]:
        v, move = size * rng.normal(size=case.shape), rng.normal(size=case.shape)
        if (face := face_of(g, v, g.prox(v, step), step)) is not None:
            expected = (g.prox(v + 1e-6 * move, step) - g.prox(v - 1e-6 * move, step)) / 2e-6
            assert face.prox_response(move.ravel(), step) == pytest.approx(
                expected.ravel(), abs=1e-6
            )


def modelled(block, x):
    """Write `Kinks` in CVXPY: φ is the infimal convolution of a kink and a square."""
    rows = block.K.shape[0]
    lower, upper, center, softness = np.broadcast_arrays(
        block.lower, block.upper, block.center, block.softness, np.empty(rows)
    )[:4]
    r = block.K @ x - center + (0 if block.E is None else block.E @ cp.Variable(block.E.shape[1]))
    above, below, soft = (
        cp.Variable(rows, nonneg=True),
        cp.Variable(rows, nonneg=True),
        cp.Variable(rows),
    )
    value = (
        np.where(np.isinf(upper), 0, upper) @ above - np.where(np.isinf(lower), 0, lower) @ below
    )
    shut = np.isinf(upper) @ above + np.isinf(lower) @ below
    kinked = above - below + cp.multiply(softness, soft)
    constraints = [shut == 0]
    for run in np.split(np.arange(rows), np.flatnonzero(~np.broadcast_to(block.is_tail, rows))[1:]):
        is_cone = len(run) > 1
        constraints.append(cp.norm(r[run[1:]]) <= -r[run[0]] if is_cone else r[run] == kinked[run])
    return value + softness @ soft**2 / 2, constraints


@having(lambda case: case.term.convex and piecewise_form(case.term, case.shape))
def test_a_piecewise_form_has_the_terms_prox_and_value(case):
    v = 2 * np.random.default_rng(0).normal(size=case.shape)
    x, z = cp.Variable(v.size), case.term.prox(v)
    values, constraints = zip(
        *(modelled(b, x) for b in piecewise_form(case.term, v.shape)), strict=True
    )
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - v.ravel()) / 2 + sum(values)),
        [constraint for pair in constraints for constraint in pair],
    )
    assert problem.solve(cp.CLARABEL) == pytest.approx(
        ((z - v) ** 2).sum() / 2 + case.term(z), abs=1e-6
    )


@having(lambda case: len(case.shape) == 1 and restricted(case.term, np.arange(2)))
def test_a_restriction_is_the_term_with_zeros_elsewhere(case):
    entries, x = np.array([4, 1, 2]), np.zeros(6)
    part = restricted(case.term, entries)
    x[entries] = part.prox(np.array([5.0, -4.0, 6.0]))
    assert part(x[entries]) == pytest.approx(case.term(x))
