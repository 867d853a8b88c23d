import dask
import pytest

from sitr.rows import _assemble


@pytest.fixture(autouse=True, scope="package")
def small_sample():
    """Hold 14,000 rows, so that a table of 30,000 takes passes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_assemble, "_USUAL_ROWS", 14_000)
        yield


@pytest.fixture
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield
