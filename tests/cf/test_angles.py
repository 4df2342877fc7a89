import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests.helpers import read_masked, write_raw

NORTHERLY = np.random.default_rng(0).normal(0, 10, 300) % 360
PEAK = "sea_surface_wave_from_direction_at_variance_spectral_density_maximum"


def array(values, name, **attrs):
    return xr.DataArray(values, dims="time", name=name, attrs=attrs)


@pytest.mark.parametrize(
    ("units", "turn"),
    [
        *[(u, 360) for u in ("arc_degree", "angular_degrees", "arcdeg", "°", "degree_true")],
        *[(u, 360) for u in ("degreesT", "degreeN", "degree_E", "Degrees (0-360)", "Deg. M")],
        ("0.1 degree", 3600),
        ("arc_minute", 21600),
        ("grade", 400),
        ("Radians", 2 * np.pi),
        ("mrad", 2000 * np.pi),
    ],
)
@pytest.mark.parametrize("name", ["wind_dir", "phase", "q"])
def test_whatever_wraps_is_denoised_on_its_circle(name, units, turn, nothing_computes):
    data = array(NORTHERLY * turn / 360, name, units=units)
    with nothing_computes():
        lazy = data.chunk().geb.denoise()
    assert_array_equal(data.geb.denoise(), lazy)
    assert np.cos(2 * np.pi * lazy / turn).min() > 0.9


@pytest.mark.parametrize(
    ("values", "name", "attrs", "period"),
    [
        (
            NORTHERLY,
            "a",
            {"standard_name": PEAK},
            360,
        ),
        (NORTHERLY, "WindDir", {}, 360),
        (NORTHERLY, "WindDir_D1_WVT", {}, 360),
        (NORTHERLY, "a", {"long_name": "Wind direction"}, 360),
        (NORTHERLY, "a", {"standard_name": "wind_from_direction", "units": "1"}, 360),
        (NORTHERLY, "a", {"long_name": "direction at sigma level 0.995", "units": "deg"}, 360),
        (NORTHERLY, "a", {"long_name": "direction, from the spread", "units": "deg"}, 360),
        (NORTHERLY, "a", {"units": "deg w.r.t. N/E"}, 360),
        (NORTHERLY % 20, "wind_dir_count", {}, None),
        ((NORTHERLY + 360) % 360 - 180, "lon", {"units": "degrees_east"}, 360),
        (NORTHERLY % 180, "orientation", {"units": "degree"}, 180),
        (NORTHERLY % 20, "scattering", {"units": "degree"}, None),
        (NORTHERLY % 20 + 9 * np.arange(300), "phase", {"units": "degree"}, None),
        (NORTHERLY, "heat", {"units": "degree days"}, None),
        (NORTHERLY, "sw_dir", {}, None),
    ],
)
def test_names_and_values_tell_what_wraps(values, name, attrs, period, nothing_computes):
    expected = array(values, None).geb.denoise(period=period)
    data = array(values, name, **attrs)
    assert_array_equal(data.geb.denoise(), expected)
    with nothing_computes():
        lazy = data.chunk(time=100).geb.denoise()
    assert_array_equal(lazy, expected)


@pytest.mark.parametrize("sigma", [5, 15, 30])
def test_a_noisy_orientation_is_not_drawn_to_the_middle(sigma):
    truth = 20 * np.sin(np.arange(3000) / 200)
    values = (truth + np.random.default_rng(0).normal(0, sigma, truth.size)) % 180
    denoised = array(values, "axis", units="degree").geb.denoise()
    assert ((denoised - truth + 90) % 180 - 90).std() < sigma / 3


@pytest.mark.slow
def test_lazy_orientations_wrap_at_half_a_turn_in_every_window(nothing_computes):
    values = np.random.default_rng(0).normal(0, 15, (64, 600)) % 180
    data = xr.DataArray(values, dims=("time", "x"), name="tensor", attrs={"units": "degree"})
    with nothing_computes():
        lazy = data.chunk(time=20).geb.denoise("time", across="x")
    assert_array_equal(lazy, data.geb.denoise("time", across="x", period=180))
    assert ((lazy.values + 90) % 180 - 90).std() < 5


def test_a_packed_phase_wraps_in_files_and_in_undecoded_arrays(tmp_path):
    attrs = {"units": "degree", "scale_factor": 0.25}
    path = write_raw(tmp_path / "in.nc", {"phase": (("time",), np.int16(4 * NORTHERLY), attrs)})
    expected = array(read_masked(path, "phase"), None).geb.denoise(period=360)
    written = xgeb.denoise_files(path, tmp_path / "out.nc", quiet=True)
    assert_allclose(read_masked(written, "phase"), expected, atol=0.01)
    raw = xr.load_dataset(path, mask_and_scale=False).phase
    assert_allclose(raw.geb.denoise() / 4, expected, atol=0.01)


@pytest.mark.parametrize("offset", [280, 0, 22])
def test_the_length_of_a_cycle_is_not_taken_for_a_turn(offset):
    hours = np.arange(500)
    air = xr.DataArray(offset + 14 * np.sin(2 * np.pi * hours / 24) + np.cos(hours**2), dims="time")
    for given in (air, air.chunk(time=100), air.assign_attrs(units="K")):
        with pytest.raises(ValueError, match="cycles are found without any option"):
            given.geb.denoise(period=24).compute()
    wrapped = air % 24
    wrapped[7] = -9999
    assert wrapped.geb.denoise(period=24).max() < 24
    wrapped[7] = -0.5
    with pytest.raises(ValueError, match="do not fit in one"):
        wrapped.geb.denoise(period=24)


def test_days_of_the_year_are_one_turn():
    truth = 360 + 20 * np.sin(np.arange(2000) / 50)
    days = (truth + 3 * np.random.default_rng(0).normal(size=2000)) % 365 + 1
    clean = xr.DataArray(days, dims="time").geb.denoise(period=365)
    error = (clean - 1 - truth + 182.5) % 365 - 182.5
    assert (error**2).mean() < 1
