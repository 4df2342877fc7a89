"""Filling with `across`: what is filled, how well, and with what error."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import xgeb
from tests.grids.fields import ACROSS, GRID, clouded, weather, with_noise
from xgeb.arrays import DEFAULT_FILL
from xgeb.grids import tiling
from xgeb.series.outputs import Status

STATIONS = ("time", "station")


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(tiling, "MOST_CELLS", 196)


def lasting(shape=(80, 14, 14), seed=0):
    """Return a field of variance 1 that is smooth in time too."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (3, 3, 3))
    return field / field.std()


def network(steps=300, stations=20, seed=0):
    """Return stations in no order, which share three signals that are new at every step."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal((steps, 3)) @ rng.standard_normal((3, stations))


def with_outages(array, length=30, seed=3):
    array = array.copy()
    starts = np.random.default_rng(seed).integers(1, len(array) - length, array.shape[1])
    for station, start in enumerate(starts):
        array[start : start + length, station] = np.nan
    return array


def analyze(data, **options):
    return xgeb.analyze(data, "time", across=data.dims[1:], fill=True, **options)


def rms_in_gaps(found, truth):
    filled = found["filled"].values
    assert filled.any()
    return np.sqrt(np.mean((found["denoised"].values - truth)[filled] ** 2))


def coverage(found, truth):
    return (abs(found["denoised"] - truth) < 1.96 * found["stderr"]).values[found["filled"]].mean()


def test_clouds_are_filled_from_neighbours_with_an_honest_error():
    truth = weather((48, 20, 20))
    noisy = clouded(with_noise(truth, 0.5))
    found = analyze(noisy)
    assert_array_equal(found["filled"], noisy.isnull())
    assert rms_in_gaps(found, truth) < 0.25 * truth.std()
    assert 0.9 < coverage(found, truth) < 0.99


def test_stations_in_no_order_fill_each_other():
    truth = network()
    found = analyze(with_outages(with_noise(truth, 0.2, dims=STATIONS)))
    assert rms_in_gaps(found, truth) < 0.15
    assert 0.9 < coverage(found, truth) < 0.995


def test_stations_whose_records_overlap_in_part_fill_each_other():
    truth = network(900, 24)
    steps = np.arange(900)[:, None]
    starts = np.random.default_rng(1).permutation(np.linspace(-300, 750, 24))
    noisy = with_noise(truth, 0.2, dims=STATIONS).where((steps >= starts) & (steps < starts + 450))
    assert rms_in_gaps(analyze(noisy), truth) < 0.25 * truth.std()


def test_stations_may_differ_in_size():
    truth = network()
    sizes = 10.0 ** np.arange(-2, 3).repeat(4)
    found = analyze(with_outages(with_noise(truth + 100, 0.2, dims=STATIONS)) * sizes)
    found["denoised"] = found["denoised"] / sizes - 100
    found["stderr"] = found["stderr"] / sizes
    assert rms_in_gaps(found, truth) < 0.15
    assert coverage(found, truth) > 0.9


def test_a_cycle_carries_through_an_outage_of_every_station():
    truth = np.sin(np.arange(1200)[:, None] * 2 * np.pi / 24 + np.arange(6))
    noisy = with_noise(truth, 0.1, dims=STATIONS)
    noisy[500:560] = np.nan
    assert rms_in_gaps(analyze(noisy), truth) < 0.25


@pytest.mark.parametrize("steps", [10, 40])
@pytest.mark.parametrize("options", [{}, {"despike": True}, {"sigma": 0.5}])
def test_the_results_at_the_samples_do_not_depend_on_fill(steps, options):
    noisy = clouded(with_noise(weather((steps, 18, 18)), 0.5))
    plain = xgeb.analyze(noisy, "time", across=ACROSS, **options)
    found = analyze(noisy, **options)
    assert found["filled"].sum() > 0.9 * noisy.isnull().sum()
    for name, expected in plain.items():
        if "time" in expected.dims:
            xr.testing.assert_equal(
                found[name].where(noisy.notnull()), expected.where(noisy.notnull())
            )
        else:
            xr.testing.assert_equal(found[name], expected)
    assert found["residual"].where(found["filled"]).isnull().all()
    assert_array_equal(xgeb.denoise(noisy, across=ACROSS, fill=True, **options), found["denoised"])


def test_only_gaps_within_the_record_or_beside_neighbours_are_filled():
    truth = lasting()
    noisy = with_noise(truth, 0.1)
    noisy[:20, 5, 5] = np.nan  # a late start
    noisy[40:42] = np.nan
    expected = noisy.isnull()
    for empty in (np.s_[:3], np.s_[-2:], np.s_[:, :4, :4]):
        noisy[empty] = np.nan
        expected[empty] = False
    found = analyze(noisy)
    assert_array_equal(found["filled"], expected)
    assert_array_equal(found["denoised"].notnull(), expected | noisy.notnull())
    assert_array_equal(found["stderr"].notnull(), expected | noisy.notnull())
    assert rms_in_gaps(found, truth) < 0.15


def test_the_standard_error_grows_into_a_gap():
    noisy = with_noise(lasting((160, 10, 10)), 0.1)
    noisy[70:81] = np.nan
    stderr = analyze(noisy)["stderr"].mean(ACROSS).values
    assert (np.diff(stderr[69:75]) > 0).all()
    assert (np.diff(stderr[76:82]) < 0).all()
    assert stderr[75] > 5 * stderr[50]


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize("outlier", [-9999, 1e30])
def test_outliers_come_back_and_spoil_no_fill(sigma, outlier):
    truth = lasting()
    noisy = clouded(with_noise(truth, sigma), 0.2)
    noisy[30:33, 6, 6] = outlier
    found = analyze(noisy)
    plain = xgeb.denoise(noisy, across=ACROSS)
    assert_array_equal(found["denoised"][30:33, 6, 6], plain[30:33, 6, 6])
    assert not found["filled"][30:33, 6, 6].any()
    assert rms_in_gaps(found, truth) < 0.15


def test_poor_samples_and_spikes_spoil_no_fill():
    truth = lasting()
    rng = np.random.default_rng(4)
    sigma = xr.DataArray(np.where(rng.random(truth.shape) < 0.1, 10, 0.1), dims=GRID)
    noisy = clouded(with_noise(truth, sigma.values), 0.2)
    assert rms_in_gaps(analyze(noisy, sigma=sigma), truth) < 0.2
    spiky = clouded(with_noise(truth, 0.1), 0.2) + 8 * (rng.random(truth.shape) < 0.01)
    assert rms_in_gaps(analyze(spiky, despike=True), truth) < 0.2


def test_a_field_without_noise_is_filled():
    time, y, x = np.ogrid[:90, :12, :12]
    truth = np.sin(time / 9 + x / 5) * np.cos(y / 6 - time / 23)
    data = clouded(xr.DataArray(truth, dims=GRID))
    found = analyze(data)
    assert_array_equal(found["filled"], data.isnull())
    assert rms_in_gaps(found, truth) < 0.01
    assert coverage(found, truth) > 0.85  # errors that no noise causes are far from normal


@pytest.mark.parametrize("noisy_stations", [0, 4])
def test_round_off_is_no_measure_of_what_is_an_outlier(noisy_stations):
    truth = 10 + 3 * np.sin(np.arange(200)[:, None] / 6 + np.arange(6) / 10)
    data = xr.DataArray(truth.copy(), dims=STATIONS)
    data[:, :noisy_stations] += np.random.default_rng(0).normal(0, 0.3, (200, noisy_stations))
    data = with_outages(data, length=10)
    found = analyze(data)
    assert_array_equal(found["filled"], data.isnull())
    assert rms_in_gaps(found, truth) < 0.2


def test_days_are_no_outliers_beside_the_round_off_of_nights():
    truth = np.maximum(800 * np.sin(2 * np.pi * np.arange(400) / 24), 0)[:, None] * np.ones(6)
    clouds = np.random.default_rng(0).normal(1, 0.05, truth.shape)
    data = with_outages(xr.DataArray(truth * clouds, dims=STATIONS))
    found = analyze(data)
    assert_array_equal(found["filled"], data.isnull())
    assert rms_in_gaps(found, truth) < 20


@pytest.mark.parametrize("flooded", [1, 8])
@pytest.mark.parametrize("height", [30, 3000])
def test_a_flood_is_no_outlier(height, flooded):
    time = np.arange(600)[:, None]
    flood = height * np.exp(-np.square((time - 300) / 8)) * (np.arange(8) < flooded)
    truth = (1 + 0.2 * np.sin(time / 20) + flood) * np.linspace(1, 2, 8)
    data = xr.DataArray(truth * np.random.default_rng(0).normal(1, 0.02, (600, 8)), dims=STATIONS)
    data[299:302, 0] = np.nan
    data[100:110, 1:4] = np.nan
    filled = analyze(data)["denoised"].values
    assert_allclose(filled[data.isnull()], truth[data.isnull()], rtol=0.15)


@pytest.mark.parametrize("missing", [np.inf, -np.inf, DEFAULT_FILL])
def test_every_kind_of_gap_is_filled(missing):
    data = with_outages(with_noise(network(), 0.2, dims=STATIONS))
    found = analyze(data.fillna(missing))
    expected = analyze(data)
    for name in ("filled", "denoised", "stderr"):
        assert_array_equal(found[name], expected[name])


def test_rain_and_switches_stay_empty_and_a_constant_stays_constant():
    truth = network()
    rng = np.random.default_rng(5)
    data = with_noise(truth, 0.2, dims=STATIONS)
    data[:, 0] = rng.exponential(5, 300) * (rng.random(300) < 0.3)
    data[:, 1] = np.arange(300) // 17 % 2
    data[:, 2] = 7.25
    data = with_outages(data)
    found = analyze(data)
    assert not found["filled"][:, :2].any()
    assert (found["status"][:2] == Status.TOO_ABRUPT_TO_FILL).all()
    assert (found["denoised"][:, 2] == 7.25).all()
    assert_array_equal(found["filled"][:, 2:], data[:, 2:].isnull())


def test_fills_keep_within_the_bounds_and_the_range_of_the_samples():
    truth = np.clip(lasting(), -0.5, 0.5)
    noisy = clouded(with_noise(truth, 0.02), 0.5)
    found = analyze(noisy)["denoised"]
    assert noisy.min() <= found.min()
    assert found.max() <= noisy.max()
    bounded = analyze(noisy, bounds=(-0.5, 0.5))["denoised"]
    assert_array_equal(bounded, found.clip(-0.5, 0.5))


def test_counts_are_filled_with_their_rate():
    rate = 3 * np.exp(lasting() / 2)
    counts = clouded(xr.DataArray(np.random.default_rng(1).poisson(rate), dims=GRID))
    found = analyze(counts, noise="counts")
    assert found["denoised"].min() >= 0
    assert rms_in_gaps(found, rate) < 0.4 * rate.std()
    gaps = found["filled"].values
    assert_allclose(found["denoised"].values[gaps].mean(), rate[gaps].mean(), rtol=0.03)


def test_directions_are_filled_across_north():
    truth = 40 * lasting()
    found = analyze(clouded(with_noise(truth, 4) % 360), period=360)
    assert ((found["denoised"] >= 0) & (found["denoised"] < 360)).all()
    found["denoised"] = truth + (found["denoised"] - truth + 180) % 360 - 180
    assert rms_in_gaps(found, truth) < 6
    assert 0.9 < coverage(found, truth) < 0.995


@pytest.mark.parametrize(("unit", "dtype"), [(1e-30, "f4"), (1e30, "f4"), (1e100, "f8")])
def test_the_unit_does_not_matter(unit, dtype):
    truth = network(100, 10)
    noisy = with_outages(with_noise(truth, 0.2, dims=STATIONS), 10)
    expected = analyze(noisy)
    found = analyze((noisy * unit).astype(dtype))
    assert_allclose(found["denoised"] / unit, expected["denoised"], atol=0.05)
    assert_allclose(found["stderr"] / unit, expected["stderr"], rtol=0.2)


@pytest.mark.parametrize(
    "shape", [(1, 5), (2, 2), (3, 1), (5, 3, 2), (17, 1, 1), (40, 2), (20, 3, 3, 3)]
)
@pytest.mark.parametrize("share", [0.3, 0.9, 1])
def test_tiny_and_sparse_grids_give_finite_fills(shape, share):
    rng = np.random.default_rng(0)
    data = xr.DataArray(rng.standard_normal(shape), dims=(*GRID, "z")[: len(shape)])
    data = data.where(rng.random(shape) > share)
    found = analyze(data)
    assert_array_equal(found["denoised"].notnull(), found["filled"] | data.notnull())
    assert np.isfinite(found["stderr"].values[found["filled"]]).all()


@pytest.mark.slow
def test_windows_join_without_seams_for_every_chunking(small_windows, nothing_computes):
    truth = lasting((40, 24, 24))
    noisy = clouded(with_noise(truth, 0.1)).astype("f4")
    noisy[:2] = np.nan
    noisy[-1, :15, :15] = np.nan  # a cloud over a whole window
    found = analyze(noisy)
    assert_array_equal(found["filled"][2:], noisy[2:].isnull())
    assert_array_equal(found["denoised"].notnull(), found["filled"] | noisy.notnull())
    error = (found["denoised"] - truth)[2:-1]
    steps = np.sqrt((error.diff("x") ** 2).mean(("time", "y")))[2:-2]
    assert steps.max() < 1.5 * steps.median()
    with nothing_computes():
        lazy = analyze(noisy.chunk(time=7, y=(1, 19, 4), x=9))
    xr.testing.assert_equal(lazy.compute(), found)
