"""From the files and what the user asked for to a plan, or to a refusal."""

import dataclasses
import math
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key, Tree, Variable, keys
from xgeb.archive.joining.cropping import Ranges
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.joining.ordering import Repeats
from xgeb.archive.joining.source import Source
from xgeb.archive.planning import blocks, file_sigma, output_variables, structure, valid_ranges
from xgeb.archive.planning.blocks import Schedule, Shape, Tiling
from xgeb.archive.planning.budget import Budget, TooLarge, too_large
from xgeb.archive.planning.file_sigma import FileSigma, SigmaInput, SigmaReader
from xgeb.archive.planning.file_trust import TrustReader
from xgeb.archive.planning.plan import ArchivePlan, CopyPlan, VariablePlan
from xgeb.archive.planning.storage import Storage
from xgeb.arrays import Bounds
from xgeb.labelled import denoising, dimension, filled, selection, trust
from xgeb.labelled.variable import CheckedVariable
from xgeb.memory import format_bytes
from xgeb.options import Options, Where
from xgeb.series.outputs import AxisJob
from xgeb.settings import Settings


@dataclasses.dataclass(frozen=True)
class Request:
    """Every option that the output depends on."""

    settings: Settings
    dim: str | None
    variables: list[str] | str | None
    sigma: FileSigma
    where: Where
    by: Hashable | None
    repeats: Repeats | None
    stderr: bool
    isel: Ranges
    storage: Storage

    def __post_init__(self) -> None:
        trust.parse(self.where)  # before the inputs are scanned
        if self.repeats not in (None, "first", "last"):
            raise ValueError(f"repeats={self.repeats!r} must be 'first' or 'last'.")
        if not isinstance(self.isel, Mapping):
            raise TypeError(f"isel= takes a slice for each dimension's name, not {self.isel!r}.")

    @property
    def fields(self) -> tuple[str, ...]:
        """The results that are written or counted."""
        fields = ["denoised", "status", "markers"]
        if self.settings.despike:
            fields.append("spikes")
        if self.stderr:
            fields.append("stderr")
        if self.settings.fill:
            fields.append("filled")
        return tuple(fields)

    def series_bytes(self, length: int) -> int:
        """Return the most that one series of this length can take."""
        job = AxisJob(self.settings, length, fields=self.fields)
        return blocks.series_bytes(job, np.dtype(float), self.sigma is not None)


def make_plan(files: list[File], request: Request, budget: Budget) -> ArchivePlan:
    """Join the files, choose the variables, and plan each of them."""
    joined = MultiFileDataset(files, request.dim, request.repeats)
    given_sigma = request.sigma
    where = request.where
    if request.isel:
        joined.select(request.isel)
        if isinstance(given_sigma, xr.DataArray):
            given_sigma = given_sigma.isel(request.isel, missing_dims="ignore")
        if isinstance(where, xr.DataArray):
            where = where.isel(request.isel, missing_dims="ignore")
    tree = joined.tree()
    groups = structure.datasets(joined, tree, budget, request.series_bytes, request.by)
    sigma = file_sigma.find(given_sigma, joined, groups)
    groups = file_sigma.with_decoded_labels(groups, [given_sigma, where])
    options: Options = {
        "sigma": None if sigma is None else sigma.described,
        "where": where,
        "by": request.by,
    }
    try:
        choice = selection.choose(groups, request.dim, request.variables, request.settings, options)
        _check_length(choice, groups, named=request.dim is not None)
    except ValueError as error:
        raise ValueError(f"{joined.first.name}: {error}") from None
    chosen = {(path, str(name)): checked for (path, name), checked in choice.chosen.items()}
    dims = {str(dim) for checked in chosen.values() for dim in checked.variable.dims}
    request.storage.check_dimensions(dims)

    planner = _Planner(joined, request, budget, sigma, tree)
    planner.add_variables(chosen)
    planner.set_compression()
    planner.add_history(chosen)
    return ArchivePlan(
        joined, budget, groups, planner.tree, planner.denoised, planner.copies, choice
    )


def _check_length(choice: selection.Choice, groups: dict[str, xr.Dataset], named: bool) -> None:
    """Refuse to write a mere copy, where the series are too short and another dimension serves."""
    complaint = denoising.too_short(choice.chosen.values())
    if complaint is None:
        return
    for (path, _), checked in choice.chosen.items():
        other = checked.longer_dimension
        group = groups[path]
        if other is None or dimension.is_spatial(group, other):
            continue
        is_plain = not named and dimension.is_continuous(group, other)
        if is_plain or other == dimension.default(group):
            raise ValueError(complaint)


@dataclasses.dataclass
class _Planner:
    """Builds the output's description and the variables' plans, one variable at a time."""

    joined: MultiFileDataset
    request: Request
    budget: Budget
    sigma: SigmaInput | None
    tree: Tree  # it starts as the input's
    denoised: dict[Key, VariablePlan] = dataclasses.field(default_factory=dict)
    copies: dict[Key, CopyPlan] = dataclasses.field(default_factory=dict)

    def add_variables(self, chosen: dict[Key, CheckedVariable]) -> None:
        """Plan them all. If several do not fit, name the largest need, which is enough for all."""
        written = set(chosen)
        if self.request.stderr:
            written |= {(path, f"{name}_stderr") for path, name in chosen}
        if self.request.settings.fill:
            written |= {(path, filled.flag_name(name)) for path, name in chosen}
        copied = [key for key in keys(self.joined.first.tree) if key not in written]
        refusals = []
        for key in [*chosen, *copied]:
            try:
                if key in chosen:
                    self._add_denoised(key, chosen[key])
                else:
                    self._add_copy(key)
            except TooLarge as refusal:
                refusals.append(refusal)
        if refusals:
            raise max(refusals, key=lambda refusal: refusal.needed)

    def set_compression(self) -> None:
        zarr_format = self.joined.first.zarr_format
        for group in self.tree.values():
            for name, variable in group.variables.items():
                group.variables[name] = self.request.storage.compressed(variable, zarr_format)

    def add_history(self, chosen: dict[Key, CheckedVariable]) -> None:
        attrs = self.tree["/"].attrs
        attrs["history"] = output_variables.history(attrs.get("history"), chosen, self.joined.notes)

    def _add_denoised(self, key: Key, checked: CheckedVariable) -> None:
        path, name = key
        variables = self.tree[path].variables
        self._correct_valid_range(key)
        valid = output_variables.valid_range(self.joined, key)
        settings = checked.job.settings
        settings = dataclasses.replace(settings, bounds=_intersect(name, settings.bounds, valid))
        job = dataclasses.replace(checked.job, settings=settings, fields=self.request.fields)
        checked = dataclasses.replace(checked, job=job)

        source = self.joined.decoded(key)
        trusted = TrustReader.of(self.joined, checked)
        largest_chunk = max(source.chunk_bytes, 0 if trusted is None else trusted.chunk_bytes)
        with_flags = dataclasses.replace(source, chunk_bytes=largest_chunk)
        schedule = blocks.schedule(with_flags, checked, self.budget)
        chunks = self.request.storage.chunks_for(
            variables[name].dims, schedule.series_blocks, source.dtype.itemsize
        )
        schedule, output_blocks = _fit_chunks(schedule, chunks, source, self.budget)
        written_in = schedule.series_blocks if output_blocks is None else output_blocks
        result = output_variables.denoised(self.joined, checked, source, chunks, written_in.largest)

        companions = []
        self._check_earlier_stderr(name, variables.get(f"{name}_stderr"))
        if self.request.stderr:
            variables[f"{name}_stderr"] = output_variables.standard_error(result, checked)
            companions.append(f"{name}_stderr")
        earlier_fills = None
        if settings.fill:
            flag = filled.flag_name(name)
            filled.check_name_is_free(name, variables.get(flag))
            if flag in variables:
                earlier_fills = self.joined.stored((path, flag))
            variables[flag] = output_variables.fill_flag(name, result, checked)
            companions.append(flag)
        variables[name] = output_variables.with_ancillary(result, checked, companions)
        self.denoised[key] = VariablePlan(
            checked=checked,
            source=source,
            sigma=None if self.sigma is None else SigmaReader.of(self.sigma, checked.variable),
            trusted=trusted,
            earlier_fills=earlier_fills,
            schedule=schedule,
            fill_value=result.attrs["_FillValue"],
            output_blocks=output_blocks,
        )

    def _correct_valid_range(self, key: Key) -> None:
        """Replace a mistaken range in the files' descriptions, from which the decoders are made."""
        path, name = key
        for correction in valid_ranges.corrections(self.joined.files, key):
            for file, variable in correction.variables:
                file.tree[path].variables[name] = variable
            self.joined.notes.append(correction.note)

    def _check_earlier_stderr(self, name: str, earlier: Variable | None) -> None:
        if earlier is None:
            return
        is_ours = "xgeb" in earlier.attrs
        if self.request.stderr and not is_ours:
            raise ValueError(
                f"The input already has a variable {name}_stderr. Rename it, or drop stderr=True."
            )
        if is_ours and not self.request.stderr:
            self.joined.notes.append(
                f"{name}_stderr is carried over, and describes the earlier run."
            )

    def _add_copy(self, key: Key) -> None:
        path, name = key
        variable, source = output_variables.copied(self.joined, key)
        self.tree[path].variables[name] = variable
        if variable.chunks is None:
            self.copies[key] = CopyPlan(source, tiling=None, task_bytes=0)
        else:
            tiling, task_bytes = blocks.copy_tiling(source, variable.chunks, self.budget)
            self.copies[key] = CopyPlan(source, tiling, task_bytes)


def _fit_chunks(
    schedule: Schedule, chunks: Shape, source: Source, budget: Budget
) -> tuple[Schedule, Tiling | None]:
    """Add a pass, if a chunk of the output would lie in several blocks of whole series."""
    series_blocks = schedule.series_blocks
    sizes = zip(series_blocks.largest, chunks, series_blocks.shape, strict=True)
    if all(block >= whole or block % chunk == 0 for block, chunk, whole in sizes):
        return schedule, None
    chunk_bytes = math.prod(chunks) * source.dtype.itemsize
    task_bytes = max((1 + blocks.CHUNK_COPIES) * chunk_bytes, schedule.task_bytes)
    threads = budget.threads(task_bytes)
    if not threads:
        what = f"An output chunk of {format_bytes(chunk_bytes)} in {source.key[1]}"
        raise too_large(what, task_bytes, budget)
    tiling = blocks.chunk_tiling(series_blocks.shape, chunks, math.prod(series_blocks.largest))
    return dataclasses.replace(schedule, workers=threads, task_bytes=task_bytes), tiling


def _intersect(name: str, bounds: Bounds, valid: Bounds) -> Bounds:
    low = max((end for end in (bounds[0], valid[0]) if end is not None), default=None)
    high = min((end for end in (bounds[1], valid[1]) if end is not None), default=None)
    if low is not None and high is not None and low > high:
        raise ValueError(
            f"bounds={bounds} lies outside the valid range of {name}, {valid}. Widen it."
        )
    return low, high
