"""`compress` and `chunks`, and the chunks that are chosen without them."""

import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import xgeb
from tests.archive.running.test_passes import GRID, described
from tests.helpers import need_filter
from xgeb.archive.planning import blocks
from xgeb.archive.planning.budget import Budget
from xgeb.archive.planning.storage import Storage
from xgeb.cli import app


@given(
    st.tuples(st.integers(20, 50_000), st.integers(1, 1500), st.integers(1, 1500)), st.booleans()
)
def test_by_default_a_series_lies_in_one_small_chunk_within_one_block(shape, by_step):
    disk = (1, *shape[1:]) if by_step else (shape[0], 1, 1)
    columns = blocks.schedule(*described(shape, disk), Budget(1 << 30, 2)).series_blocks
    chunks = Storage.of(None, None).chunks_for(GRID, columns, 4)
    assert chunks[0] == shape[0]
    assert min(math.prod(shape), 1 << 15) <= math.prod(chunks) <= 1 << 20
    assert all(cut % chunks[k] == 0 for k in (1, 2) for cut in columns.cuts[k][:-1])


@pytest.mark.parametrize(
    ("flags", "chunks", "encoding"),
    [
        ("--chunks time=1 --compress zlib:4", (1, 23, 17), {"zlib": True, "complevel": 4}),
        ("--chunks lat=5 --chunks lon=-1 --compress zstd", (400, 5, 17), {"zstd": True}),
        ("--chunks time=999 --chunks lon=2 --compress none", (400, 23, 2), {"zlib": False}),
    ],
)
def test_netcdf_is_stored_as_asked(years, flags, chunks, encoding):
    need_filter(flags.split()[-1])
    command = f"denoise year*.nc -o out.nc --memory 8MiB --stderr {flags}"
    assert CliRunner().invoke(app, command.split()).exit_code == 0
    result, expected = xr.load_dataset("out.nc"), xr.DataArray(years, dims=GRID).geb.analyze()
    np.testing.assert_array_equal([result.x, result.x_stderr], [expected.denoised, expected.stderr])
    assert result.x.encoding["chunksizes"] == result.x_stderr.encoding["chunksizes"] == chunks
    assert all(encoding.items() <= result[name].encoding.items() for name in ("x", "area"))


@pytest.mark.parametrize(("version", "zlib"), [(2, "zlib"), (3, "gzip")])
@pytest.mark.slow
def test_zarr_is_stored_as_asked(years, version, zlib):
    given = xr.load_dataset("year0.nc").drop_encoding()
    given.to_zarr("in.zarr", zarr_format=version, consolidated=False)
    for compress, name in (("zlib:4", zlib), ("zstd", "zstd"), ("none", "()")):
        options = {"compress": compress, "chunks": {"time": 50}, "overwrite": True}
        result = xr.load_dataset(xgeb.denoise_files("in.zarr", "out.zarr", **options)).x
        assert name in str(result.encoding["compressors"]).lower()
        assert result.encoding["chunks"] == (50, 23, 17)
        xr.testing.assert_equal(result, given.x.geb.denoise())


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--compress=lz4", "--compress lz4 must be none, zlib or zstd"),
        ("--compress=zlib:10", "zlib:1 to zlib:9"),
        ("--chunks=time=0", "above 0"),
        ("--chunks=time", "must be DIM=SIZE"),
        ("--chunks=depth=3", "lie along: lat, lon, time"),
        ("--isel=time=3", "must be DIM=START:STOP"),
    ],
)
def test_bad_flags_are_refused(years, flag, message):
    result = CliRunner().invoke(app, ["denoise", "year0.nc", "-o", "out.nc", flag])
    assert result.exit_code == 1
    assert message in result.output
