"""The passes over a variable: their blocks, and a task for each that can run anywhere."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import Key, Readable, Writable
from xgeb.archive.joining.source import Source
from xgeb.archive.planning.budget import Budget
from xgeb.archive.planning.plan import CopyPlan, VariablePlan
from xgeb.archive.running import sealed
from xgeb.archive.running.finishing import Finisher
from xgeb.archive.running.ledger import Outcome
from xgeb.archive.running.scratch import Scratch, file_name
from xgeb.arrays import Array, Region, extent, golden_sample, replace_at
from xgeb.grids.tiling import Index, WindowGrid

# The rough time that a value takes, in nanoseconds. Only the ratios matter, to the estimate.
MOVING = 4
COMPRESSING = 12
DENOISING = 40
SHARING = 400
POLL_EVERY = 1 << 24
FEWEST_POLLED = 16  # values for each block that gives advice, and blocks


@dataclasses.dataclass(eq=False)
class Pass:
    """Tasks that can run in any order, and twice without harm."""

    name: str  # in the ledger
    label: str
    regions: list[Region]
    task: Callable[[Region], Callable[[], Outcome]]
    workers: int
    pace: int  # nanoseconds for a value
    needs: list["Pass"] = dataclasses.field(default_factory=list)  # whose files it reads
    folders: list[Path] = dataclasses.field(default_factory=list)  # of scratch that it fills
    is_local: bool = False  # whether it stays in this process when there is a cluster

    def entry(self, region: Region) -> str:
        return f"{self.name} {region}"

    def cost(self, region: Region) -> int:
        return self.pace * math.prod(extent(region))


def _each(function: Callable[..., Outcome], *arguments: Any) -> Any:
    """Return what makes a region's task. It goes to a worker with only the files that it reads."""

    def task(region: Region) -> Callable[[], Outcome]:
        own = (item.within(region) if isinstance(item, Source) else item for item in arguments)
        return functools.partial(function, *own, region)

    return task


def _move(source: Readable, target: Writable, key: Key, region: Region) -> Outcome:
    return target.write(key, region, source.read(region)), None


def copying(key: Key, job: CopyPlan, target: Writable, budget: Budget) -> Pass:
    regions: list[Region] = [()] if job.tiling is None else list(job.tiling)
    task = _each(_move, job.source, target, key)
    label = f"{key[1]}: copying"
    threads = max(budget.threads(job.each), 1)
    return Pass(f"{key} copy", label, regions, task, threads, 2 * COMPRESSING, is_local=True)


class Denoising:
    """The passes that denoise one variable. `counted` has the counts, and `last` writes."""

    def __init__(self, planned: VariablePlan, targets: dict[Key, Writable], folder: Path) -> None:
        self._planned = planned
        self._folder = folder
        schedule = planned.schedule
        regrouped = planned.regrouped
        data, needs = self._staged(planned.source, "data")
        sigma: Readable | None = planned.sigma
        if sigma is not None and planned.stages_sigma:
            sigma, more = self._staged(sigma, "sigma")
            needs += more
        results = {
            key: Scratch.between(folder / f"result{k}", schedule.columns, regrouped, planned.dtype)
            for k, key in enumerate(targets)
            if regrouped is not None
        }
        finisher = Finisher.of(planned, results or targets)
        self.counted = self.last = self._finishing(finisher, data, sigma, needs)
        if regrouped is not None:
            self.counted.folders = [store.path for store in results.values()]
            task = _each(_regroup, results, targets)
            self.last = self._pass("chunks", "writing", regrouped, task, COMPRESSING)
            self.last.needs = [self.counted]

    def _pass(self, name: str, verb: str, regions: Any, task: Any, pace: int) -> Pass:
        key = self._planned.source.key
        workers = self._planned.schedule.workers
        listed = [region for region in regions if all(extent(region))]
        return Pass(f"{key} {name}", f"{key[1]}: {verb}", listed, task, workers, pace)

    def _staged(self, source: Readable, name: str) -> tuple[Readable, list[Pass]]:
        """Return where whole series can be read, and the pass that brings them there, if any."""
        planned = self._planned
        needs = list[Pass]()
        tilings = [*planned.schedule.stages, planned.schedule.columns]
        for k, (written, read) in enumerate(itertools.pairwise(tilings)):
            store = Scratch.between(self._folder / f"{name}{k}", written, read, planned.dtype)
            task = _each(_move, source, store, planned.source.key)
            pace = MOVING + COMPRESSING * (k == 0)
            stage = self._pass(f"{name}{k}", "staging", written, task, pace)
            stage.needs = needs
            stage.folders = [store.path]
            source = store
            needs = [stage]
        return source, needs

    def _finishing(
        self, finisher: Finisher, data: Readable, sigma: Readable | None, needs: list[Pass]
    ) -> Pass:
        columns = self._planned.schedule.columns
        mosaic = self._planned.mosaic
        if mosaic is None:
            task = _polling(_each(_finish, finisher, data, sigma), list(columns))
            found = self._pass("series", "denoising", columns, task, DENOISING + COMPRESSING)
            found.needs = needs
            return found
        store = _Windows(self._folder / "windows", mosaic, self._planned.dtype, finisher.key[1])
        task = _each(store.denoise, data, sigma)
        windows = self._pass("windows", "denoising", map(mosaic.region, mosaic), task, SHARING)
        windows.needs = needs
        windows.folders = [store.path]
        task = _each(_join, finisher, data, store)
        found = self._pass("series", "writing", columns, task, 2 * COMPRESSING)
        found.needs = [*needs, windows]
        return found


def _polling(task: Any, regions: list[Region]) -> Any:
    """Have only some of many small blocks give advice: that takes a while, whatever their size."""
    size = max((math.prod(extent(region)) for region in regions), default=0)
    count = max(size * len(regions) // POLL_EVERY, FEWEST_POLLED)
    polled = {file_name(regions[k]) for k in golden_sample(count, len(regions))}
    return lambda region: functools.partial(task(region), poll=file_name(region) in polled)


def _finish(
    finisher: Finisher, data: Readable, sigma: Readable | None, region: Region, poll: bool
) -> Outcome:
    known = None if sigma is None else sigma.read(region)
    return finisher(region, data.read(region), known, poll)


def _regroup(results: dict[Key, Scratch], targets: dict[Key, Writable], region: Region) -> Outcome:
    written = (targets[key].write(key, region, results[key].read(region)) for key in targets)
    return [path for files in written for path in files], None


@dataclasses.dataclass(frozen=True)
class _Windows:
    """The results of overlapping windows, a file for each."""

    path: Path
    mosaic: WindowGrid
    dtype: np.dtype[Any]
    name: str

    def denoise(self, data: Readable, sigma: Readable | None, region: Region) -> Outcome:
        known = None if sigma is None else sigma.read(region)
        try:
            packed = self.mosaic.denoise(data.read(region), known)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
        record = np.ascontiguousarray(packed, self.dtype)
        return sealed.write(self.path / file_name(region), [record]), None

    def read(self, index: Index) -> Array:
        region = self.mosaic.region(index)
        shape = replace_at(extent(region), self.mosaic.axis, self.mosaic.job.width)
        return sealed.read(self.path / file_name(region)).view(self.dtype).reshape(shape)


def _join(finisher: Finisher, data: Readable, windows: _Windows, region: Region) -> Outcome:
    return finisher.write(region, data.read(region), windows.mosaic.join(region, windows.read))
