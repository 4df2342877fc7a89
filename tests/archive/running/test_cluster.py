"""A real scheduler and two worker processes, on loopback."""

import asyncio
import os
import signal
import socket
import time
from pathlib import Path

import dask
import pytest
import xarray as xr
from distributed import Client, Future, LocalCluster, SchedulerPlugin, WorkerPlugin
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from xgeb.archive.running import checkpoint, progress

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as started:
        yield started


class Seen(SchedulerPlugin):
    def __init__(self):
        self.keys = set()

    def transition(self, key, *args, **kwargs):
        self.keys.add(str(key))


class DieOnce(WorkerPlugin):
    """Kills the worker that is first to start its second block of series."""

    def __init__(self, marker):
        self.marker, self.started = marker, 0

    def transition(self, key, start, finish, **kwargs):
        self.started += finish == "executing" and "denoising" in str(key)
        if self.started == 2:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def assert_same_as_on_threads(output, **options):
    xgeb.denoise_files("year*.nc", "local.nc", **options)
    xr.testing.assert_equal(xr.load_dataset(output), xr.load_dataset("local.nc"))
    assert not list(Path().glob(".xgeb*"))


def test_the_workers_follow_a_condition(years, cluster):
    options = {"where": "x < 6", "memory": "3MiB"}
    xgeb.denoise_files("year*.nc", "out.nc", scheduler=cluster.scheduler_address, **options)
    assert (xr.load_dataset("out.nc").x == years).values[years >= 6].all()
    assert_same_as_on_threads("out.nc", **options)


@pytest.mark.parametrize(("output", "across"), [("out.nc", None), ("out.zarr", ("lat", "lon"))])
def test_the_workers_fill_and_flag_the_same_values(years, cluster, output, across):
    dataset = xr.concat([xr.load_dataset(f"year{k}.nc")[["x"]] for k in range(3)], "time")
    options = {"fill": True, "max_gap": "3D", "where": "x < 6", "across": across}
    expected = dataset.geb.denoise(**options)
    assert 0 < expected.x_filled.sum() < (~(years < 6)).sum()
    address = cluster.scheduler_address
    xgeb.denoise_files("year*.nc", output, scheduler=address, **options)
    with Client(cluster):
        lazy = dataset.chunk(time=50, lat=9).geb.denoise(**options).compute()
    for result in (xr.load_dataset(output), lazy):
        assert_allclose(result.x, expected.x, atol=1e-5)
        assert_array_equal(result.x_filled, expected.x_filled)


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_an_address_gives_the_same_values(years, cluster, output):
    seen = Seen()
    cluster.scheduler.add_plugin(seen)
    xgeb.denoise_files(
        "year*.nc",
        output,
        scheduler=cluster.scheduler_address,
        memory="4MiB",
        stderr=True,
        sigma=1.1,
    )
    assert {"staging", "denoising"} <= {key.split("-")[1] for key in seen.keys}
    assert_same_as_on_threads(output, stderr=True, sigma=1.1)


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_an_active_client_is_used_and_a_worker_may_die(years, cluster, output, tmp_path):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        client.register_plugin(DieOnce(tmp_path / "died"), name="die")
        xgeb.denoise_files("year*.nc", output, memory="3MiB")
        client.wait_for_workers(2)
        client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    assert_same_as_on_threads(output)


def test_a_job_goes_on_after_its_futures_are_cancelled(years, cluster, monkeypatch, capsys):
    add = checkpoint.Checkpoint.add
    with Client(cluster) as client:

        def cancel_the_rest(self, name, block):
            add(self, name, block)
            if "series" in name:
                client.cancel([Future(key, client) for key in list(client.futures)])

        with monkeypatch.context() as patch:
            patch.setattr(checkpoint.Checkpoint, "add", cancel_the_rest)
            with pytest.raises(OSError, match="has gone, or has cancelled the job"):
                xgeb.denoise_files("year*.nc", "out.nc", memory="3MiB", resume=True)
        while any(client.processing().values()):
            time.sleep(0.05)
        xgeb.denoise_files("year*.nc", "out.nc", memory="3MiB", resume=True)
    said = capsys.readouterr().out
    assert "Resuming" in said
    assert "Cluster: 2 worker(s) with 2 thread(s)" in said
    assert_same_as_on_threads("out.nc")


def test_workers_in_the_queue_are_awaited_and_refused_if_too_small(years, monkeypatch, capsys):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    unwatched = {f"distributed.worker.memory.{k}": False for k in ("target", "spill", "pause")}
    small = {"threads_per_worker": 1, "memory_limit": "300MiB", "processes": False}
    with dask.config.set(unwatched), LocalCluster(n_workers=0, **small, **loopback) as queue:
        monkeypatch.setattr(progress.Progress, "describe", lambda *_: queue.scale(1))
        with pytest.raises(MemoryError, match=r"needs workers of about .* one has 300 MiB"):
            xgeb.denoise_files("year*.nc", "out.nc", scheduler=queue.scheduler_address)
    assert "Waiting for workers" in capsys.readouterr().out


def test_jobs_that_hold_every_thread_still_finish(years, cluster):
    inputs = str(Path("year*.nc").absolute())
    outputs = [str(Path(f"out{k}.nc").absolute()) for k in range(2)]
    with Client(cluster) as client:
        jobs = client.map(xgeb.denoise_files, [inputs] * 2, outputs, quiet=True)
        for job in jobs:
            job.result(timeout=240)
    for output in outputs:
        assert_same_as_on_threads(output, overwrite=True)


def limit_file_size(size):
    import resource

    earlier, most = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, most))
    return earlier


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
@pytest.mark.parametrize(("output", "what"), [("o.nc", "scratch files"), ("o.zarr", "the output")])
def test_a_worker_that_cannot_write_is_named(years, cluster, output, what):
    message = rf"A worker on {socket.gethostname()} failed: Cannot write {what} in {Path.cwd()} \("
    with Client(cluster) as client:
        client.wait_for_workers(2)
        earlier, _ = client.run(limit_file_size, 50_000).values()
        try:
            with pytest.raises(OSError, match=message):
                xgeb.denoise_files("year0.nc", output)
        finally:
            client.run(limit_file_size, earlier)


def test_an_asynchronous_client_is_refused_with_a_way_out(years, cluster):
    async def denoise():
        async with Client(cluster.scheduler_address, asynchronous=True):
            with pytest.raises(ValueError, match="cannot use an asynchronous Client"):
                xgeb.denoise_files("year0.nc", "out.nc")
            await asyncio.to_thread(
                xgeb.denoise_files, "year0.nc", "out.nc", scheduler=cluster.scheduler_address
            )

    asyncio.run(denoise())
    assert Path("out.nc").exists()
