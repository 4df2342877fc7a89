import asyncio
import math
import multiprocessing
import os
import subprocess
import sys
import types

import dask
import dask.array as dsa
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import METHODS, noisy
from xgeb import chunked, workers
from xgeb.series.block import denoise_block


def cuts(size):
    edges = st.sets(st.integers(1, size - 1), max_size=4)
    return edges.map(lambda inner: tuple(np.diff([0, *sorted(inner), size]).tolist()))


@pytest.mark.slow
@given(cuts(200), cuts(7), st.sampled_from(METHODS), st.booleans())
def test_every_chunking_gives_the_result_in_memory(time, cell, method, transposed):
    array = noisy(200, 7).where(lambda x: x < 7)
    array = array.T if transposed else array
    lazy = array.chunk(time=time, cell=cell).geb.analyze("time", method=method)
    xr.testing.assert_identical(lazy.compute(), array.geb.analyze("time", method=method))


def test_nothing_computes_and_results_do_not_share_keys(nothing_computes):
    array = noisy(300, 4)
    lazy, sigma = array.chunk(time=50, cell=2), xr.ones_like(array).chunk(time=70)
    choices = [
        {},
        {"method": "zhang2005"},
        {"sigma": 2},
        {"sigma": 3},
        {"sigma": sigma},
        {"noise": "red"},
    ]
    with nothing_computes():
        results = [lazy.geb.denoise("time", **options) for options in choices]
        lazy.geb.analyze("time")
        lazy.to_dataset().geb.denoise("time")
        assert array.geb.denoise("time", sigma=sigma).chunks is not None
    for result, options in zip(dask.compute(*results), choices, strict=True):
        xr.testing.assert_equal(result, array.geb.denoise("time", **options))


@pytest.mark.parametrize("chunks", [(365, 721, 1440), (14610, 721, 1440), (14610, 10, 10)])
def test_blocks_stay_near_dasks_chunk_size(chunks, monkeypatch):
    monkeypatch.setattr("xgeb.memory.available", lambda: 1 << 50)
    array = xr.DataArray(
        dsa.zeros((14610, 721, 1440), chunks=chunks, dtype="f4"), dims=("time", "y", "x")
    )
    block = 4 * math.prod(array.geb.denoise().data.chunksize)
    assert min(64 << 20, 4 * math.prod(chunks)) <= block <= 128 << 20


def test_a_rechunk_that_cannot_fit_warns_at_the_users_line(monkeypatch):
    monkeypatch.setattr("xgeb.memory.available", lambda: 1 << 20)
    lazy = noisy(2000, 100).chunk(time=100)
    with pytest.warns(
        UserWarning, match=r"1.53 MiB.*denoise_files.*Client.*smaller chunks"
    ) as caught:
        lazy.geb.denoise("time")
    assert caught[0].filename == __file__
    lazy.chunk(cell=10).geb.denoise("time")


def test_input_in_memory_is_spread_over_threads(monkeypatch):
    array = noisy(2000, 600, dtype="f4")
    sigma = xr.DataArray(np.linspace(1, 2, 600), dims="cell")
    expected = array.chunk().geb.denoise("time", sigma=sigma).compute()
    shapes = []

    def recording(block, *args, **options):
        shapes.append(block.shape)
        return denoise_block(block, *args, **options)

    monkeypatch.setattr(chunked, "denoise_block", recording)
    result = array.geb.denoise("time", sigma=sigma)
    assert isinstance(result.data, np.ndarray)
    assert len(shapes) > 1
    xr.testing.assert_equal(result, expected)


def test_input_too_large_for_memory_gives_a_lazy_result(monkeypatch):
    monkeypatch.setattr("xgeb.memory.available", lambda: 1 << 28)
    series = noisy(1000).values
    huge = xr.DataArray(np.broadcast_to(series[:, None], (1000, 40_000)), dims=("time", "cell"))
    with dask.config.set({"array.chunk-size": "1MiB"}):
        result = huge.geb.denoise("time")
    assert result.chunks is not None
    np.testing.assert_array_equal(result[:, -1], noisy(1000).geb.denoise())


@pytest.mark.slow
def test_on_a_local_cluster_with_no_warning_of_memory(monkeypatch):
    array = noisy(400, 12)
    monkeypatch.setattr("xgeb.memory.available", lambda: 1)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster),
    ):
        result = array.chunk(time=50).geb.analyze("time", noise="red").compute()
    xr.testing.assert_identical(result, array.geb.analyze("time", noise="red"))


@pytest.mark.slow
def test_blocks_fit_the_workers_even_before_they_start():
    slabs = dsa.zeros((3650, 200, 320), dtype="f4", chunks=(365, -1, -1))
    array, blocks = xr.DataArray(slabs, dims=("time", "y", "x")), []
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0}
    with LocalCluster(threads_per_worker=1, **loopback) as queue, Client(queue):
        for limit in ("auto", "768MiB", "4GiB"):
            queue.new_spec["options"]["memory_limit"] = limit
            blocks.append(4 * math.prod(array.geb.denoise().data.chunksize))
        queue.new_spec["options"]["memory_limit"] = "300MiB"
        for across in (None, ("y", "x")):
            with pytest.raises(MemoryError, match=r"needs workers of about .* one has 300 MiB"):
                array.geb.denoise(across=across)
    assert blocks[1] < blocks[0] < 48 << 20 < blocks[2] <= 128 << 20


@pytest.mark.slow
def test_an_asynchronous_client_computes_the_result():
    array = noisy(400, 12)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}

    async def compute():
        async with Client(asynchronous=True, threads_per_worker=1, **loopback) as client:
            assert workers.active_client() is client
            return await client.compute(array.chunk(time=50).geb.denoise().data)

    np.testing.assert_array_equal(asyncio.run(compute()), array.geb.denoise())


def test_small_workers_send_small_pieces_and_limit_their_caches(monkeypatch):
    sent = []
    rechunk = dsa.Array.rechunk

    def recording(array, chunks, method=None, **options):
        if method == "p2p":
            sent.append(array)
        return rechunk(array, chunks, method=method, **options)

    monkeypatch.setattr(dsa.Array, "rechunk", recording)
    monkeypatch.setattr(workers, "active_client", lambda: types.SimpleNamespace(asynchronous=True))
    years = dsa.zeros((3650, 240, 240), dtype="f4", chunks=(365, -1, -1))
    for worker in (workers.Worker(1 << 30, 1), workers.Worker(6 << 30, 6)):
        monkeypatch.setattr(workers, "smallest", lambda _, worker=worker: worker)
        xr.DataArray(years, dims=("time", "y", "x")).geb.denoise()
    small, large = sent
    assert 8 << 20 < 4 * math.prod(small.chunksize) <= 16 << 20
    assert small.chunks[1:] == years.chunks[1:]
    assert large.chunks == years.chunks
    assert any(name.startswith("limit_chunk_caches") for name in small.dask.layers)


WITH_QUERY_PLANNING = """
import sys
import numpy as np, xarray as xr, xgeb
from xgeb.grids import tiling

tiling.MOST_CELLS = 256  # for several windows
values = np.random.default_rng(0).normal(size=(48, 20, 20)).astype("f4")
array = xr.DataArray(values, dims=("time", "y", "x"), name="tas")
known = {"sigma": xr.DataArray(np.linspace(1, 2, 20), dims="y"), "where": array < 2}
array.to_netcdf("in.nc")
results = []
for across in (None, ["y", "x"]):
    for options in ({}, known):
        for data in (array, array.chunk(time=20, y=7)):
            results.append(data.geb.denoise(across=across, **options).compute().values)
    xgeb.denoise_files("in.nc", "out.nc", across=across, overwrite=True, quiet=True)
    results.append(xr.load_dataarray("out.nc").values)
angles = (array % 180).assign_attrs(units="degree", valid_max=179.9)  # each a lazy choice
results.append(angles.to_dataset().chunk(time=20).geb.denoise().tas.compute().values)
report = array.chunk(time=20, y=7).geb.analyze().compute()
assert report.identical(array.geb.analyze())
np.save(sys.argv[1], results)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(dsa, "array_expr_enabled"), reason="Dask is too old")
def test_query_planning_changes_no_result(tmp_path):
    for setting in ("True", "False"):
        command = [sys.executable, "-c", WITH_QUERY_PLANNING, setting]
        environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": setting}
        subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "True.npy"), np.load(tmp_path / "False.npy"))


def test_thin_chunks_are_joined_before_they_are_cut():
    days = dsa.zeros((3650, 80, 100), dtype="f4", chunks=(1, -1, -1))
    result = xr.DataArray(days, dims=("time", "y", "x")).geb.denoise()
    assert len(result.data.dask) < 1.3 * 3650


def denoised_sum(array):
    return float(array.geb.denoise("time", method="universal").sum())


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_call_after_a_fork(monkeypatch):
    monkeypatch.setattr(chunked, "SMALLEST_SHARE", 1000)
    monkeypatch.setattr(workers, "cores", lambda: 2)
    array = noisy(200, 40)
    expected = denoised_sum(array)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(denoised_sum, (array,)).get(60) == expected
