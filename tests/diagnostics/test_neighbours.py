"""`inspect` and the summary tell weather from noise."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from tests.grids.fields import GRID, weather, with_noise
from tests.helpers import write_raw
from xgeb.archive.planning import blocks
from xgeb.cli import app
from xgeb.diagnostics import neighbours

SHAPE = (200, 8, 9)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(values, *flags):
    write_raw("in.nc", {"tas": (GRID, np.asarray(values), {"units": "K"})})
    commands = ["inspect", "in.nc"], ["denoise", "in.nc", "-o", "out.nc"]
    results = [CliRunner().invoke(app, [*command, *flags]) for command in commands]
    assert [result.exit_code for result in results] == [0, 0]
    return [result.output for result in results]


def size(output):
    return float(re.search(r"([\d.]+) K rms", output)[1])


def test_weather_is_called_real():
    for output in printed(weather(SHAPE, size=2)):
        assert "probably real: neighbours along y, x" in output
        assert "--across y --across x would keep" in output
        assert size(output) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("water", [np.s_[:, :, 32:], np.s_[:, 21:23, 41:43]], ids=["sea", "lake"])
@pytest.mark.parametrize("phrase", ["probably real", "use --despike"])
@pytest.mark.slow
def test_land_does_not_hide_a_finding_among_many_blocks(water, phrase, monkeypatch):
    monkeypatch.setattr(blocks, "LARGEST_BLOCK", 1 << 16)
    shape = (200, 64, 64)
    spikes = 30 * (np.random.default_rng(0).random(shape) < 0.02)
    found = weather(shape) if phrase == "probably real" else with_noise(np.zeros(shape)) + spikes
    values = np.full(shape, np.nan)
    values[water] = np.asarray(found)[water]
    write_raw("in.nc", {"tas": (GRID, values, {"units": "K"})}, chunksizes=(200, 4, 4))
    assert phrase in CliRunner().invoke(app, ["denoise", "in.nc", "-o", "out.nc"]).output


def test_regular_gaps_do_not_hide_a_finding():
    values = np.array(weather((2048, 8, 9)))
    values[::2] = np.nan
    for output in printed(values):
        assert "probably real" in output


def test_a_loss_that_neighbours_do_not_share_leads_to_a_question():
    season = 5 * np.sin(np.arange(200) / 20)[:, None, None] + np.zeros(SHAPE)
    for output in printed(with_noise(season, 0.5)):
        assert "probably noise" not in output  # stations far apart would look the same
        assert "Do those neighbours lie close together?" in output
        assert "--across y --across x should do much better" in output
        assert size(output) == pytest.approx(0.5, rel=0.1)


def test_series_that_share_nothing_get_no_advice():
    for output in printed(with_noise(np.zeros(SHAPE))):
        assert "--across" not in output


def test_with_across_inspect_shows_its_noise_level_and_nothing_is_advised():
    inspected, summary = printed(with_noise(weather(SHAPE), 0.5), "--across", "y", "--across", "x")
    assert "(200 samples), across y and x: tas" in inspected
    assert float(re.search(r"noise level: ([\d.]+)", inspected)[1]) == pytest.approx(0.5, rel=0.1)
    assert "--across" not in inspected + summary


@pytest.mark.slow
def test_a_climate_model_is_called_real(real_data):
    path = real_data / "A1B_north_america.nc"
    assert "probably real" in CliRunner().invoke(app, ["inspect", str(path)]).output


def test_noise_that_cells_share_without_a_signal_gets_no_advice():
    white = with_noise(np.zeros(SHAPE)).values
    for output in printed(white + np.roll(white, 1, axis=2) / 3):
        assert "--across" not in output


def test_across_is_never_named_beside_red_noise():
    for output in printed(lfilter([1], [1, -0.7], weather((600, 8, 9)), axis=0)):
        assert "was kept" in output
        assert ("--across" in output) != ("--noise red" in output)


def test_a_pure_number_has_no_unit():
    sums = neighbours.NeighbourSums(samples=1, removed_squares=4.0, pairs=np.array([0, 1]))
    assert neighbours.verdict(sums, ("time", "x"), "1").amount.startswith("2 rms")


@pytest.mark.parametrize(("of_removed", "is_advised"), [(0.0, False), (0.3, False), (0.9, True)])
def test_across_displaces_red_noise_only_where_something_real_was_lost(of_removed, is_advised):
    sums = neighbours.NeighbourSums(1, 1.0, np.ones(1), np.full(1, of_removed), np.ones(1))
    assert neighbours.verdict(sums, ("x", "time"), "K").advice
    assert bool(neighbours.verdict(sums, ("x", "time"), "K", beside_red=True).advice) == is_advised
