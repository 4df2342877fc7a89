"""What is a measurement: each variable stands beside a temperature, in a Dataset and in a file."""

import re

import numpy as np
import pytest
import xarray as xr

import xgeb
from tests.helpers import noisy
from xgeb.labelled import reading, sampling
from xgeb.labelled.trust import Trust

N = 240
RNG = np.random.default_rng(0)
X = noisy(N).values + 20
CODES = RNG.choice([0, 1, 2, 5, 7], N)
RAIN = RNG.gamma(0.4, 1, N) * (RNG.random(N) < 0.7)

BY_ATTRIBUTES = {
    "flags or codes": {
        "wx": (CODES * 1.0, {"units": "Code table 4.201"}),
        "heater": (CODES, {"units": "0=off, 1=on"}),
        "temp_qc": (CODES * 1.0, {"units": "K"}),
        "iceFlag": (CODES * 1.0, {"units": "m"}),
        "ww": (CODES * 1.0, {"units": "WMO 4677"}),
        "surface": (CODES * 1.0, {"standard_name": "area_type"}),
        "check": (CODES * 1.0, {"units": "dimensionless", "long_name": "Quality flag"}),
        "OpMode": (np.round(X).astype("i2"), {"units": "counts"}),
        "cover": (X, {"coverage_content_type": "thematicClassification"}),
    },
    "time": {
        "dt": (X, {"units": "msec"}),
        "dwell": (X, {"units": "Seconds", "long_name": "integration period"}),
        "lead": (X, {"units": "h", "standard_name": "forecast_period"}),
        "stamp": (X, {"units": "day as %Y%m%d.%f"}),
        "after": (X, {"units": "minutes after 2001-01-01"}),
        "sod": (X, {"units": "seconds since midnight"}),
        "gps_time": (X, {}),
        "yd": (X, {"long_name": "Day of year"}),
        "MJD": (X, {}),
    },
    "pointing angles": {
        "az": (X, {"units": "arc_degree", "long_name": "antenna azimuth"}),
        "sza": (X, {"units": "degrees"}),
        "ray": (X, {"units": "rad", "standard_name": "sensor_zenith_angle"}),
        "Pitch": (X, {"units": "deg"}),
    },
    "uncertainties": {
        "e": (X, {"units": "K", "standard_name": "air_temperature standard_error"}),
        "lod": (X, {"units": "K", "standard_name": "air_temperature detection_minimum"}),
        "analysis_error": (X, {"units": "K"}),
        "XCO2Uncertainty": (X, {"units": "ppm"}),
        "temp_sd": (X, {"units": "K"}),
        "sigma_temp": (X, {"units": "K"}),
        "spread": (X, {"units": "K", "cell_methods": "time: standard_deviation"}),
        "delta": (X, {"units": "K"}),
        "u": (X, {"units": "K", "long_name": "1-sigma of the retrieval"}),
    },
    "numbers of samples": {"k": (X, {"standard_name": "air_temperature number_of_observations"})},
    "position": {"gps_lat": (X, {"units": "degrees"})},
    "formula terms": {"eta": (X, {"units": "m"})},
    "running totals": {"gauge": (RAIN.cumsum(), {"units": "mm", "long_name": "Cumulative rain"})},
}
BY_VALUES = {
    "running totals": {
        "meter": (RAIN.cumsum(), {"units": "kWh"}),
        "bucket": (RAIN.reshape(-1, 24).cumsum(axis=1).ravel(), {"units": "m"}),
        "ticks": (np.arange(N) * 1.5, {}),
    },
    "flags or codes": {
        "gain": (np.resize([2, 1, 3, 1, 4.5], N), {"units": "dB"}),
        "sky": (CODES * 1.0, {}),
        "held": (np.repeat(RNG.permutation(60) % 6, 4).astype("i2"), {"units": "count"}),
        "cloud_type": (np.round(X), {"units": "1"}),
    },
}
MEASURED = {
    "rising": (300 + np.arange(N) + 0.2 * RNG.normal(size=N), {"units": "ppm"}),
    "steep": (np.round(9 * np.arange(N) + X, 0), {"units": "m"}),
    "cloud_base": (X, {"units": "m", "axis": "Z"}),
    "tm": (X, {"units": "s", "long_name": "Mean period"}),
    "sbe": (X, {"units": "K", "long_name": "High precision temperature"}),
    "elevation": (X, {"units": "m", "standard_name": "sea_surface_height_above_geoid"}),
    "o2": (X, {"units": "ml/l", "long_name": "oxygen at STD conditions"}),
    "temp": (X, {"units": "K", "DELTA_PLUS_VAR": "delta"}),
    "tp": (X, {"units": "s", "long_name": "Peak wave period"}),
    "sund": (X, {"units": "s", "standard_name": "duration_of_sunshine"}),
    "sd": (X, {"units": "m", "long_name": "Snow depth"}),
    "sigma_t": (X, {"units": "kg m-3"}),
    "conductance": (X, {"units": "S"}),
    "lai": (X, {"units": "1", "long_name": "leaf area index"}),
    "w_std": (X, {"units": "m/s", "long_name": "standard deviation of vertical velocity"}),
    "photons": (RNG.poisson(4 + 3.5 * np.sin(np.arange(N) / 20)), {"units": "count"}),
    "rounded": (np.round(X / 3), {}),
    "rain": (RAIN, {"units": "mm", "long_name": "Hourly accumulated rain"}),
    "co2": (X + np.arange(N), {"units": "ppm"}),
    "time_mean": (X, {"units": "K"}),
}


def station():
    groups = [MEASURED, *BY_ATTRIBUTES.values(), *BY_VALUES.values()]
    variables = {name: ("time", *v) for group in groups for name, v in group.items()}
    level = ("level", [0.5], {"formula_terms": "sigma: level temp: eta"})
    return xr.Dataset(variables | {"area": ((), 1.0)}, {"level": level})


def denoised(dataset):
    return {name for name in dataset if "xgeb" in dataset[name].attrs}


def changed(result, dataset):
    return {name for name in dataset if not result[name].variable.equals(dataset[name].variable)}


@pytest.mark.slow
def test_every_route_chooses_alike_and_the_run_says_why(tmp_path, capsys, nothing_computes):
    station().to_netcdf(tmp_path / "in.nc")
    xgeb.denoise_files(tmp_path / "in.nc", tmp_path / "out.nc")
    lines = re.findall(r"To (?:copy, as|leave .* are) (.*): (.*)", capsys.readouterr().out)
    said = {name: why for why, names in lines for name in names.split(", ")}
    expected = {"area": "data that lack time", "level": "coordinate"}
    for why, group in [*BY_ATTRIBUTES.items(), *BY_VALUES.items()]:
        expected |= dict.fromkeys(group, why)
    assert said == expected
    written = xr.load_dataset(tmp_path / "out.nc", decode_cf=False)
    with nothing_computes():
        lazy = station().chunk(time=100).geb.denoise()
        table = station().chunk().geb.inspect()
    result = station().geb.denoise()
    xr.testing.assert_identical(lazy.compute(), result)
    assert denoised(written) == denoised(result) == set(table.index[table.action != "copy"])
    assert changed(written, station()) == changed(result, station()) <= set(MEASURED)
    assert denoised(result) >= set(MEASURED)


def test_a_total_is_seen_in_the_order_of_time_and_is_not_smoothed_for_being_alone():
    dataset = station()[["meter"]].assign_coords(time=np.arange(N)).isel(time=slice(None, None, -1))
    with pytest.warns(UserWarning, match=r"only meter \(running totals\). Name one"):
        assert not changed(dataset.geb.denoise(), dataset)
    assert not changed(dataset.chunk().geb.denoise(), dataset)
    assert changed(dataset.geb.denoise(variables="meter", sigma=1), dataset)


@pytest.mark.parametrize("name", ["az", "dt", "gauge_cumulative", "raw", "analysis_error"])
def test_a_doubtful_variable_is_denoised_where_there_is_nothing_else(name):
    raw = "time", (1000 * X).astype("i2")
    dataset = station().assign(raw=raw, gauge_cumulative=("time", X))[[name, "wx"]]
    assert changed(dataset.geb.denoise(), dataset) == {name}
    assert "there is nothing else" in dataset.geb.inspect().reason[name]


def test_small_whole_numbers_are_denoised_where_there_is_nothing_else():
    dataset = station()[["sky"]].assign(sea=station().sky)
    for data in (dataset, dataset.chunk()):
        assert changed(data.geb.denoise(sigma=1), dataset) == {"sky", "sea"}


def test_the_look_at_a_large_variable_is_bounded():
    asked = []
    variable = xr.Variable(("time", "y", "x"), np.broadcast_to(0.0, (9000, 700, 1400)))
    variable.encoding[reading.READER] = asked.append
    sampling.series(variable, xgeb.labelled.layout.find(xr.DataArray(variable), "time"), Trust())
    (steps, y, x) = (part.stop - part.start for part in asked[0])
    assert (steps, steps * y * x <= sampling.MOST_VALUES) == (sampling.FEWEST_STEPS, True)
