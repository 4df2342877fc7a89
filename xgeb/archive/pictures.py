"""The picture that goes with a run: one series, or a map where series help each other."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive import sample
from xgeb.archive.formats.inputs import open_file
from xgeb.archive.planning.plan import ArchivePlan, VariablePlan
from xgeb.arrays import Region
from xgeb.cf.attributes import text
from xgeb.grids import patches
from xgeb.plotting import maps, series

LARGEST = 4_000_000  # cells in a map; a larger grid is shown around its middle


def start(
    plan: ArchivePlan, path: Path, chosen: dict[str, int], options: Any
) -> Callable[[Path], None]:
    """Do what can be done before the run, and return what finishes the picture from its output."""
    key, planned = next(iter(plan.denoised.items()))
    if planned.mosaic is not None:
        return functools.partial(_draw_map, plan, planned, _places(planned, chosen), path)
    found, sigma = sample.one_series(plan, key, chosen)
    settings = planned.checked.job.settings
    options = options | {"sigma": sigma, "bounds": settings.bounds, "period": settings.period}
    figure = series.draw(_figure(series.SIZE), found, found.dims[0], options | {"across": None}, {})
    figure.savefig(path, dpi=150)
    return lambda output: None


def _figure(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def _places(planned: VariablePlan, chosen: dict[str, int]) -> dict[str, Any]:
    """Return a slice for each of the map's two dimensions, and an index for every other."""
    checked = planned.checked
    name = planned.source.key[1]
    sizes = dict(zip(map(str, checked.variable.dims), planned.source.shape, strict=True))
    sides = [str(dim) for dim in (checked.dim, *checked.job.settings.across)[-2:]]
    for dim, index in chosen.items():
        if dim in sides:
            raise ValueError(
                f"Cannot plot {dim}={index} of {name}, as the map runs along "
                f"{' and '.join(sides)}. Pick along the other dimensions, if any."
            )
        if not 0 <= index < sizes.get(dim, 0):
            raise ValueError(
                f"Cannot plot {dim}={index} of {name}. Indexes count from 0, below {sizes}."
            )
    places: dict[str, Any] = {dim: chosen.get(dim, n // 2) for dim, n in sizes.items()}
    for dim, shown in zip(sides, patches.sides([sizes[d] for d in sides], LARGEST), strict=True):
        places[dim] = slice((sizes[dim] - shown) // 2, (sizes[dim] + shown) // 2)
    return places


def _draw_map(
    plan: ArchivePlan, planned: VariablePlan, places: dict[str, Any], path: Path, output: Path
) -> None:
    key = planned.source.key
    checked = planned.checked
    region: Region = tuple(k if isinstance(k, slice) else slice(k, k + 1) for k in places.values())
    sides = [dim for dim, k in places.items() if isinstance(k, slice)]
    shape = [places[dim].stop - places[dim].start for dim in sides]
    values = planned.source.read(region).reshape(shape)
    denoised = open_file(str(output)).read(output, key, region).reshape(shape)
    group = plan.groups[key[0]]
    coords = {dim: sample.decode_time(group[dim].variable[k].copy()) for dim, k in places.items()}
    attrs = {name: text(checked.variable, name) for name in ("long_name", "units")}
    data = xr.DataArray(values, coords, sides, key[1], attrs)
    found = maps.Maps(
        data, np.where(np.isfinite(values), denoised, np.nan), checked.job.settings.period
    )
    found.draw(_figure(maps.SIZE)).savefig(path, dpi=150)
