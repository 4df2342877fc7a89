"""The passes over a variable, run by Dask on this machine's threads."""

import dataclasses
import functools
import itertools
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask.threaded
import numpy as np

from xgeb.archive.model import Key, Readable, Region, Writable
from xgeb.archive.progress import Progress
from xgeb.archive.scratch import Scratch
from xgeb.archive.work import Copy, Denoising
from xgeb.jit import Array
from xgeb.series.block import process
from xgeb.series.fields import Job, Status

# Counts hold the series of each status; then the values outside the valid range, and the series
# that had no negative value until they were denoised.
OUTSIDE, NEGATIVE = len(Status), len(Status) + 1


def no_counts() -> Array:
    return np.zeros(NEGATIVE + 1, int)


@dataclasses.dataclass(frozen=True)
class Finisher:
    """Denoises a block of whole series and writes it. Doing that twice does no harm."""

    key: Key
    job: Job
    axis: int
    fill: Any
    target: Writable

    @classmethod
    def of(cls, denoising: Denoising, target: Writable) -> "Finisher":
        request = denoising.request
        return cls(denoising.source.key, request.job, request.axis, denoising.fill, target)

    def __call__(self, region: Region, block: Array, sigma: Array | None) -> Array:
        """Return the block's counts."""
        outside = np.count_nonzero(np.isinf(block))
        try:
            packed = process(block, sigma, job=self.job, axis=self.axis)
        except ValueError as error:
            raise ValueError(f"{self.key[1]}: {error}") from None
        fields = {
            name: packed[(slice(None),) * self.axis + (s,)] for name, s in self.job.slices.items()
        }
        crossed = (fields["denoised"] < 0).any(self.axis) & ~(block < 0).any(self.axis)
        fields["denoised"][~np.isfinite(fields["denoised"])] = self.fill
        self.target.write(self.key, region, fields["denoised"])
        if "stderr" in fields:
            self.target.write((self.key[0], f"{self.key[1]}_stderr"), region, fields["stderr"])
        statuses = np.bincount(fields["status"].astype(int).ravel(), minlength=len(Status))
        return np.r_[statuses, outside, crossed.sum()]


def run(
    task: Callable[[Region], Any],
    regions: Iterable[Region],
    workers: int,
    progress: Progress,
    label: str,
) -> list[Any]:
    """Run a task on each region. No thread outlives the call, even after an interrupt."""

    def counted(region: Region) -> Any:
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


def copy(key: Key, job: Copy, target: Writable, progress: Progress) -> None:
    regions: Iterable[Region] = [()] if job.tiling is None else job.tiling
    run(
        functools.partial(_move, job.source, target, key),
        regions,
        job.workers,
        progress,
        f"{key[1]}: copying",
    )


def _stage(source: Readable, denoising: Denoising, folder: Path, progress: Progress) -> Readable:
    """Return where whole series can be read, after moving the values through scratch if need be."""
    schedule, key = denoising.schedule, denoising.source.key
    for k, (written, read) in enumerate(itertools.pairwise([*schedule.stages, schedule.columns])):
        store = Scratch.create(folder / str(k), written, read, denoising.source.dtype)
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


def denoise(denoising: Denoising, target: Writable, folder: Path, progress: Progress) -> Array:
    """Denoise one variable into the target, and return its counts."""
    data = _stage(denoising.source, denoising, folder / "data", progress)
    sigma: Readable | None = denoising.sigma
    if sigma is not None and denoising.stages_sigma:
        sigma = _stage(sigma, denoising, folder / "sigma", progress)
    finish, schedule = Finisher.of(denoising, target), denoising.schedule

    def task(region: Region) -> Array:
        return finish(region, data.read(region), None if sigma is None else sigma.read(region))

    counts = run(task, schedule.columns, schedule.workers, progress, f"{finish.key[1]}: denoising")
    shutil.rmtree(folder, ignore_errors=True)
    return sum(counts, no_counts())
