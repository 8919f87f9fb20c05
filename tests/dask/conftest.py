import dask
import pytest


@pytest.fixture(autouse=True)
def one_thread(request):
    """Tiny blocks run quickest without threads. Tests of a scheduler choose their own."""
    if "client" in request.fixturenames or "threaded" in request.node.name:
        yield
    else:
        with dask.config.set(scheduler="synchronous"):
            yield
