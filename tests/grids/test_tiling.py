"""Windows: any chunks give one answer, and their edges do not show."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xgeb
from tests.grids.fields import ACROSS, clouded, weather, with_noise
from xgeb.grids import patches, tiling
from xgeb.labelled.analysis import check_array


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(tiling, "MOST_CELLS", 196)


@given(st.integers(1, 3000), st.integers(2, 600), st.data())
def test_tapers_cover_an_axis_and_add_up_to_one(length, most, data):
    cover = patches.tight_cover(length, most, data.draw(st.integers(0, most // 2)))
    total = np.zeros(length)
    for where, taper in zip(cover.slices, cover.tapers, strict=True):
        total[where] += taper
    assert cover.size <= most
    assert_allclose(total, 1)


@pytest.mark.parametrize("chunks", [{"time": 1}, {"y": (1, 20, 4), "x": 7, "time": 13}])
def test_every_chunking_gives_the_result_in_memory(small_windows, nothing_computes, chunks):
    noisy = clouded(with_noise(weather((32, 25, 16))), 0.05).astype("f4")
    noisy[:, :15, :9] = np.nan  # a whole window of land
    sigma = xr.DataArray(np.linspace(0.9, 1.1, 25), dims="y")
    with nothing_computes():
        lazy = xgeb.analyze(noisy.chunk(chunks), across=ACROSS, sigma=sigma.chunk(9))
    xr.testing.assert_equal(lazy.compute(), xgeb.analyze(noisy, across=ACROSS, sigma=sigma))


def test_lazy_results_with_other_options_do_not_share_tasks():
    noisy = with_noise(weather((32, 6, 6))).chunk()
    ways = [{"across": "y"}, {"across": "x"}, {"across": "x", "sigma": 3}]
    lazy = xr.concat([noisy.geb.denoise(**way) for way in ways], "way").compute()
    for found, way in zip(lazy, ways, strict=True):
        xr.testing.assert_equal(found, noisy.compute().geb.denoise(**way))


@pytest.mark.slow
def test_there_are_no_seams():
    truth = weather((64, 30, 110))
    error = with_noise(truth).geb.denoise(across=ACROSS).values - truth
    for measure in (error, np.diff(error)):
        by_column = np.sqrt(np.mean(measure**2, axis=(0, 1)))[5:-5]
        assert by_column.max() < 1.3 * np.median(by_column)


def test_a_cell_changes_nothing_beyond_its_windows(small_windows):
    noisy = with_noise(weather((32, 8, 70)))
    before = noisy.geb.denoise(across=ACROSS)
    noisy[:, 0, 0] *= 2
    changed = (noisy.geb.denoise(across=ACROSS) != before).any(("time", "y"))
    assert changed[:10].all()
    assert not changed[25:].any()


def test_directions_are_joined_on_the_circle(small_windows):
    noisy = with_noise(weather((32, 8, 50), size=2), 5) % 360
    result = noisy.geb.denoise(across=ACROSS, period=360)
    assert (np.minimum(result, 360 - result) < 15).all()


@settings(max_examples=20)
@given(st.integers(16, 20_000), st.integers(200, 1500), st.integers(200, 1500))
def test_work_is_linear_and_memory_is_bounded(steps, rows, columns):
    array = xr.DataArray(
        np.broadcast_to(np.float32(0), (steps, rows, columns)), dims=("time", *ACROSS)
    )
    windows = check_array(array, "time", {"across": ACROSS}).windows(array.shape)
    assert len(windows) * windows.cells < 1.7 * rows * columns
    assert windows.working_bytes(array.dtype) < 600 << 20
