import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.data import MissingData, data_file
from proxkit._core.native.record import check_arrays_of_records

check_arrays_of_records()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    """Return the path of a data set that is not in the repository, or skip the test."""

    def find(name):
        try:
            return data_file(name)
        except MissingData as missing:
            pytest.skip(str(missing))

    return find
