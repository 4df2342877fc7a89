"""`across` on files: out of core and on a cluster, with the values of the accessor."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from numpy.testing import assert_array_equal

import xgeb
from tests.grids.fields import ACROSS, GRID, weather, with_noise
from tests.helpers import write_raw
from xgeb.archive.planning import blocks
from xgeb.plotting.map_figure import Maps

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def grid():
    array = with_noise(weather((40, 7, 300))).astype("f4")
    array[:, :3, 200:] = np.nan
    return array


def write(grid, chunks):
    level = (1 + abs(grid[::-1].fillna(0)) / 50).rename(None)
    variables = {
        "sst": (GRID, grid.values, {}),
        "u": (GRID, level.values, {}),
        "v": ("x", level[0, 5].values, {}),
    }
    write_raw("in.nc", variables, chunksizes=chunks)
    return {"u": level, "v": level[0, 5], None: None}


def assert_same(output, expected):
    result = xr.load_dataset(output)
    assert_array_equal(result.sst, expected.denoised)
    assert_array_equal(result.sst_stderr, expected.stderr)
    assert not list(Path().glob(".xgeb*"))


@pytest.mark.parametrize(
    ("chunks", "sigma", "output"),
    [((1, 7, 300), "u", "out.nc"), ((16, 3, 41), None, "out.zarr"), ((9, 2, 299), "v", "out.nc")],
)
def test_any_layout_gives_the_result_in_memory(grid, chunks, sigma, output, monkeypatch):
    monkeypatch.setattr(blocks, "LARGEST_BLOCK", 1 << 16)
    level = write(grid, chunks)[sigma]
    xgeb.denoise_files("in.nc", output, across=ACROSS, variables="sst", sigma=sigma, stderr=True)
    assert_same(output, grid.geb.analyze(across=ACROSS, sigma=level))


def test_a_cluster_gives_the_same_values(grid):
    levels = write(grid, (1, 7, 300))
    # Workers in this process: a kernel that is compiled afresh may round unlike one from the cache.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **loopback) as cluster:
        for sigma, output in ((None, "a.zarr"), ("u", "b.nc"), ("v", "c.nc")):
            options = {"across": ACROSS, "variables": "sst", "sigma": sigma, "stderr": True}
            xgeb.denoise_files("in.nc", output, scheduler=cluster.scheduler_address, **options)
            assert_same(output, grid.geb.analyze(across=ACROSS, sigma=levels[sigma]))


def test_a_window_that_cannot_fit_is_refused(grid):
    write(grid, (1, 7, 300))
    with pytest.raises(MemoryError, match=r"A window of [\d,]+ series of 40 samples in sst needs"):
        xgeb.denoise_files("in.nc", "out.nc", across=ACROSS, memory="20MiB")


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_the_picture_is_a_map_of_the_output(grid, output, monkeypatch):
    drawn, draw = [], Maps.draw
    monkeypatch.setattr(Maps, "draw", lambda self, figure: drawn.append(self) or draw(self, figure))
    write(grid[..., 190:210], (1, 7, 20))
    options = {"across": ACROSS, "variables": "sst", "plot": "map.png"}
    with pytest.raises(ValueError, match="Cannot plot x=1 of sst, as the map runs along y and x"):
        xgeb.denoise_files("in.nc", output, plot_at={"x": 1}, **options)
    xgeb.denoise_files("in.nc", output, plot_at={"time": 3}, **options)
    assert_array_equal(drawn[0].data, grid[3, :, 190:210])
    assert_array_equal(drawn[0].denoised, xr.load_dataset(output).sst[3])
    assert Path("map.png").stat().st_size > 5000


def test_a_section_has_dates_and_depth_runs_downwards(grid, monkeypatch):
    figures = []
    draw = Maps.draw
    monkeypatch.setattr(Maps, "draw", lambda self, fig: figures.append(fig) or draw(self, fig))
    variables = {
        "sst": (("ping", "depth"), grid.values[:, 5, :20], {"units": "K"}),
        "taken": (("ping",), np.arange(40.0), {"units": "days since 2020-01-01"}),
        "depth": (("depth",), np.arange(20.0), {"units": "m", "positive": "down"}),
    }
    xr.Dataset(variables).to_netcdf("in.nc")
    xgeb.denoise_files("in.nc", "out.nc", across="depth", plot="section.png")
    ax = figures[0].axes[0]
    assert ax.yaxis_inverted()
    assert ax.get_xlim()[0] == np.datetime64("2020-01-01").astype(int) - 0.5


def test_spikes_are_replaced_and_counted(grid, capsys):
    bad = (np.random.default_rng(0).random(grid.shape) < 0.002) & grid.notnull().values
    spiked = grid + np.float32(20) * bad
    write(spiked, (1, 7, 300))
    options = {"across": ACROSS, "despike": True}
    xgeb.denoise_files("in.nc", "out.nc", variables="sst", stderr=True, **options)
    expected = spiked.geb.analyze(**options)
    assert_same("out.nc", expected)
    assert expected.spike.values[bad].mean() > 0.95
    assert f"{int(expected.spike.sum()):,} spikes" in capsys.readouterr().out
