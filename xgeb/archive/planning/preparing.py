"""From the files and what the user asked for to a plan, or to a refusal."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key, keys
from xgeb.archive.joining.cropping import Ranges
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.joining.ordering import Repeats
from xgeb.archive.joining.source import Source
from xgeb.archive.planning import blocks, outputs, structure, valid_ranges
from xgeb.archive.planning.blocks import Schedule, Shape, Tiling
from xgeb.archive.planning.budget import Budget, TooLarge, too_large
from xgeb.archive.planning.known_noise import FileSigma, Level, resolve_sigma
from xgeb.archive.planning.plan import ArchivePlan, CopyPlan, VariablePlan
from xgeb.archive.planning.storage import Storage
from xgeb.arrays import Bounds
from xgeb.labelled import selection
from xgeb.labelled.variable import CheckedVariable
from xgeb.memory import format_bytes
from xgeb.series.outputs import AxisJob
from xgeb.settings import Settings


@dataclasses.dataclass(frozen=True)
class Request:
    """Every option that the output depends on."""

    settings: Settings
    dim: str | None
    variables: list[str] | str | None
    sigma: FileSigma
    repeats: Repeats | None
    stderr: bool
    isel: Ranges
    storage: Storage

    def __post_init__(self) -> None:
        if self.repeats not in (None, "first", "last"):
            raise ValueError(f"repeats={self.repeats!r} must be 'first' or 'last'.")
        if not isinstance(self.isel, Mapping):
            raise TypeError(f"isel= takes a slice for each dimension's name, not {self.isel!r}.")

    @property
    def fields(self) -> tuple[str, ...]:
        extra = ("spikes",) * self.settings.despike + ("stderr",) * self.stderr
        return ("denoised", "status", "markers", *extra)

    def series_bytes(self, length: int) -> int:
        """Return the most that one series of this length can take."""
        job = AxisJob(self.settings, length, fields=self.fields)
        return blocks.series_bytes(job, np.dtype(float), self.sigma is not None)


def prepare(files: list[File], request: Request, budget: Budget) -> ArchivePlan:
    record = MultiFileDataset(files, request.dim, request.repeats)
    sigma = request.sigma
    if request.isel:
        record.select(request.isel)
        if isinstance(sigma, xr.DataArray):
            sigma = sigma.isel(request.isel, missing_dims="ignore")
    tree = record.tree()
    groups = structure.datasets(record, tree, budget, request.series_bytes)
    given, level = resolve_sigma(sigma, record, groups)
    try:
        choice = selection.choose(groups, request.dim, request.variables, request.settings, given)
    except ValueError as error:
        raise ValueError(f"{record.first.name}: {error}") from None
    labels = list(map(selection.label, choice.chosen))
    chosen = list(choice.chosen.values())
    request.storage.check_dimensions({str(d) for checked in chosen for d in checked.variable.dims})
    plan = ArchivePlan(record, budget, groups, tree, {}, {}, choice.passed)
    _add_variables(plan, {(p, str(n)): c for (p, n), c in choice.chosen.items()}, level, request)
    tree["/"].attrs["history"] = outputs.history(
        tree["/"].attrs.get("history"), labels, chosen, record.notes
    )
    return plan


def _add_variables(
    plan: ArchivePlan, chosen: dict[Key, CheckedVariable], level: Any, request: Request
) -> None:
    errors = {(path, f"{name}_stderr") for path, name in chosen if request.stderr}
    copied = [key for key in keys(plan.record.first.tree) if key not in {*chosen, *errors}]
    refusals = []
    for key in [*chosen, *copied]:
        try:
            if key in chosen:
                _add_denoised(plan, key, chosen[key], level, request)
            else:
                _add_copy(plan, key)
        except TooLarge as refusal:
            refusals.append(refusal)
    if refusals:
        raise max(refusals, key=lambda refusal: refusal.needed)
    for group in plan.tree.values():
        for name, variable in group.variables.items():
            group.variables[name] = request.storage.compressed(
                variable, plan.record.first.zarr_format
            )


def _add_denoised(
    plan: ArchivePlan, key: Key, checked: CheckedVariable, level: Any, request: Request
) -> None:
    record = plan.record
    variables = plan.tree[key[0]].variables
    name = key[1]
    valid_ranges.correct(record, key)
    settings = checked.job.settings
    bounds = _intersect(name, settings.bounds, outputs.valid_range(record, key))
    settings = dataclasses.replace(settings, bounds=bounds)
    job = dataclasses.replace(checked.job, settings=settings, fields=request.fields)
    checked = dataclasses.replace(checked, job=job)
    source = record.decoded(key)
    schedule = blocks.schedule(source, checked, plan.budget)
    chunks = request.storage.chunks_for(
        variables[name].dims, schedule.columns, source.dtype.itemsize
    )
    schedule, regrouped = _fit_chunks(schedule, chunks, source, plan.budget)
    block = (schedule.columns if regrouped is None else regrouped).largest
    variables[name] = outputs.denoised(record, checked, source, chunks, block)
    _add_stderr(plan, key, checked, request.stderr)
    sigma = None if level is None else Level.of(level, checked.variable)
    fill = variables[name].attrs["_FillValue"]
    plan.denoised[key] = VariablePlan(checked, source, sigma, schedule, fill, regrouped)


def _fit_chunks(
    schedule: Schedule, chunks: Shape, source: Source, budget: Budget
) -> tuple[Schedule, Tiling | None]:
    """Add a pass, if a chunk of the output would lie in several blocks of whole series."""
    columns = schedule.columns
    sizes = zip(columns.largest, chunks, columns.shape, strict=True)
    if all(block >= whole or block % chunk == 0 for block, chunk, whole in sizes):
        return schedule, None
    size = math.prod(chunks) * source.dtype.itemsize
    each = max((1 + blocks.CHUNK_COPIES) * size, schedule.peak // schedule.workers)
    if not (threads := budget.threads(each)):
        what = f"An output chunk of {format_bytes(size)} in {source.key[1]}"
        raise too_large(what, each, budget)
    tiling = blocks.chunk_tiling(columns.shape, chunks, math.prod(columns.largest))
    return dataclasses.replace(schedule, workers=threads, peak=threads * each), tiling


def _add_stderr(plan: ArchivePlan, key: Key, checked: CheckedVariable, stderr: bool) -> None:
    record = plan.record
    variables = plan.tree[key[0]].variables
    name = key[1]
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
        plan.copies[key] = CopyPlan(source, None, 0)
    else:
        plan.copies[key] = CopyPlan(
            source, *blocks.copy_tiling(source, variable.chunks, plan.budget)
        )
