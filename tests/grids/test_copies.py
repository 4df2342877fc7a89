import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.helpers import mse


def stations(seed):
    rng = np.random.default_rng(seed)
    truth = 3 * np.sin(np.arange(400) / rng.uniform(5, 40, (12, 1)))
    return truth, truth + rng.normal(size=truth.shape)


def analyzed(*parts):
    return xr.DataArray(np.vstack(parts), dims=("s", "time")).geb.analyze("time", across="s")


@pytest.mark.parametrize("seed", range(3))
def test_a_station_listed_twice_counts_once(seed):
    truth, data = stations(seed)
    report = analyzed(data, data[:3])
    assert mse(report.denoised[:3], truth[:3]) < 0.06
    assert abs(report.sigma - 1).max() < 0.2
    assert_array_equal(report.stderr[12:], report.stderr[:3])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [lambda x: 1.8 * x + 32, lambda x: x.round(1)])
def test_near_copies_keep_their_signal_and_spoil_no_others(change, seed):
    truth, data = stations(seed)
    clean = analyzed(data, change(data[:3])).denoised
    assert mse(clean[:3], truth[:3]) < 1.1
    assert mse(clean[3:12], truth[3:]) < 0.06
