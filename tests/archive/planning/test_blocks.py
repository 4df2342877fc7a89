"""Headers that declare a lot: `inspect` reads little, and a refusal names enough."""

import math
import re

import netCDF4
import pytest
from typer.testing import CliRunner

from tests.archive.running.test_passes import GRID, described
from xgeb.archive.formats import netcdf
from xgeb.archive.formats.data_model import chunk_counts
from xgeb.archive.planning import blocks
from xgeb.archive.planning.budget import Budget
from xgeb.cli import app


def declare(shape, chunks, types=("f4",), times=False):
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, size in zip(GRID, shape, strict=True):
            file.createDimension(name, size)
        for k, kind in enumerate(types):
            file.createVariable(f"t{k}", kind, GRID, chunksizes=chunks, zlib=True).units = "K"
        if times:
            file.createVariable("time", "f8", "time")[:] = range(shape[0])


def inspect(memory, *flags):
    return CliRunner().invoke(app, ["inspect", "in.nc", "--memory", memory, *flags])


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((100_000, 3000, 3000), (1, 1, 1)),
        ((100_000, 4096, 8192), (1, 4096, 8192)),
        ((1000, 10**6, 10**6), (1000, 10, 10)),
    ],
)
@pytest.mark.slow
def test_inspect_reads_a_bounded_part(shape, chunks, monkeypatch):
    declare(shape, chunks)
    regions, read = [], netcdf.read
    monkeypatch.setattr(netcdf, "read", lambda p, k, r: regions.append(r) or read(p, k, r))
    result = inspect("1GiB")
    assert result.exit_code == 0, result.output
    touched = sum(math.prod(chunk_counts(region, chunks)) for region in regions)
    assert 0 < touched < 100_000
    assert touched * 4 * math.prod(chunks) < 5 << 30


@pytest.mark.parametrize("across", GRID[1:])
def test_across_refuses_a_dimension_of_too_many_windows(across):
    declare((100, 10**10, 8), (100, 8, 8))
    result = inspect("1GiB", "--across", across)
    assert result.exit_code == 1
    assert "10,000,000,000 places is too long for --across" in result.output


@pytest.mark.parametrize("times", [False, True])
def test_the_memory_that_a_refusal_names_is_enough(times):
    declare((100_000, 1, 1), (1000, 1, 1), ("f4", "f8"), times)
    needed = re.search(r"needs about ([\d.]+ \w+)", inspect("2MiB").output)[1]
    assert inspect(needed).exit_code == 0


def test_a_disk_chunk_of_128_mib_fits_under_1_gib():
    budget = Budget(1 << 30, 2)
    source, checked = described((3200, 1024, 1024), (32, 1024, 1024))
    assert blocks.schedule(source, checked, budget).peak <= budget.usable
    assert blocks.copy_tiling(source, source.chunks, budget)[1] <= budget.usable
