"""A slice of the random sweep. `python -m tests.sweep 3000` runs more of it."""

import pytest

from tests.sweep import check, make_case


@pytest.mark.parametrize("first", range(0, 160, 20))
def test_nothing_false_is_reported(first):
    statuses = [check(make_case(seed)) for seed in range(first, first + 20)]
    assert statuses.count("converged") >= 5
    assert "diverged" not in statuses


def test_separable_classes_on_free_columns_end_with_a_status():
    """The loss has no minimum, so the proximal Newton steps lengthen until they would overflow."""
    assert check(make_case(3097)) in ("converged", "stalled")  # F tends to its infimum, zero.
