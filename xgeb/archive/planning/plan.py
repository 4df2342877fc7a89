"""Everything that a run will do, decided and checked before anything is written."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import Key, Tree, disk_bytes, keys
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.joining.source import Source
from xgeb.archive.planning.blocks import Schedule, Tiling
from xgeb.archive.planning.budget import Budget
from xgeb.archive.planning.known_noise import Level
from xgeb.arrays import replace_at
from xgeb.grids.tiling import WindowGrid
from xgeb.labelled.variable import CheckedVariable

SLACK = 1.1  # the memory that is available differs a little from try to try


@dataclasses.dataclass(frozen=True)
class VariablePlan:
    """How one variable is read, staged and denoised."""

    checked: CheckedVariable
    source: Source
    sigma: Level | None
    schedule: Schedule
    fill: Any  # what marks a gap in the output
    regrouped: Tiling | None  # the blocks that are written, if chunks cut across those denoised

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def results(self) -> list[Key]:
        path, name = self.source.key
        return [(path, name), (path, f"{name}_stderr")][: 1 + ("stderr" in self.checked.job.fields)]

    @property
    def stages_sigma(self) -> bool:
        """Whether the noise level is as large as the data, and so is staged with them."""
        sigma = self.sigma
        return (
            sigma is not None
            and isinstance(sigma.values, Source)
            and len(sigma.axes) == len(self.source.shape)
        )

    @functools.cached_property
    def mosaic(self) -> WindowGrid | None:
        return self.checked.mosaic(self.source.shape)

    @property
    def scratch_bytes(self) -> int:
        stages = len(self.schedule.stages)
        copies = min(stages, 2) + (stages > 0 and self.stages_sigma)
        copies += len(self.results) * (self.regrouped is not None)
        values = copies * math.prod(self.source.shape)
        if (mosaic := self.mosaic) is not None:
            values += len(mosaic) * math.prod(
                replace_at(mosaic.largest, mosaic.axis, mosaic.job.width)
            )
        return values * self.source.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class CopyPlan:
    """How one variable is carried over."""

    source: Source
    tiling: Tiling | None  # None for a scalar
    each: int  # bytes that a task holds


@dataclasses.dataclass
class ArchivePlan:
    """The whole run."""

    record: MultiFileDataset
    budget: Budget
    groups: dict[str, xr.Dataset]  # the structure of the input
    tree: Tree  # of the output
    denoised: dict[Key, VariablePlan]
    copies: dict[Key, CopyPlan]
    passed: dict[Any, str]

    def output_bytes(self) -> int:
        """Return the size of the output; where it is compressed, a guess from that of the input."""
        plain = guess = 0
        for key in keys(self.tree):
            variable = self.tree[key[0]].variables[key[1]]
            size = math.prod(variable.shape) * variable.dtype.itemsize
            plain += size
            if "compression" not in variable.filters:
                guess += size
            elif key not in self.copies:
                guess += size // 2
        if guess == plain:
            return plain
        return min(max(guess, sum(disk_bytes(file.path) for file in self.record.files)), plain)

    def run_within(self, budget: Budget) -> bool:
        """Keep the blocks, and fit the threads to another budget. Return whether that can be."""
        for key, planned in self.denoised.items():
            each = planned.schedule.peak // planned.schedule.workers
            if not (threads := budget.threads(each / SLACK)):
                return False
            schedule = dataclasses.replace(planned.schedule, workers=threads, peak=each * threads)
            self.denoised[key] = dataclasses.replace(planned, schedule=schedule)
        self.budget = budget
        return True
