"""Everything that a run will do, decided and checked before anything is written."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import xarray as xr

from xgeb.archive.formats import inputs
from xgeb.archive.formats.model import Key, Tree, along, keys
from xgeb.archive.joining.ordering import Repeats
from xgeb.archive.joining.record import Record
from xgeb.archive.joining.source import Source
from xgeb.archive.planning import blocks, outputs, structure, valid_ranges
from xgeb.archive.planning.blocks import Schedule, Tiling
from xgeb.archive.planning.budget import Budget
from xgeb.archive.planning.known_noise import FileSigma, Level, resolve_sigma
from xgeb.arrays import Bounds
from xgeb.grids.mosaic import Mosaic
from xgeb.labelled import selection
from xgeb.labelled.checking import CheckedVariable
from xgeb.options import Settings

Names = str | Iterable[str] | None


@dataclasses.dataclass(frozen=True)
class VariablePlan:
    """How one variable is read, staged and denoised."""

    checked: CheckedVariable
    source: Source
    sigma: Level | None
    schedule: Schedule
    fill: Any  # what marks a gap in the output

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
    def mosaic(self) -> Mosaic | None:
        return self.checked.mosaic(self.source.shape)

    @property
    def scratch_bytes(self) -> int:
        pairs = itertools.pairwise([*self.schedule.stages, self.schedule.columns])
        sizes = sorted(itertools.starmap(blocks.scratch_values, pairs))
        values = sum(sizes[-2:]) + sum(sizes[-1:]) * self.stages_sigma
        if (mosaic := self.mosaic) is not None:
            values += len(mosaic) * math.prod(along(mosaic.largest, mosaic.axis, mosaic.job.width))
        return values * self.source.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class CopyPlan:
    """How one variable is carried over."""

    source: Source
    tiling: Tiling | None  # None for a scalar
    workers: int


@dataclasses.dataclass
class ArchivePlan:
    """The whole run."""

    record: Record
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
        return min(max(guess, sum(file.disk_bytes() for file in self.record.files)), plain)


def prepare(
    names: list[str],
    *,
    settings: Settings,
    dim: str | None,
    variables: Names,
    sigma: FileSigma,
    repeats: Repeats | None,
    stderr: bool,
    budget: Budget,
) -> ArchivePlan:
    if repeats not in (None, "first", "last"):
        raise ValueError(f"repeats={repeats!r} must be 'first' or 'last'.")
    record = Record([inputs.open_file(name) for name in names], dim, repeats)
    tree = record.tree()
    groups = structure.datasets(record, tree, budget)
    given, level = resolve_sigma(sigma, record, groups)
    try:
        choice = selection.choose(groups, dim, variables, settings, given)
    except ValueError as error:
        raise ValueError(f"{record.first.name}: {error}") from None
    plan = ArchivePlan(record, budget, groups, tree, {}, {}, choice.passed)
    for (path, name), checked in choice.chosen.items():
        _add_denoised(plan, (path, str(name)), checked, level, stderr)
    written = set(plan.denoised)
    if stderr:
        written |= {(path, f"{name}_stderr") for path, name in plan.denoised}
    for key in keys(record.first.tree):
        if key not in written:
            _add_copy(plan, key)
    labels, chosen = list(map(selection.label, choice.chosen)), list(choice.chosen.values())
    tree["/"].attrs["history"] = outputs.history(
        tree["/"].attrs.get("history"), labels, chosen, record.notes
    )
    return plan


def _add_denoised(
    plan: ArchivePlan, key: Key, checked: CheckedVariable, level: Any, stderr: bool
) -> None:
    record, variables, name = plan.record, plan.tree[key[0]].variables, key[1]
    valid_ranges.correct(record, key)
    settings = checked.job.settings
    settings = dataclasses.replace(
        settings, bounds=_intersect(name, settings.bounds, outputs.valid_range(record, key))
    )
    fields = (
        ("denoised", "status", "markers") + ("spikes",) * settings.despike + ("stderr",) * stderr
    )
    checked = dataclasses.replace(
        checked, job=dataclasses.replace(checked.job, settings=settings, fields=fields)
    )
    source = record.decoded(key)
    schedule = blocks.schedule(source, checked, plan.budget)
    variables[name] = outputs.denoised(record, checked, source, schedule.columns.across)
    earlier = variables.get(f"{name}_stderr")
    ours = earlier is not None and "xgeb" in earlier.attrs
    if stderr:
        if earlier is not None and not ours:
            raise ValueError(
                f"The input already has a variable {name}_stderr. Rename it, or drop stderr=True."
            )
        variables[f"{name}_stderr"] = outputs.standard_error(name, variables[name], checked)
    elif ours:
        record.notes.append(f"{name}_stderr is carried over, and describes the earlier run.")
    sigma = None if level is None else Level.of(level, checked.variable)
    plan.denoised[key] = VariablePlan(
        checked, source, sigma, schedule, variables[name].attrs["_FillValue"]
    )


def _intersect(name: str, bounds: Bounds, valid: Bounds) -> Bounds:
    low = max((end for end in (bounds[0], valid[0]) if end is not None), default=None)
    high = min((end for end in (bounds[1], valid[1]) if end is not None), default=None)
    if low is not None and high is not None and low > high:
        raise ValueError(
            f"bounds={bounds} lies outside the valid range of {name}, {valid}. Widen it."
        )
    return low, high


def _add_copy(plan: ArchivePlan, key: Key) -> None:
    variable, source = outputs.copied(plan.record, key)
    plan.tree[key[0]].variables[key[1]] = variable
    if variable.chunks is None:
        plan.copies[key] = CopyPlan(source, None, 1)
    else:
        plan.copies[key] = CopyPlan(
            source, *blocks.copy_tiling(source, variable.chunks, plan.budget)
        )
