import numpy as np
import pytest

from tests.helpers import noisy, write_raw


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def years():
    """Write three files of one compressed chunk a step; return their joined values."""
    values = noisy(400, 23 * 17, dtype="f4").values.reshape(400, 23, 17)
    values[::13, 2], values[:, 0, 0] = np.nan, np.nan
    for k, (start, stop) in enumerate([(0, 130), (130, 261), (261, 400)]):
        variables = {
            "x": (("time", "lat", "lon"), values[start:stop], {"units": "K"}),
            "lat": (("lat",), np.arange(23.0), {"units": "degrees_north"}),
            "area": (("lat", "lon"), np.ones((23, 17)), {}),
        }
        write_raw(f"year{k}.nc", variables, start, zlib=True, complevel=2, chunksizes=(1, 23, 17))
    return values
