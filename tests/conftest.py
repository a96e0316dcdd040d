import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Tests run side by side, and spinning BLAS threads would slow them all."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data_dir():
    if "FEDVI_DATA" not in os.environ:
        pytest.skip("set FEDVI_DATA to a folder with the public data sets (docs/development.md)")
    return Path(os.environ["FEDVI_DATA"]).resolve()
