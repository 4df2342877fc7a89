import contextlib
import os
from pathlib import Path

import dask
import pytest
from hypothesis import settings

import xgeb  # noqa: F401  (registers the accessor)

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def real_data():
    """Return the folder of the Met Office's sample files."""
    import iris_sample_data

    return Path(iris_sample_data.path)


@pytest.fixture
def nothing_computes():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    @contextlib.contextmanager
    def guard():
        with dask.config.set(scheduler=refuse):
            yield

    return guard
