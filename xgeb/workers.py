"""Who does the work: this machine's cores, or the workers of a cluster and the room they have."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from xgeb.arrays import Array
from xgeb.memory import ROUNDING_MARGIN, format_bytes

# SLURM, Grid Engine, PBS, Torque and LSF. A queue need not bind a job to the cores that it grants.
_GRANTS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
)
PAUSE = 0.8  # of its limit, at which a worker stops taking tasks: Dask's default
IDLE = 350 << 20  # bytes that a worker holds once it has loaded xgeb
CROWDED = 0.25  # of its limit; the rest is for the chunks in transit, and then for xgeb
SMALL_CHUNK_CACHE = 1 << 20  # bytes; enough where each of a file's chunks is read once


def cores() -> int:
    """Return the cores that this process may use, within a container or batch job too."""
    limits = [CPU_COUNT]
    for name in _GRANTS:
        granted = os.environ.get(name, "")
        if granted.isdecimal() and int(granted) > 0:
            limits.append(int(granted))
    return min(limits)


@contextlib.contextmanager
def own_threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool for one call. Dask's cached one has no threads after a fork, and hangs."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def active_client() -> Any:
    """Return the distributed client that Dask would use now, or None."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        scheduler = dask.base.get_scheduler()
    except RuntimeError:  # Dask's answer to an asynchronous client
        return distributed.get_client()
    owner = getattr(scheduler, "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


@dataclasses.dataclass(frozen=True)
class Worker:
    """A worker of a cluster."""

    memory: int  # 0 if it has no limit
    threads: int

    @property
    def room(self) -> int:
        """The bytes that one task may hold."""
        if not self.memory:
            return sys.maxsize
        below_pause = int(PAUSE * self.memory) - IDLE
        usable = min(self.memory // 2, below_pause)
        return max(usable, 0) // self.threads

    def too_small(self, what: str, needed: int) -> MemoryError:
        """Return a refusal that names the memory whose `room` would be enough."""
        held = needed * self.threads
        enough = ROUNDING_MARGIN * max(2 * held, (held + IDLE) / PAUSE)
        return MemoryError(
            f"{what} needs workers of about {format_bytes(enough)}, and one has "
            f"{format_bytes(self.memory)} for {self.threads} thread(s). "
            "Give each worker more memory, or fewer threads."
        )


def connected(client: Any) -> list[Worker]:
    """Return every worker that has started."""
    found = client.scheduler_info(n_workers=-1)["workers"].values()
    return [Worker(worker["memory_limit"] or 0, worker["nthreads"]) for worker in found]


def smallest(client: Any) -> Worker | None:
    """Return the worker with the least room, or the kind that is queued; None if it is unknown."""
    started = [] if client.asynchronous else connected(client)
    return min(started, key=lambda worker: worker.room) if started else _requested(client.cluster)


def _requested(cluster: Any) -> Worker | None:
    """Read what a LocalCluster asks for each worker, or dask-jobqueue for each job."""
    if not hasattr(cluster, "new_worker_spec"):
        return None
    spec = next(iter(cluster.new_worker_spec().values()), None) or {}
    options = spec.get("options", {})
    memory = options.get("memory_limit") or options.get("memory")
    threads = options.get("nthreads") or options.get("cores")
    try:
        size = parse_bytes(memory)
        processes = options.get("processes") or 1
        if size <= 1:  # no limit, or a fraction of a machine that is not known
            return None
        return Worker(size // processes, max(threads // processes, 1))
    except (ValueError, TypeError, AttributeError):  # not stated, or "auto"
        return None


# xarray keeps the files that a worker has read open, and the NetCDF library keeps up to 64 MiB of
# decompressed data for each. Dask cannot spill that memory, so ten files fill a small worker. A new
# size holds only for the files that are opened after it is set.


def limit_chunk_caches(chunk: Array, *, memory: int) -> Array:
    """Pass on a chunk that was just read. On a crowded worker, later files get a small cache."""
    netcdf = sys.modules.get("netCDF4")
    if netcdf is not None and psutil.Process().memory_info().rss > CROWDED * memory:
        netcdf.set_chunk_cache(min(netcdf.get_chunk_cache()[0], SMALL_CHUNK_CACHE))
    return chunk


def limit_first_chunk_caches(client: Any, worker: Worker) -> None:
    """Set the small cache now, on workers that their very first files would crowd."""
    netcdf = sys.modules.get("netCDF4")
    if netcdf is None or client.asynchronous:
        return
    first_files = worker.threads + 1  # one for each thread, and one while their chunks wait
    if IDLE + first_files * netcdf.get_chunk_cache()[0] > CROWDED * worker.memory:
        client.run(netcdf.set_chunk_cache, SMALL_CHUNK_CACHE, on_error="ignore")
