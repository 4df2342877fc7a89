"""How much memory there is, and how to write an amount of it."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_FILES = {  # of the limit and the use, and the prefix of the totals, in versions 2 and 1
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available() -> int:
    """Return the bytes that this process can still use, within a container or batch job too."""
    free = int(psutil.virtual_memory().available)
    return max(min([free, *_left_in_cgroups(), *_left_by_ulimit()]), 0)


def _left_in_cgroups() -> Iterator[int]:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in _FILES:
                limit, usage, prefix = _FILES[controllers]
                group = Path(path.lstrip("/"))
                for folder in (_CGROUPS / controllers / f for f in (group, *group.parents)):
                    with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                        yield int((folder / limit).read_text()) - _held(folder / usage, prefix)


def _held(usage: Path, prefix: str) -> int:
    """Return what all of a cgroup's processes hold, less the cached files that can be dropped."""
    try:
        counts = dict(map(str.split, usage.with_name("memory.stat").read_text().splitlines()))
        cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
        return int(usage.read_text()) - cached
    except (OSError, ValueError):
        return int(psutil.Process().memory_info().rss)


def _left_by_ulimit() -> Iterator[int]:
    if sys.platform == "linux":  # elsewhere these limits are absent, or not enforced
        import resource

        used = psutil.Process().memory_info()
        for kind, held in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - held


def format_bytes(size: float) -> str:
    """Return a size such as '1.5 GiB'."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
