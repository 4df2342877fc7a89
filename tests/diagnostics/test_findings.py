import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from typer.testing import CliRunner

from tests.helpers import normal, wave
from xgeb.cli import app
from xgeb.diagnostics import findings
from xgeb.diagnostics.advice import Advice

N = 2000
T, WHITE = np.arange(N), normal(N)
CASES = {
    "spiky": (wave(N) + WHITE + 30 * (T % 100 == 50), "spikes: 20 kept", "--despike"),
    "smoothed": (3 * wave(N) + 3 * gaussian_filter1d(WHITE, 2), "correlation: 0.9", "--noise red"),
    "counted": (np.random.default_rng(0).poisson(8 + wave(N)), "rounded to: 1 K", None),
    "rounded": (2 * np.round((3 * wave(N) + 0.6 * WHITE) / 2), "rounded to: 2 K", None),
    "growing": (wave(N) + np.geomspace(0.5, 5, N) * WHITE, "noise level: 0.", None),
    "tidal": (9 * np.sin(T / 12.42 * 2 * np.pi) + WHITE, "period 12.42 hours, amplitude ", None),
    "marked": (np.where(T % 10, wave(N) + WHITE, -9999), "outliers: 200 left", None),
}


def sensor(values):
    time = xr.date_range("2020-01-01", periods=N, freq="h")
    return xr.DataArray(1.0 * values, {"time": time}, name="x", attrs={"units": "K"})


def run(command):
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_inspect_the_summary_and_the_plot_say_what_was_found(name):
    values, phrase, flag = CASES[name]
    sensor(values).to_netcdf("in.nc")
    inspected, summary = run("inspect in.nc"), run("denoise in.nc -o out.nc")
    caption = sensor(values).geb.plot().axes[1].get_title("left").replace("\n", " ")
    assert phrase in inspected
    assert phrase in caption
    assert ("hint" in caption) == bool(flag)
    for printed in (inspected, summary):
        assert f", use {flag}" in printed if flag else ", use --" not in printed
    if flag:
        assert ", use --" not in run(f"denoise in.nc -o better.nc {flag}")


def test_the_summary_counts_spikes_and_wild_values():
    spiky, marked = (sensor(CASES[name][0]) for name in ("spiky", "marked"))
    xr.Dataset({"a": spiky, "b": marked}).to_netcdf("in.nc")
    summary = run("denoise in.nc -o out.nc --despike --no-cycles")
    written = xr.load_dataset("out.nc")
    removed = sum(a.geb.analyze(despike=True, cycles=False).spikes.item() for a in (spiky, marked))
    assert f"; {removed} spikes removed" in summary
    assert "treated as gaps in: b (200)" in summary
    assert "despike=True, cycles=False" in written.a.xgeb
    assert (written.b[::10] == -9999).all()


def test_weather_that_was_kept_is_named_with_the_ways_to_remove_it():
    weather = sensor(lfilter([1], [1, -0.7], WHITE))
    weather.to_netcdf("in.nc")
    caption = weather.geb.plot().axes[1].get_title("left").replace("\n", " ")
    title = weather.expand_dims(y=2, x=2).geb.plot(isel={"time": 5}).get_suptitle()
    for words in (caption, title.replace("\n", " ")):
        assert "looks like weather or other real signal, and was kept" in words
        assert 'noise="white"' in words
        assert 'noise="red"' in words
    for printed in (run("inspect in.nc"), run("denoise in.nc -o out.nc")):
        assert re.search("was kept.*--noise white.*--noise red", printed)
    assert "was kept" not in run("inspect in.nc --noise white")


def test_a_wandering_signal_gets_no_advice():
    sensor(np.cumsum(WHITE) + 0.3 * normal(N, seed=1)).to_netcdf("in.nc")
    assert ", use --" not in run("inspect in.nc") + run("denoise in.nc -o out.nc")


@pytest.mark.parametrize("advice", [Advice.NONE, Advice.RED])
def test_red_noise_is_not_named_beside_across(advice):
    fields = {"advice": np.array([advice]), "sigma": np.ones(1), "floor_share": np.array([0.2])}
    votes = findings.votes(fields)
    assert "--noise red" in findings.hint(votes, as_flags=True)
    assert findings.hint(votes, as_flags=True, across_advised=True).endswith("and was kept")
    assert not findings.hint(votes, as_flags=True, across_used=True)
