"""How much memory there is, and how to write an amount of it."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

ROUNDING_MARGIN = 1.01  # a need times this is still enough once `format_bytes` has rounded it

_CGROUPS = Path("/sys/fs/cgroup")


class _CgroupNames(NamedTuple):
    limit: str  # the file that holds it
    usage: str
    stat_prefix: str  # of the totals in memory.stat


# By the controllers that /proc/self/cgroup lists: none in version 2, "memory" in version 1.
_CGROUP_NAMES = {
    "": _CgroupNames("memory.max", "memory.current", ""),
    "memory": _CgroupNames("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available() -> int:
    """Return the bytes that this process can still use, within a container or batch job too."""
    free = int(psutil.virtual_memory().available)
    return max(min([free, *_left_in_cgroups(), *_left_by_ulimit()]), 0)


def _left_in_cgroups() -> Iterator[int]:
    """Yield what is left under the limit of this process's cgroup, and of each above it."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers not in _CGROUP_NAMES:
            continue
        names = _CGROUP_NAMES[controllers]
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUPS / controllers / group
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((folder / names.limit).read_text()) - _held(folder, names)


def _held(folder: Path, names: _CgroupNames) -> int:
    """Return what all of a cgroup's processes hold, less the cached files that can be dropped."""
    try:
        stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        active = int(stat.get(f"{names.stat_prefix}active_file", 0))
        inactive = int(stat.get(f"{names.stat_prefix}inactive_file", 0))
        return int((folder / names.usage).read_text()) - active - inactive
    except (OSError, ValueError):
        return int(psutil.Process().memory_info().rss)


def _left_by_ulimit() -> Iterator[int]:
    if sys.platform == "linux":  # elsewhere these limits are absent, or not enforced
        import resource

        used = psutil.Process().memory_info()
        for kind, held in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - held


def format_bytes(size: float) -> str:
    """Return a size such as '1.5 GiB'."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:  # not 1024, which three digits would write with an exponent
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"
