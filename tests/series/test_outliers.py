import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.helpers import METHODS, mse, normal, timed, wave


def with_markers(markers, share, dtype="f4"):
    rng, values = np.random.default_rng(1), (280 + wave(1000) + normal(2, 1000)).astype(dtype)
    marked = rng.random(values.shape) < share
    values[marked] = rng.choice(markers, marked.sum())
    return timed(values), marked


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("share", [0.03, 0.2, 0.7])
@pytest.mark.parametrize("markers", [[-9999], [-1e31], [3e38], [0], [-9999, -9998, 99999]])
def test_a_marker_is_a_gap_for_the_others_and_stays(markers, share, dtype):
    array, marked = with_markers(markers, share, dtype)
    report = array.geb.analyze("time", bounds=(100, 400))
    expected = array.where(~marked).geb.denoise("time")
    assert_array_equal(report.denoised, expected.where(~marked, array))
    assert_array_equal(report.markers, marked.sum(axis=1))
    assert_array_equal(report.stderr.isnull(), marked)


@pytest.mark.parametrize("options", [*({"method": m} for m in METHODS), {"period": 360}])
def test_markers_spoil_no_method(options):
    array, marked = with_markers([-9999], 0.2)
    expected = array.where(~marked).geb.denoise("time", **options)
    assert_array_equal(array.geb.denoise("time", **options), expected.where(~marked, array))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("marker", [-99, -999.9, -9999, 9999.99, -32768])
def test_a_customary_marker_need_not_repeat(marker, dtype):
    array = timed((wave(200) + normal(200)).astype(dtype))
    array[0, 70] = marker
    good = array != array[0, 70]
    expected = array.where(good).geb.denoise("time").where(good, array)
    assert_array_equal(array.geb.denoise("time"), expected)


def test_absurd_values_need_not_repeat():
    array, marked = with_markers(10 ** np.linspace(10, 35, 999), 0.02)
    result = array.geb.denoise("time")
    assert_array_equal(result, array.where(~marked).geb.denoise("time").where(~marked, array))


def test_a_second_state_of_the_signal_is_no_marker():
    truth = 100.0 * (np.arange(1000) % 400 < 100)
    report = timed(np.round(truth + 2 * normal(4, 1000))).geb.analyze("time")
    assert not report.markers.any()
    assert mse(report.denoised, truth) < 0.15


def test_directions_past_north_and_empty_counts_are_no_markers():
    directions = timed(np.round((345 + 8 * normal(3000)) / 10) * 10 % 360).geb.analyze(period=360)
    assert directions.markers == 0
    assert mse(directions.denoised, 345) < 1
    counts = timed(np.random.default_rng(0).poisson(np.repeat([0, 200], 500)))
    assert counts.geb.analyze(noise="counts").markers == 0


def test_spikes_that_hit_the_sensors_limit_are_spikes():
    values = normal(1000)
    values[[100, 900]], values[500:502] = 50, -9999
    result = timed(values).geb.denoise(despike=True)[0]
    assert_array_equal(abs(result) > 1, values == -9999)
