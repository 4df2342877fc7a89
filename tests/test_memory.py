import sys

import psutil
import pytest

from xgeb import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


def test_what_others_in_the_cgroup_hold_is_not_available_but_their_cache_is(tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    for name, text in {
        "memory.max": 4000,
        "memory.current": 3900,
        "memory.stat": "anon 3500\ninactive_file 300\nactive_file 100",
        "memory/memory.limit_in_bytes": 4000,
        "memory/memory.usage_in_bytes": 3900,
        "memory/memory.stat": "inactive_file 7\ntotal_inactive_file 400",
    }.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available() == 500


@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_ulimit_counts(name, field, monkeypatch):
    import resource

    limit = getattr(psutil.Process().memory_info(), field) + (200 << 20)
    limits = {getattr(resource, name): limit}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)])
    assert 100 << 20 < memory.available() < 300 << 20
