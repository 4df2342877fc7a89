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
from xgeb.archive.planning.file_sigma import SigmaReader
from xgeb.archive.planning.file_trust import TrustReader
from xgeb.arrays import Array, Region, replace_at
from xgeb.grids.tiling import WindowGrid
from xgeb.labelled.selection import Choice
from xgeb.labelled.variable import CheckedVariable
from xgeb.series import screening

SLACK = 1.1  # the memory that is available differs a little from one attempt to the next


@dataclasses.dataclass(frozen=True)
class VariablePlan:
    """How one variable is read, staged and denoised."""

    checked: CheckedVariable
    source: Source
    sigma: SigmaReader | None
    trusted: TrustReader | None
    earlier_fills: Source | None  # the flag of an earlier run, if this one fills too
    schedule: Schedule
    fill_value: Any  # what marks a gap in the output
    output_blocks: Tiling | None  # if the output's chunks cut across the blocks that are denoised

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def results(self) -> dict[Key, str]:
        """The variables that are written, and the field that each holds."""
        path, name = self.source.key
        companions = [field for field in ("stderr", "filled") if field in self.checked.job.fields]
        return {(path, name): "denoised"} | {(path, f"{name}_{f}"): f for f in companions}

    @property
    def stages_sigma(self) -> bool:
        """Whether `sigma` is a variable as large as the data, and so is staged with them."""
        if self.sigma is None or not isinstance(self.sigma.values, Source):
            return False
        return len(self.sigma.axes) == len(self.source.shape)

    @property
    def stages_trusted(self) -> bool:
        """Whether a flag is as large as the data, and so is staged with them, as booleans."""
        criteria = self.checked.trust.criteria
        return any(criterion.variable.ndim == len(self.source.shape) for criterion in criteria)

    def read_trusted(self, region: Region) -> Array:
        """Return a region's values, with gaps where they are not trusted."""
        trusted = None if self.trusted is None else self.trusted.read(region)
        return screening.hide(self.source.read(region), trusted)

    @functools.cached_property
    def windows(self) -> WindowGrid | None:
        """The windows of `across`; None if each series is denoised by itself."""
        return self.checked.windows(self.source.shape)

    @property
    def scratch_bytes(self) -> int:
        copies = min(len(self.schedule.stages), 2)  # a stage is removed once the next is written
        if self.schedule.stages and self.stages_sigma:
            copies += 1
        if self.output_blocks is not None:
            copies += len(self.results)
        values = copies * math.prod(self.source.shape)
        windows = self.windows
        if windows is not None:
            result_shape = replace_at(windows.largest, windows.axis, windows.job.width)
            values += len(windows) * math.prod(result_shape)
        masks = min(len(self.schedule.stages), 2) if self.stages_trusted else 0  # a byte a value
        return values * self.dtype.itemsize + masks * math.prod(self.source.shape)


@dataclasses.dataclass(frozen=True)
class CopyPlan:
    """How one variable is carried over."""

    source: Source
    tiling: Tiling | None  # None for a scalar
    task_bytes: int


@dataclasses.dataclass(frozen=True)
class ArchivePlan:
    """The whole run."""

    joined: MultiFileDataset
    budget: Budget
    groups: dict[str, xr.Dataset]  # the structure of the input
    tree: Tree  # of the output
    denoised: dict[Key, VariablePlan]
    copies: dict[Key, CopyPlan]
    choice: Choice

    @property
    def measured(self) -> dict[Key, VariablePlan]:
        """The plans, less those of variables whose values are codes or totals, and stay so."""
        return {key: p for key, p in self.denoised.items() if key not in self.choice.left_alone}

    def peak_bytes(self) -> int:
        """Return the most memory that the process will hold. Variables take turns."""
        return self.budget.reserved + max(p.schedule.peak for p in self.denoised.values())

    def scratch_bytes(self) -> int:
        return max(planned.scratch_bytes for planned in self.denoised.values())

    def output_bytes(self) -> int:
        """Return the size of the output; where it is compressed, a guess from that of the input."""
        uncompressed = 0
        at_least = 0
        for path, name in keys(self.tree):
            variable = self.tree[path].variables[name]
            size = math.prod(variable.shape) * variable.dtype.itemsize
            uncompressed += size
            if "compression" not in variable.filters:
                at_least += size
            elif (path, name) not in self.copies:
                at_least += size // 2  # the low bytes of a denoised float do not compress
        if at_least == uncompressed:
            return uncompressed
        input_bytes = sum(disk_bytes(file.path) for file in self.joined.files)
        return min(max(at_least, input_bytes), uncompressed)

    def within(self, budget: Budget) -> "ArchivePlan | None":
        """Return the same blocks, with the threads that another budget allows; None if none."""
        denoised = {}
        for key, planned in self.denoised.items():
            threads = budget.threads(planned.schedule.task_bytes / SLACK)
            if not threads:
                return None
            schedule = dataclasses.replace(planned.schedule, workers=threads)
            denoised[key] = dataclasses.replace(planned, schedule=schedule)
        return dataclasses.replace(self, budget=budget, denoised=denoised)
