"""Out of core: any layout, within the budget, each chunk read about once."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xgeb
from tests.helpers import noisy, read_masked, write_raw
from xgeb.archive.formats import netcdf
from xgeb.archive.joining.source import Piece, Source
from xgeb.archive.planning import blocks
from xgeb.archive.planning.budget import Budget
from xgeb.labelled import sampling
from xgeb.labelled.analysis import check_array

GRID = ("time", "lat", "lon")


def in_memory(values, dims=GRID, **options):
    return xr.DataArray(values, dims=dims).geb.analyze("time", **options)


@pytest.fixture
def reads(monkeypatch):
    """Collect the regions of x that are read from NetCDF."""
    seen, read = [], netcdf.read
    monkeypatch.setattr(
        netcdf, "read", lambda p, k, r: (k[1] == "x" and seen.append(r)) or read(p, k, r)
    )
    return seen


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
@pytest.mark.parametrize(("memory", "fan_out"), [("1GiB", 512), ("3MiB", 512), ("1MiB", 4)])
@pytest.mark.slow
def test_a_split_record_gives_the_result_in_memory(
    years, reads, output, memory, fan_out, monkeypatch
):
    monkeypatch.setattr(blocks, "FAN_OUT", fan_out)
    Path("tmp").mkdir()
    xgeb.denoise_files(
        ["year2.nc", "year[01].nc"], output, memory=memory, scratch="tmp", stderr=True
    )
    result, expected = xr.load_dataset(output), in_memory(years)
    assert_array_equal(result.x, expected.denoised)
    assert_array_equal(result.x_stderr, expected.stderr)
    assert result.x.ancillary_variables == "x_stderr"
    assert result.area.dims == ("lat", "lon")
    # Each step's chunk once, after a glance at the first few that tells a measurement.
    assert sum(r[0].stop - r[0].start for r in reads) == 400 + sampling.FEWEST_STEPS
    assert {p.name for p in Path().iterdir()} == {"tmp", output, "year0.nc", "year1.nc", "year2.nc"}
    assert not list(Path("tmp").iterdir())


@pytest.mark.parametrize(
    ("dims", "chunks"),
    [
        (GRID, None),
        (GRID, (50, 19, 7)),
        (GRID, (300, 2, 2)),
        (GRID, (1, 1, 3)),
        (("lat", "time", "lon"), (19, 30, 11)),
        (("lat", "lon", "time"), (13, 11, 100)),
    ],
)
@pytest.mark.slow
def test_any_layout_and_a_noise_level_from_the_file(dims, chunks):
    array = xr.DataArray(noisy(300, 19 * 11).values.reshape(300, 19, 11), dims=GRID)
    level = 1 + abs(array[::-1]) / 10
    variables = {
        "x": (dims, array.transpose(*dims).values, {}),
        "u": (dims, level.transpose(*dims).values, {}),
    }
    write_raw("in.nc", variables, **({"chunksizes": chunks} if chunks else {}))
    xgeb.denoise_files("in.nc", "out.nc", memory="2MiB", sigma="u")
    assert_array_equal(read_masked("out.nc", "x"), array.geb.denoise(sigma=level).transpose(*dims))
    assert_array_equal(read_masked("out.nc", "u"), variables["u"][1])


@pytest.mark.slow
def test_a_noise_level_as_a_number_or_a_labelled_array(years):
    time = xr.date_range("2000-01-01", periods=400)
    level = xr.DataArray(
        np.random.default_rng(0).uniform(1, 2, (23, 400)), {"lat": np.arange(23.0), "time": time}
    )
    for sigma in (1.5, level, level[:, 0].drop_vars("time")):
        xgeb.denoise_files("year*.nc", "out.nc", memory="4MiB", sigma=sigma, overwrite=True)
        assert_array_equal(read_masked("out.nc", "x"), in_memory(years, sigma=sigma).denoised)
    with pytest.raises(ValueError, match="does not align"):
        xgeb.denoise_files("year*.nc", "other.nc", sigma=level[::-1])


def described(shape, chunks):
    source = Source(
        ("/", "x"),
        shape,
        np.dtype("f4"),
        None,
        (Piece(None, None, 0, 0, 0, chunks, None),),
        4 * math.prod(chunks),
    )
    array = xr.DataArray(np.broadcast_to(np.float32(0), shape), dims=GRID)
    return source, check_array(array, "time", {})


@given(st.tuples(st.integers(20, 50_000), st.integers(1, 1500), st.integers(1, 1500)), st.data())
def test_schedules_fit_cover_and_nest(shape, data):
    chunks = tuple(
        data.draw(st.integers(1, min(n, most)))
        for n, most in zip(shape, (10, 1500, 1500), strict=True)
    )
    budget = Budget(1 << 30, data.draw(st.integers(1, 16)))
    schedule = blocks.schedule(*described(shape, chunks), budget)
    tilings = [*schedule.stages, schedule.series_blocks]
    assert schedule.peak <= budget.usable
    assert all(3 * 4 * math.prod(t.largest) * schedule.workers <= budget.usable for t in tilings)
    for written, read in pairwise(tilings):
        assert set(read.edges) <= set(written.edges)
        assert all(set(written.cuts[k]) <= set(read.cuts[k]) for k in (1, 2))  # no shared chunk
    touched = [
        sum(-(-b // c) - a // c for a, b in pairwise(cuts)) / -(-n // c)
        for cuts, c, n in zip(tilings[0].cuts, chunks, shape, strict=True)
    ]
    assert math.prod(touched) <= 2


def test_what_cannot_fit_is_refused_with_the_figures():
    budget = Budget(1 << 30, 2)
    with pytest.raises(
        MemoryError, match=r"series of 30,000,000 samples in x needs about .* 1 GiB"
    ):
        blocks.schedule(*described((30_000_000, 1, 1), (4096, 1, 1)), budget)
    with pytest.raises(MemoryError, match=r"disk chunk of 1\.41 GiB"):
        blocks.schedule(*described((3650, 721, 1440), (365, 721, 1440)), budget)
