"""The passes over a variable: their blocks, and a task for each that can run anywhere.

A variable that is denoised goes through up to four kinds, in this order:

1. staging, a rechunk through scratch, if the disk chunks cut across its series;
2. with `across`, denoising overlapping windows into scratch;
3. denoising blocks of whole series, or else joining the windows, and writing the result;
4. a second rechunk, if the output's chunks cut across those blocks.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import Key, Readable, Writable
from xgeb.archive.joining.source import Source
from xgeb.archive.planning.blocks import Tiling
from xgeb.archive.planning.budget import Budget
from xgeb.archive.planning.plan import CopyPlan, VariablePlan
from xgeb.archive.running import checksummed
from xgeb.archive.running.block_writer import BlockWriter
from xgeb.archive.running.checkpoint import Task, Written
from xgeb.archive.running.scratch import Scratch, file_name
from xgeb.arrays import Array, Region, extent, golden_sample, replace_at
from xgeb.chunked import denoise_window
from xgeb.grids.tiling import Index, WindowGrid

# The rough time that a value takes, in nanoseconds. Only the progress bar uses them.
MOVING_NS = 4
COMPRESSING_NS = 12  # or decompressing
DENOISING_NS = 40
DENOISING_ACROSS_NS = 400

# A poll for advice takes a while whatever the block's size, so of many small blocks, few get one.
VALUES_PER_POLL = 1 << 24
FEWEST_POLLS = 16

TaskMaker = Callable[[Region], Task]


@dataclasses.dataclass(eq=False)
class Pass:
    """Tasks that can run in any order, and twice without harm."""

    name: str  # in the checkpoint
    label: str  # beside the progress bar
    regions: list[Region]
    task: TaskMaker
    workers: int
    ns_per_value: int
    needs: list["Pass"] = dataclasses.field(default_factory=list)  # whose files it reads
    folders: list[Path] = dataclasses.field(default_factory=list)  # of scratch that it fills
    is_local: bool = False  # whether it stays in this process when there is a cluster

    def block_name(self, region: Region) -> str:
        return f"{self.name} {region}"

    def cost(self, region: Region) -> int:
        return self.ns_per_value * math.prod(extent(region))


def task_maker(function: Callable[..., Written], *arguments: Any) -> TaskMaker:
    """Return what makes the task `function(*arguments, region)` for a region.

    A task goes to a worker with only those of a `Source`'s files that it reads.
    """

    def task(region: Region) -> Task:
        needed = [item.within(region) if isinstance(item, Source) else item for item in arguments]
        return functools.partial(function, *needed, region)

    return task


def copying(key: Key, planned: CopyPlan, target: Writable, budget: Budget) -> Pass:
    """Return the pass that carries a variable over as it is."""
    return Pass(
        name=f"{key} copy",
        label=f"{key[1]}: copying",
        regions=[()] if planned.tiling is None else list(planned.tiling),
        task=task_maker(_copy_block, planned.source, target, key),
        workers=max(budget.threads(planned.task_bytes), 1),
        ns_per_value=2 * COMPRESSING_NS,
        is_local=True,
    )


class DenoisingPasses:
    """The passes that denoise one variable: `counting` has the tallies, and `last` writes."""

    def __init__(self, planned: VariablePlan, targets: dict[Key, Writable], folder: Path) -> None:
        self._planned = planned
        self._folder = folder
        if planned.output_blocks is None:
            self.counting = self._denoising(targets, [])
            self.last = self.counting
            return
        results = {
            key: self._scratch(
                field,
                planned.schedule.series_blocks,
                planned.output_blocks,
                np.int8 if field == "filled" else planned.dtype,
            )
            for key, field in planned.results.items()
        }
        self.counting = self._denoising(dict(results), [store.path for store in results.values()])
        task = task_maker(_rechunk_block, results, targets)
        self.last = self._pass(
            "chunks", "writing", planned.output_blocks, task, COMPRESSING_NS, [self.counting], []
        )

    def _scratch(self, name: str, written: Tiling, read: Tiling, dtype: Any) -> Scratch:
        return Scratch.between(self._folder / name, written, read, np.dtype(dtype))

    def _pass(
        self,
        name: str,
        verb: str,
        regions: Iterable[Region],
        task: TaskMaker,
        ns_per_value: int,
        needs: list[Pass],
        folders: list[Path],
    ) -> Pass:
        key = self._planned.source.key
        return Pass(
            name=f"{key} {name}",
            label=f"{key[1]}: {verb}",
            regions=[region for region in regions if all(extent(region))],
            task=task,
            workers=self._planned.schedule.workers,
            ns_per_value=ns_per_value,
            needs=needs,
            folders=folders,
        )

    def _staged(self, source: Readable, name: str, dtype: Any) -> tuple[Readable, list[Pass]]:
        """Return where whole series can be read, and the pass that brings them there, if any."""
        schedule = self._planned.schedule
        needs: list[Pass] = []
        tilings = [*schedule.stages, schedule.series_blocks]
        for k, (written, read) in enumerate(itertools.pairwise(tilings)):
            store = self._scratch(f"{name}{k}", written, read, dtype)
            task = task_maker(_copy_block, source, store, self._planned.source.key)
            time = MOVING_NS + COMPRESSING_NS if k == 0 else MOVING_NS  # scratch is uncompressed
            needs = [self._pass(f"{name}{k}", "staging", written, task, time, needs, [store.path])]
            source = store
        return source, needs

    def _denoising(self, targets: dict[Key, Writable], folders: list[Path]) -> Pass:
        """Return the pass that writes denoised blocks of whole series to these targets."""
        planned = self._planned
        data, staging = self._staged(planned.source, "data", planned.dtype)
        sigma: Readable | None = planned.sigma
        if sigma is not None and planned.stages_sigma:
            sigma, sigma_staging = self._staged(sigma, "sigma", planned.dtype)
            staging = staging + sigma_staging
        trusted: Readable | None = planned.trusted
        if trusted is not None and planned.stages_trusted:
            trusted, flag_staging = self._staged(trusted, "trusted", bool)
            staging = staging + flag_staging
        writer = BlockWriter.of(planned, targets)
        blocks = list(planned.schedule.series_blocks)
        grid = planned.windows
        if grid is None:
            task = _with_polls(task_maker(_denoise_series, writer, data, sigma, trusted), blocks)
            time = DENOISING_NS + COMPRESSING_NS
            return self._pass("series", "denoising", blocks, task, time, staging, folders)

        store = _WindowResults(self._folder / "windows", grid, planned.dtype, writer.key[1])
        task = task_maker(store.denoise, data, sigma, trusted)
        regions = map(grid.region, grid)
        windows = self._pass(
            "windows", "denoising", regions, task, DENOISING_ACROSS_NS, staging, [store.path]
        )
        task = task_maker(_join_windows, writer, data, trusted, store)
        needs = [*staging, windows]
        return self._pass("series", "writing", blocks, task, 2 * COMPRESSING_NS, needs, folders)


def _with_polls(task: Callable[[Region], Any], regions: list[Region]) -> TaskMaker:
    """Tell each task whether its block is one of those that are polled for advice."""
    block_size = max((math.prod(extent(region)) for region in regions), default=0)
    count = max(block_size * len(regions) // VALUES_PER_POLL, FEWEST_POLLS)
    polled = {file_name(regions[k]) for k in golden_sample(count, len(regions))}
    return lambda region: functools.partial(task(region), poll=file_name(region) in polled)


def _copy_block(source: Readable, target: Writable, key: Key, region: Region) -> Written:
    return Written(target.write(key, region, source.read(region)))


def _denoise_series(
    writer: BlockWriter,
    data: Readable,
    sigma: Readable | None,
    trusted: Readable | None,
    region: Region,
    poll: bool,
) -> Written:
    block = data.read(region)
    return writer.denoise_and_write(
        region, block, _read(sigma, region), _read(trusted, region), poll
    )


def _read(source: Readable | None, region: Region) -> Array | None:
    return None if source is None else source.read(region)


def _rechunk_block(
    results: dict[Key, Scratch], targets: dict[Key, Writable], region: Region
) -> Written:
    files = []
    for key, target in targets.items():
        files += target.write(key, region, results[key].read(region))
    return Written(files)


@dataclasses.dataclass(frozen=True)
class _WindowResults:
    """The results of overlapping windows, in a file for each."""

    path: Path
    grid: WindowGrid
    dtype: np.dtype[Any]
    name: str  # of the variable

    def denoise(
        self, data: Readable, sigma: Readable | None, trusted: Readable | None, region: Region
    ) -> Written:
        block = data.read(region)
        try:
            packed = denoise_window(self.grid, block, _read(sigma, region), _read(trusted, region))
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
        record = np.ascontiguousarray(packed, self.dtype)
        return Written(checksummed.write(self.path / file_name(region), [record]))

    def read(self, index: Index) -> Array:
        region = self.grid.region(index)
        shape = replace_at(extent(region), self.grid.axis, self.grid.job.width)
        return checksummed.read(self.path / file_name(region)).view(self.dtype).reshape(shape)


def _join_windows(
    writer: BlockWriter,
    data: Readable,
    trusted: Readable | None,
    windows: _WindowResults,
    region: Region,
) -> Written:
    packed = windows.grid.join(region, windows.read)
    return writer.write(region, data.read(region), _read(trusted, region), packed)
