"""The same work on dask.distributed, where a P2P rechunk takes the place of scratch."""

import contextlib
import dataclasses
import functools
import itertools
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import dask.array as dsa
import numpy as np

from xgeb.archive.formats import zarr_store
from xgeb.archive.formats.model import Group, Readable, Region, Writable
from xgeb.archive.joining.source import Source
from xgeb.archive.planning.blocks import Tiling
from xgeb.archive.planning.budget import PROGRAM, Budget
from xgeb.archive.planning.plan import ArchivePlan, VariablePlan
from xgeb.archive.running import local
from xgeb.archive.running.finishing import Finisher, no_counts
from xgeb.archive.running.progress import Progress
from xgeb.arrays import Array
from xgeb.chunked import active_client
from xgeb.grids import lazy


@contextlib.contextmanager
def connect(scheduler: str | None) -> Iterator[Any]:
    """Yield a client for the address, else the active one, else None."""
    if scheduler is None:
        yield active_client()
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "A scheduler needs dask.distributed. Install the extra: pip install '.[cluster]'."
        ) from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
        ) from None
    with client:
        yield client


def fit_budget(budget: Budget, client: Any) -> Budget:
    """Keep each task's share within half of what a worker has for a thread; P2P needs the rest."""
    workers = client.scheduler_info()["workers"].values()
    shares = [w["memory_limit"] // (2 * w["nthreads"]) for w in workers if w["memory_limit"]]
    if not shares:
        return budget
    usable = min(shares) * budget.workers
    return Budget(min(budget.memory, usable + min(PROGRAM, usable)), budget.workers)


def _chunks(tiling: Tiling) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(np.diff(cuts).tolist()) for cuts in tiling.cuts)


def _whole_series(source: Readable, planned: VariablePlan) -> dsa.Array:
    schedule, name = planned.schedule, f"read-{uuid.uuid4().hex}"
    tiling = schedule.stages[0] if schedule.stages else schedule.columns
    indexes = itertools.product(*(range(len(sizes)) for sizes in _chunks(tiling)))
    graph = {}
    for index, region in zip(indexes, tiling, strict=True):
        part = source.within(region) if isinstance(source, Source) else source
        graph[name, *index] = (functools.partial(part.read, region),)
    meta = np.empty((0,) * len(tiling.shape), planned.source.dtype)
    array: dsa.Array = dsa.Array(graph, name, _chunks(tiling), meta=meta)
    return array.rechunk(_chunks(schedule.columns), method="p2p") if schedule.stages else array


def _finish(
    finish: Callable[[Region, Array, Any], Array],
    cuts: list[Sequence[int]],
    level: Readable | None,
    block: Array,
    beside: Array | None = None,
    block_id: tuple[int, ...] = (),
) -> Array:
    region = tuple(slice(edges[k], edges[k + 1]) for edges, k in zip(cuts, block_id, strict=True))
    counts = finish(region, block, beside if level is None else level.read(region))
    return counts.reshape((1,) * (block.ndim - 1) + (-1,))


def graph_for(planned: VariablePlan, target: Writable) -> dsa.Array:
    """Return the counts of each block of whole series. Computing them denoises and writes it."""
    sources: list[Any] = [planned.source, planned.sigma][: 1 + planned.stages_sigma]
    arrays = [_whole_series(source, planned) for source in sources]
    level = None if planned.stages_sigma else planned.sigma
    columns, finisher = planned.schedule.columns, Finisher.of(planned, target)
    finish = functools.partial(_finish, finisher, columns.cuts, level)
    if planned.mosaic is not None:
        read = None if level is None else level.read
        sigma = arrays[1] if planned.stages_sigma else read
        arrays = [arrays[0], lazy.map_windows(arrays[0], sigma, planned.mosaic)]
        finish = functools.partial(_finish, finisher.write, columns.cuts, None)
    return dsa.map_blocks(
        finish,
        *arrays,
        chunks=(1,) * (len(columns.shape) - 1) + (no_counts().size,),
        meta=np.empty((0,) * len(columns.shape), no_counts().dtype),
    )


def denoise(
    client: Any,
    plan: ArchivePlan,
    planned: VariablePlan,
    target: Writable,
    folder: Path,
    progress: Progress,
) -> Array:
    """Denoise one variable into the target, and return its counts."""
    from distributed import as_completed, futures_of

    path, name = planned.source.key
    names = [name, f"{name}_stderr"][: 1 + ("stderr" in planned.checked.job.fields)]
    store = target
    if not isinstance(target, zarr_store.Writer):
        # Only one process can write to a NetCDF file, so workers leave their blocks in Zarr.
        variables = plan.tree[path].variables
        plain = {
            n: dataclasses.replace(variables[n], attrs={}, filters={}, codecs=None) for n in names
        }
        store = zarr_store.Writer.create(folder, {path: Group({}, {}, set(), plain)}, 2)
    counts = no_counts()
    if 0 in planned.source.shape:
        return counts
    futures = futures_of(client.persist(graph_for(planned, store)))
    progress.start(f"{name}: denoising", len(futures))
    try:
        for future in as_completed(futures, loop=client.loop):
            counts += future.result().ravel()
            progress.advance()
    finally:
        client.cancel(futures)
    if store is not target:
        _collect(folder, [(path, n) for n in names], planned, target, progress)
    return counts


def _collect(
    folder: Path, keys: list[Any], planned: VariablePlan, target: Writable, progress: Progress
) -> None:
    def move(region: Region) -> None:
        for key in keys:
            target.write(key, region, zarr_store.read(folder, key, region))

    schedule = planned.schedule
    local.run(move, schedule.columns, schedule.workers, progress, f"{keys[0][1]}: writing")
    shutil.rmtree(folder)
