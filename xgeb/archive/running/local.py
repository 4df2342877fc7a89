"""The passes over a variable, run by Dask on this machine's threads."""

import functools
import itertools
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import dask.threaded
import numpy as np

from xgeb.archive.formats.model import Key, Readable, Region, Writable
from xgeb.archive.planning.plan import CopyPlan, VariablePlan
from xgeb.archive.running.finishing import Finisher, no_counts
from xgeb.archive.running.progress import Progress
from xgeb.archive.running.scratch import Scratch
from xgeb.arrays import Array
from xgeb.grids.mosaic import Index

Part = TypeVar("Part", Region, Index)


def run(
    task: Callable[[Part], Any],
    regions: Iterable[Part],
    workers: int,
    progress: Progress,
    label: str,
) -> list[Any]:
    """Run a task on each region. No thread outlives the call, even after an interrupt."""

    def counted(region: Part) -> Any:
        result = task(region)
        progress.advance()
        return result

    graph: dict[Any, Any] = {
        f"block-{k:09}": (functools.partial(counted, r),) for k, r in enumerate(regions)
    }
    progress.start(label, len(graph))
    pool = ThreadPoolExecutor(workers)
    try:
        return list(dask.threaded.get(graph, list(graph), pool=pool))
    finally:
        pool.shutdown(cancel_futures=True)


def _move(source: Readable, target: Writable, key: Key, region: Region) -> None:
    target.write(key, region, source.read(region))


def copy(key: Key, job: CopyPlan, target: Writable, progress: Progress) -> None:
    regions: Iterable[Region] = [()] if job.tiling is None else job.tiling
    run(
        functools.partial(_move, job.source, target, key),
        regions,
        job.workers,
        progress,
        f"{key[1]}: copying",
    )


def _stage(source: Readable, planned: VariablePlan, folder: Path, progress: Progress) -> Readable:
    """Return where whole series can be read, after moving the values through scratch if need be."""
    schedule, key = planned.schedule, planned.source.key
    for k, (written, read) in enumerate(itertools.pairwise([*schedule.stages, schedule.columns])):
        store = Scratch.create(folder / str(k), written, read, planned.source.dtype)
        run(
            functools.partial(_move, source, store, key),
            written,
            schedule.workers,
            progress,
            f"{key[1]}: staging",
        )
        if isinstance(source, Scratch):
            shutil.rmtree(source.path)
        source = store
    return source


def _windows(
    read: Callable[[Region], tuple[Array, Array | None]],
    planned: VariablePlan,
    folder: Path,
    progress: Progress,
) -> Callable[[Region], Array] | None:
    """Denoise each window into scratch, if there are any. Return what joins them over a region."""
    mosaic, name = planned.mosaic, planned.source.key[1]
    if mosaic is None:
        return None
    folder.mkdir(parents=True)

    def path(index: Index) -> Path:
        return folder / ("-".join(map(str, index)) + ".npy")

    def task(index: Index) -> None:
        try:
            np.save(path(index), mosaic.denoise(*read(mosaic.region(index))))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    run(task, mosaic, planned.schedule.workers, progress, f"{name}: denoising")
    return lambda region: mosaic.join(region, lambda index: np.load(path(index), mmap_mode="r"))


def denoise(planned: VariablePlan, target: Writable, folder: Path, progress: Progress) -> Array:
    """Denoise one variable into the target, and return its counts."""
    data = _stage(planned.source, planned, folder / "data", progress)
    sigma: Readable | None = planned.sigma
    if sigma is not None and planned.stages_sigma:
        sigma = _stage(sigma, planned, folder / "sigma", progress)
    finish, schedule = Finisher.of(planned, target), planned.schedule

    def read(region: Region) -> tuple[Array, Array | None]:
        return data.read(region), None if sigma is None else sigma.read(region)

    joined = _windows(read, planned, folder / "windows", progress)

    def task(region: Region) -> Array:
        if joined is None:
            return finish(region, *read(region))
        return finish.write(region, data.read(region), joined(region))

    label = f"{finish.key[1]}: {'denoising' if joined is None else 'writing'}"
    counts = run(task, schedule.columns, schedule.workers, progress, label)
    shutil.rmtree(folder, ignore_errors=True)
    return sum(counts, no_counts())
