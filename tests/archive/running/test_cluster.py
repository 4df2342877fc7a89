"""A real scheduler and two worker processes, on loopback."""

import os
import signal
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin, WorkerPlugin

import xgeb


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
        self.started += finish == "executing" and "finish" in str(key)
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


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_an_address_gives_the_same_values_by_p2p(years, cluster, output):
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
    assert any("rechunk-p2p" in key or "rechunk-transfer" in key for key in seen.keys)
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
