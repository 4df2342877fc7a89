import types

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
    client = types.SimpleNamespace(asynchronous=True, cluster=types.SimpleNamespace(new_spec=spec))
    assert workers.smallest(client) == workers.Worker(8 << 30, 2)
