"""A look at a variable, or at a part of a large one, without staging anything."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import Key
from xgeb.archive.planning.plan import ArchivePlan, VariablePlan
from xgeb.arrays import Array, Region, extent, fit_shape, replace_at
from xgeb.cf.attributes import text
from xgeb.diagnostics import findings, neighbours
from xgeb.grids import pipeline
from xgeb.labelled import layout
from xgeb.series.block import denoise_block
from xgeb.series.outputs import Status

MOST_VALUES = 1 << 22
MOST_INFLATED = 1 << 29  # bytes


@dataclasses.dataclass(frozen=True)
class Sample:
    region: Region
    is_whole: bool
    values: Array
    fields: dict[str, Array]  # those of `findings`
    likeness: Array  # of neighbours, when each series is denoised alone


def take(planned: VariablePlan) -> Sample:
    """Read and analyse all of a small variable, else what a few seconds allow of its middle."""
    source = planned.source
    job = planned.checked.job
    axis = planned.checked.axis
    region = _middle(planned)
    steps = region[axis].stop
    job = job.head(steps) if steps < job.length else job
    job = dataclasses.replace(job, fields=("denoised", *findings.FIELDS))
    values = source.read(region)
    known = None if planned.sigma is None else planned.sigma.read(region)
    packed = denoise_block(values, known, job=job, axis=axis)
    alone = job.split(packed, axis)
    done = (alone["status"] == Status.DENOISED).any(axis=axis)
    alike = neighbours.tally(values, alone["denoised"], axis, job.settings.period, done)
    if planned.mosaic is not None:
        packed = pipeline.denoise_window_block(
            values, known, job=job, axis=axis, across=planned.mosaic.across
        )
    return Sample(region, extent(region) == source.shape, values, job.split(packed, axis), alike)


def _middle(planned: VariablePlan) -> Region:
    source = planned.source
    job = planned.checked.job
    axis = planned.checked.axis
    affordable = source.chunks[axis] * max(MOST_INFLATED // max(source.chunk_bytes, 1), 1)
    cells = 4 if planned.mosaic is None else planned.mosaic.cells
    steps = (
        min(job.length, affordable, MOST_VALUES // cells) if len(job.segments) == 1 else job.length
    )
    sizes = fit_shape(replace_at(source.shape, axis, 1), MOST_VALUES // max(steps, 1))
    if planned.mosaic is not None:
        sizes = list(planned.mosaic.largest)
    middle = tuple(
        slice((n - k) // 2, (n - k) // 2 + k) if n else slice(0, 0)
        for n, k in zip(source.shape, sizes, strict=True)
    )
    region = source.affordable(replace_at(middle, axis, slice(0, steps)), MOST_INFLATED, axis)
    return region if len(job.segments) == 1 else replace_at(region, axis, slice(0, job.length))


def one_series(plan: ArchivePlan, key: Key, chosen: dict[str, int]) -> tuple[xr.DataArray, Any]:
    """Return a series and its known noise level: the chosen one, or else a well-filled one."""
    planned = plan.denoised[key]
    checked = planned.checked
    source = planned.source
    dims = [str(dim) for dim in checked.variable.dims]
    axis = checked.axis
    sizes = {d: n for d, n in zip(dims, source.shape, strict=True) if d != checked.dim}
    if 0 in source.shape:
        raise ValueError(f"Cannot plot {key[1]}, which is empty. Leave out plot=.")
    if ragged := len(checked.job.segments) > 1:
        sizes["series"] = len(checked.job.segments)
    for dim, index in chosen.items():
        if not 0 <= index < sizes.get(dim, 0):
            raise ValueError(
                f"Cannot plot {dim}={index} of {key[1]}. Indexes count from 0, below {sizes}."
            )
    place = _best_place(planned) if set(sizes) - set(chosen) else {}
    place |= chosen
    region = tuple(
        slice(0, n) if k == axis else slice(place[d], place[d] + 1)
        for k, (d, n) in enumerate(zip(dims, source.shape, strict=True))
    )
    members = checked.job.segments[place["series"] if ragged else 0]
    group = plan.groups[key[0]]
    coords = {d: group[d].variable[place[d]] if d in group.coords else place[d] for d in sizes}
    name = layout.ordering(group, checked.dim)
    if name is not None:
        coords[str(name)] = decode_time(
            xr.Variable(name, group[name].values[members], group[name].attrs)
        )
    name = name or checked.dim
    attrs = {k: text(checked.variable, k) for k in ("long_name", "units")}
    series = xr.DataArray(source.read(region).ravel()[members], coords, [name], key[1], attrs)
    if planned.sigma is None:
        return series, None
    sigma = planned.sigma.read(region).ravel()
    known = xr.DataArray(sigma[members], dims=[name]) if checked.sigma_varies else float(sigma[0])
    return series, known


def _best_place(planned: VariablePlan) -> dict[str, int]:
    """Return the index of the sample's series with the median noise among those denoised."""
    sample = take(planned)
    checked = planned.checked
    sigma = sample.fields["sigma"]
    ranked = np.argsort(sigma, axis=None)  # NaN, for series left unchanged, sorts last
    index = np.unravel_index(ranked[np.isfinite(sigma).sum() // 2], sigma.shape)
    names = tuple(map(str, checked.variable.dims))
    names = replace_at(names, checked.axis, "series") if len(checked.job.segments) > 1 else names
    return {
        name: int(k) + part.start for name, k, part in zip(names, index, sample.region, strict=True)
    }


def decode_time(variable: xr.Variable) -> xr.Variable:
    variable.attrs = {
        k: v for k, v in variable.attrs.items() if k in ("units", "calendar", "long_name")
    }
    try:
        return xr.coders.CFDatetimeCoder().decode(variable).load()
    except (ValueError, OverflowError):  # such as "months since": the numbers will do
        return variable
