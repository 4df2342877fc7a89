import types

import netCDF4
import numpy as np
import pytest

from xgeb import workers


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [("SLURM_CPUS_PER_TASK", "4", 4), ("NSLOTS", "128", 64), ("NCPUS", "", 64), ("NCPUS", "0", 64)],
)
def test_a_queues_grant_limits_the_cores(name, value, expected, monkeypatch):
    monkeypatch.setattr("os.environ", {name: value})
    monkeypatch.setattr(workers, "CPU_COUNT", 64)
    assert workers.cores() == expected


def test_a_queued_job_is_shared_among_its_processes():
    spec = {"options": {"cores": 8, "processes": 4, "memory": "32GiB"}}
    queue = types.SimpleNamespace(new_worker_spec=lambda: {"job-0": spec})
    client = types.SimpleNamespace(asynchronous=True, cluster=queue)
    assert workers.smallest(client) == workers.Worker(8 << 30, 2)


@pytest.mark.parametrize("cluster", [None, object()])
def test_a_cluster_need_not_say_what_it_has_queued(cluster):
    assert workers.smallest(types.SimpleNamespace(asynchronous=True, cluster=cluster)) is None


@pytest.mark.parametrize(("memory", "cache"), [(1 << 20, 1 << 20), (1 << 50, 64 << 20)])
def test_only_a_crowded_worker_opens_files_with_a_small_cache(memory, cache, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 4)
        file.createVariable("x", "f4", "time", zlib=True)
    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(64 << 20)
    try:
        chunk = np.ones(3)
        assert workers.limit_chunk_caches(chunk, memory=memory) is chunk
        with netCDF4.Dataset(tmp_path / "a.nc") as file:
            assert file["x"].get_var_chunk_cache()[0] == cache
    finally:
        netCDF4.set_chunk_cache(*before)


@pytest.mark.parametrize(("memory", "is_limited"), [(1 << 30, True), (8 << 30, False)])
def test_only_small_workers_start_with_a_small_cache(memory, is_limited):
    calls = []
    client = types.SimpleNamespace(asynchronous=False, run=lambda *args, **_: calls.append(args))
    workers.limit_first_chunk_caches(client, workers.Worker(memory, 2))
    assert calls == ([(netCDF4.set_chunk_cache, 1 << 20)] if is_limited else [])
