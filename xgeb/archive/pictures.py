"""The picture that goes with a run: one series, or a map where series help each other."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive import preview
from xgeb.archive.formats import write_errors
from xgeb.archive.formats.inputs import open_file
from xgeb.archive.planning.plan import ArchivePlan, VariablePlan
from xgeb.arrays import Region, replace_at
from xgeb.cf.attributes import text
from xgeb.grids import patches
from xgeb.labelled import dimension, layout
from xgeb.plotting import map_figure, series_figure

LARGEST_MAP = 4_000_000  # cells; a larger grid is shown around its middle
DPI = 150
AXIS_ATTRIBUTES = ("units", "calendar", "long_name", "standard_name", "axis", "positive")


def start(
    plan: ArchivePlan, path: Path, chosen: dict[str, int], options: Any
) -> Callable[[Path], None]:
    """Do what can be done before the run, and return what finishes the picture from its output."""
    planned = next(iter((plan.measured or plan.denoised).values()))
    group = plan.groups[planned.source.key[0]]
    if planned.windows is not None:
        return functools.partial(_draw_map, planned, group, _map_indexes(planned, chosen), path)
    series, sigma = _read_series(planned, group, _series_indexes(planned, chosen))
    settings = planned.checked.job.settings
    options = options | {
        "sigma": sigma,
        "bounds": settings.bounds,
        "period": settings.period,
        "across": None,
    }
    figure = series_figure.draw(_figure(series_figure.SIZE), series, series.dims[0], options, {})
    _save(figure, path)
    return lambda output: None


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with write_errors.writing("the picture", path.parent):
        figure.savefig(path, dpi=DPI)


def _sizes(planned: VariablePlan) -> dict[str, int]:
    return dict(zip(map(str, planned.checked.variable.dims), planned.source.shape, strict=True))


def _check_index(name: str, dim: str, index: int, sizes: dict[str, int]) -> None:
    if not 0 <= index < sizes.get(dim, 0):
        raise ValueError(
            f"Cannot plot {dim}={index} of {name}. Indexes count from 0, below {sizes}."
        )


def _labels(planned: VariablePlan) -> dict[str, str]:
    return {name: text(planned.checked.variable, name) for name in ("long_name", "units")}


def _decode_time(variable: xr.Variable) -> xr.Variable:
    attrs = {k: v for k, v in variable.attrs.items() if k in AXIS_ATTRIBUTES}
    variable = xr.Variable(variable.dims, variable.values, attrs)
    try:
        return xr.coders.CFDatetimeCoder().decode(variable).load()
    except (ValueError, OverflowError):  # such as "months since": the numbers will do
        return variable


def _series_indexes(planned: VariablePlan, chosen: dict[str, int]) -> dict[str, int]:
    """Return an index along each other dimension, and for a ragged array along "series" too."""
    name = planned.source.key[1]
    segments = planned.checked.job.segments
    if 0 in planned.source.shape:
        raise ValueError(f"Cannot plot {name}, which is empty. Leave out plot=.")
    sizes = {dim: size for dim, size in _sizes(planned).items() if dim != planned.checked.dim}
    if len(segments) > 1:
        sizes["series"] = len(segments)
    for dim, index in chosen.items():
        _check_index(name, dim, index, sizes)
    if set(chosen) != set(sizes):
        chosen = _typical_series(planned) | chosen
    return {dim: chosen[dim] for dim in sizes}


def _typical_series(planned: VariablePlan) -> dict[str, int]:
    """Return the index of the series in a preview that has the median noise level."""
    seen = preview.take(planned)
    sigma = seen.fields["sigma"]
    ranked = np.argsort(sigma, axis=None)  # NaN, for series left unchanged, sorts last
    median = np.unravel_index(ranked[np.isfinite(sigma).sum() // 2], sigma.shape)
    dims = tuple(_sizes(planned))
    if len(planned.checked.job.segments) > 1:
        dims = replace_at(dims, planned.checked.axis, "series")
    return {d: part.start + int(k) for d, part, k in zip(dims, seen.region, median, strict=True)}


def _read_series(
    planned: VariablePlan, group: xr.Dataset, indexes: dict[str, int]
) -> tuple[xr.DataArray, xr.DataArray | float | None]:
    """Return a series, and its noise level if that is known."""
    checked = planned.checked
    segments = checked.job.segments
    region = tuple(
        slice(0, size) if k == checked.axis else slice(indexes[dim], indexes[dim] + 1)
        for k, (dim, size) in enumerate(_sizes(planned).items())
    )
    samples = segments[indexes["series"]] if len(segments) > 1 else segments[0]
    coords = {d: group[d].variable[k] if d in group.coords else k for d, k in indexes.items()}
    along = layout.ordering(group, checked.dim)
    if along is None and checked.layout.by is not None:
        along = dimension.clock(group, checked.dim)
    if along is None:
        along = checked.dim
    else:
        times = xr.Variable(along, group[along].values[samples], group[along].attrs)
        coords[str(along)] = _decode_time(times)
    values = planned.read_trusted(region).ravel()[samples]
    series = xr.DataArray(values, coords, [along], planned.source.key[1], _labels(planned))
    if planned.sigma is None:
        return series, None
    sigma = planned.sigma.read(region).ravel()
    if checked.sigma_varies:
        return series, xr.DataArray(sigma[samples], dims=[along])
    return series, float(sigma[0])


def _map_indexes(planned: VariablePlan, chosen: dict[str, int]) -> dict[str, Any]:
    """Return a slice for each of the map's two dimensions, and an index for every other."""
    checked = planned.checked
    name = planned.source.key[1]
    sizes = _sizes(planned)
    sides = [str(dim) for dim in (checked.dim, *checked.job.settings.across)[-2:]]
    for dim, index in chosen.items():
        if dim in sides:
            raise ValueError(
                f"Cannot plot {dim}={index} of {name}, as the map runs along "
                f"{' and '.join(sides)}. Pick along the other dimensions, if any."
            )
        _check_index(name, dim, index, sizes)
    indexes: dict[str, Any] = {dim: chosen.get(dim, size // 2) for dim, size in sizes.items()}
    shown = patches.sides([sizes[dim] for dim in sides], LARGEST_MAP)
    for dim, size in zip(sides, shown, strict=True):
        indexes[dim] = slice((sizes[dim] - size) // 2, (sizes[dim] + size) // 2)
    return indexes


def _clocks(group: xr.Dataset, indexes: dict[str, Any]) -> dict[str, xr.Variable]:
    """Return the times along the dimensions, which need not be their indexes."""
    clocks = {}
    for dim, index in indexes.items():
        main = dimension.clock(group, dim)
        for name, times in dimension.times(group, dim).items():
            if main is None or name == main:
                clocks[str(name)] = _decode_time(times[index])
    return clocks


def _draw_map(
    planned: VariablePlan, group: xr.Dataset, indexes: dict[str, Any], path: Path, output: Path
) -> None:
    key = planned.source.key
    region: Region = tuple(k if isinstance(k, slice) else slice(k, k + 1) for k in indexes.values())
    sides = [dim for dim, k in indexes.items() if isinstance(k, slice)]
    shape = [indexes[dim].stop - indexes[dim].start for dim in sides]
    values = planned.read_trusted(region).reshape(shape)
    written = open_file(str(output)).read(output, key, region).reshape(shape)
    filled = np.zeros(shape, bool)
    for result, field in planned.results.items():
        if field == "filled":
            filled = open_file(str(output)).read(output, result, region).reshape(shape) == 1
    denoised = np.where(np.isfinite(values) | filled, written, np.nan)
    coords = {dim: _decode_time(group[dim].variable[k]) for dim, k in indexes.items()}
    coords |= _clocks(group, indexes)
    data = xr.DataArray(values, coords, sides, key[1], _labels(planned))
    maps = map_figure.Maps(data, denoised, planned.checked.job.settings.period, filled=filled)
    _save(maps.draw(_figure(map_figure.SIZE)), path)
