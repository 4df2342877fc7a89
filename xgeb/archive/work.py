"""Everything that a run will do, decided and checked before anything is written."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from xgeb import memory as machine
from xgeb.archive import blocks, inputs, outputs, scratch, skeleton
from xgeb.archive.blocks import Budget, Schedule, Tiling
from xgeb.archive.model import Key, Region, Tree, keys, whole
from xgeb.archive.record import Record
from xgeb.archive.source import Source
from xgeb.archive.steps import Repeats
from xgeb.jit import Array
from xgeb.labelled import dimension, selection
from xgeb.labelled.request import Request
from xgeb.options import Bounds, Plan

Names = str | Iterable[str] | None
FileSigma = float | str | xr.DataArray | None


@dataclasses.dataclass(frozen=True)
class Level:
    """A known noise level, read for a region of the data."""

    values: Any  # a Source, or anything that a region indexes
    axes: tuple[int, ...]  # the data's axis for each of its own

    def read(self, region: Region) -> Array:
        own = tuple(region[axis] for axis in self.axes)
        read = getattr(self.values, "read", None) or self.values.__getitem__
        spread = np.transpose(np.asarray(read(own)), np.argsort(self.axes))
        return np.expand_dims(spread, [k for k in range(len(region)) if k not in self.axes])


@dataclasses.dataclass(frozen=True)
class Denoising:
    request: Request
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

    @property
    def scratch_bytes(self) -> int:
        pairs = itertools.pairwise([*self.schedule.stages, self.schedule.columns])
        sizes = sorted(itertools.starmap(scratch.stored_values, pairs))
        return (sum(sizes[-2:]) + sum(sizes[-1:]) * self.stages_sigma) * self.source.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class Copy:
    source: Source
    tiling: Tiling | None  # None for a scalar
    workers: int


@dataclasses.dataclass
class Work:
    record: Record
    budget: Budget
    groups: dict[str, xr.Dataset]  # the structure of the input
    tree: Tree  # of the output
    denoisings: dict[Key, Denoising]
    copies: dict[Key, Copy]
    passed: dict[Any, str]

    def output_bytes(self) -> int:
        """Return the size of the output; where it is compressed, a guess from that of the input."""
        plain = guess = 0
        for key in keys(self.tree):
            variable = self.tree[key[0]].variables[key[1]]
            size = math.prod(variable.shape) * variable.dtype.itemsize
            plain += size
            guess += (
                size
                if "compression" not in variable.filters
                else 0
                if key in self.copies
                else size // 2
            )
        if guess == plain:
            return plain
        paths = (
            p
            for f in self.record.files
            for p in (f.path.rglob("*") if f.path.is_dir() else [f.path])
        )
        return min(max(guess, sum(path.stat().st_size for path in paths)), plain)


def budget_for(memory: int | str | None, workers: int | None) -> Budget:
    """Return the budget; by default half of the available memory, and every core."""
    try:
        limit = machine.available() // 2 if memory is None else parse_bytes(memory)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit <= 0 or isinstance(memory, bool):
        raise ValueError(f"memory={memory!r} is not an amount of memory, such as '2GiB'.")
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers > 0):
        raise ValueError(f"workers={workers!r} must be a whole number above 0.")
    return Budget(limit, int(workers or CPU_COUNT))


def prepare(
    names: list[str],
    *,
    plan: Plan,
    dim: str | None,
    variables: Names,
    sigma: FileSigma,
    repeats: Repeats | None,
    stderr: bool,
    budget: Budget,
) -> Work:
    if repeats not in (None, "first", "last"):
        raise ValueError(f"repeats={repeats!r} must be 'first' or 'last'.")
    record = Record([inputs.open_file(name) for name in names], dim, repeats)
    tree = record.tree()
    groups = skeleton.datasets(tree, lambda key: _structural_values(record, key, budget))
    groups = dimension.with_inherited(groups)
    given, level = _noise_level(sigma, record, groups)
    try:
        choice = selection.choose(groups, dim, variables, plan, given)
    except ValueError as error:
        raise ValueError(f"{record.first.name}: {error}") from None
    work = Work(record, budget, groups, tree, {}, {}, choice.passed)
    for (path, name), request in choice.requests.items():
        _add_denoising(work, (path, str(name)), request, level, stderr)
    for key in keys(record.first.tree):
        if key not in work.denoisings and (key[0], key[1].removesuffix("_stderr")) not in (
            work.denoisings if stderr else ()
        ):
            _add_copy(work, key)
    chosen, requests = list(map(selection.label, choice.requests)), list(choice.requests.values())
    tree["/"].attrs["history"] = outputs.history(
        tree["/"].attrs.get("history"), chosen, requests, record.notes
    )
    return work


def _structural_values(record: Record, key: Key, budget: Budget) -> Array:
    source = record.stored(key)
    if (needed := 32 * source.shape[0]) > budget.usable:
        raise blocks.too_large(
            f"A series of {source.shape[0]:,} samples along {key[1]}", needed, budget
        )
    if source.dtype.kind in "fiu":
        source = record.decoded(key, check_range=False)
    return source.read(whole(source.shape))


def _noise_level(
    sigma: FileSigma, record: Record, groups: dict[str, xr.Dataset]
) -> tuple[Any, Any]:
    """Return sigma as the checks see it, and its dimensions and values."""
    if isinstance(sigma, str):
        found = [(p, str(n)) for p, group in groups.items() for n in group.data_vars]
        key = next((k for k in found if selection.label(k).strip("/") == sigma.strip("/")), None)
        if key is None:
            known = ", ".join(map(selection.label, found))
            raise ValueError(
                f"sigma={sigma!r} is neither a number nor one of the variables: {known}."
            )
        array = groups[key[0]][key[1]]
        return array, (array.dims, record.decoded(key))
    if isinstance(sigma, xr.DataArray):
        for path, group in groups.items():  # so that its labels can be compared with the files'
            labels = {k: v for k, v in group.coords.variables.items() if k in sigma.indexes}
            groups[path] = group.assign_coords(xr.decode_cf(xr.Dataset(coords=labels)).coords)
        return sigma, (sigma.dims, sigma.variable)
    return sigma, None if sigma is None else ((), np.array(sigma))


def _add_denoising(work: Work, key: Key, request: Request, level: Any, stderr: bool) -> None:
    record, variables, name = work.record, work.tree[key[0]].variables, key[1]
    plan = request.job.plan
    plan = dataclasses.replace(
        plan, bounds=_intersect(name, plan.bounds, outputs.valid_range(record, key))
    )
    fields = ("denoised", "status", "stderr") if stderr else ("denoised", "status")
    request = dataclasses.replace(
        request, job=dataclasses.replace(request.job, plan=plan, fields=fields)
    )
    source = record.decoded(key)
    schedule = blocks.schedule(source, request, work.budget)
    variables[name] = outputs.denoised(record, request, source, schedule.columns.across)
    earlier = variables.get(f"{name}_stderr")
    ours = earlier is not None and "xgeb" in earlier.attrs
    if stderr:
        if earlier is not None and not ours:
            raise ValueError(
                f"The input already has a variable {name}_stderr. Rename it, or drop stderr=True."
            )
        variables[f"{name}_stderr"] = outputs.standard_error(name, variables[name], request)
    elif ours:
        record.notes.append(f"{name}_stderr is carried over, and describes the earlier run.")
    sigma = None if level is None else Level(level[1], request.variable.get_axis_num(level[0]))
    work.denoisings[key] = Denoising(
        request, source, sigma, schedule, variables[name].attrs["_FillValue"]
    )


def _intersect(name: str, bounds: Bounds, valid: Bounds) -> Bounds:
    low = max((end for end in (bounds[0], valid[0]) if end is not None), default=None)
    high = min((end for end in (bounds[1], valid[1]) if end is not None), default=None)
    if low is not None and high is not None and low > high:
        raise ValueError(
            f"bounds={bounds} lies outside the valid range of {name}, {valid}. Widen it."
        )
    return low, high


def _add_copy(work: Work, key: Key) -> None:
    variable, source = outputs.copied(work.record, key)
    work.tree[key[0]].variables[key[1]] = variable
    if variable.chunks is None:
        work.copies[key] = Copy(source, None, 1)
    else:
        work.copies[key] = Copy(source, *blocks.copy_tiling(source, variable.chunks, work.budget))
