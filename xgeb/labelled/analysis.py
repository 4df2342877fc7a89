"""The estimate with its diagnostics, as a Dataset."""

import enum
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xgeb import chunked
from xgeb.cf.attributes import VariableLike, text
from xgeb.cf.packing import without_range
from xgeb.diagnostics.advice import Advice
from xgeb.labelled import duck_arrays, reading
from xgeb.labelled.variable import (
    RECORD,
    CheckedVariable,
    check_array,
)
from xgeb.options import Options
from xgeb.rules.base import Branch
from xgeb.series.outputs import PER_CYCLE, PER_LEVEL, PER_SAMPLE, PER_SERIES, Status

_LONG_NAMES = {
    "residual": "data minus the denoised estimate",
    "stderr": "standard error of the denoised estimate",
    "local_sigma": "standard deviation of the noise at each sample",
    "status": "what became of the series",
    "sigma": "standard deviation of the noise",
    "floor_share": "share of the finest wavelet level that is white noise",
    "phi": "lag-1 autocorrelation of the fitted noise",
    "risk": "Stein's estimate of the mean squared error",
    "residual_autocorrelation": "lag-1 autocorrelation of the residual",
    "spike": "whether the sample was removed as a spike",
    "filled": "whether the value was filled in, and not measured",
    "rounding_step": "step that the data are rounded to",
    "correlation": "lag-1 autocorrelation of all that looks like noise",
    "spikes": "number of spikes",
    "markers": "number of outliers that were left as they are",
    "advice": "option that would clearly serve better",
    "cycle_period": "period of the cycle",
    "cycle_amplitude": "amplitude of the cycle",
    "kappa": "share of signal in the level",
    "branch": "rule applied to the level",
}
_FLAGS: dict[str, type[enum.IntEnum]] = {"status": Status, "branch": Branch, "advice": Advice}
_TYPES: dict[str, Any] = dict.fromkeys(_FLAGS, np.int8) | {
    "spike": bool,
    "filled": bool,
    "spikes": int,
    "markers": int,
}
_UNITLESS = (
    "phi",
    "floor_share",
    "kappa",
    "residual_autocorrelation",
    "correlation",
    "spikes",
    "markers",
)
# If the data use one of these names, the result's gets a prefix. Any other is refused.
_GIVE_WAY = {
    "local_sigma",
    "floor_share",
    "spike",
    "filled",
    "spikes",
    "rounding_step",
    "correlation",
    "markers",
    "advice",
    "cycle",
    "series",
    *PER_CYCLE,
}


def for_plot(
    array: xr.DataArray, dim: Hashable | None, sel: Mapping[Any, Any], options: Options
) -> tuple[xr.DataArray, Hashable, dict[Any, Any], Options]:
    """Return the arguments for a picture: the rows of one series, with gaps where untrusted."""
    array = duck_arrays.plain_array(array)
    checked = check_array(array, dim, options)
    options = options | {"where": True, "by": None}
    if checked.trust.criteria or reading.has_valid_range(array.variable):
        values = reading.valid(array.variable)
        trusted = checked.trust.mask(array.dims)
        if trusted is not None:
            values = np.where(trusted, values, np.nan)
        attrs = without_range(array.attrs)
        array = duck_arrays.as_array(array, xr.Variable(array.dims, values, attrs))
    sel = dict(sel)
    by = checked.layout.by
    if by is not None:
        labels = _series_labels(array, checked).tolist()
        label = sel.pop(by, None)
        if label not in labels:
            raise ValueError(
                f"plot draws one of the {len(labels):,} series that {by!r} tells apart. Pick it by "
                f"its label, as in sel={ {by: next(iter(labels), None)} }."
            )
        rows = {checked.dim: checked.job.segments[labels.index(label)]}
        array = array.isel(rows)
        sigma = options.get("sigma")
        if isinstance(sigma, xr.DataArray):
            options["sigma"] = sigma.isel(rows, missing_dims="ignore")
    return array, checked.dim, sel, options


def _series_labels(array: xr.DataArray, checked: CheckedVariable) -> Any:
    """Return the label that `by` gives each series of a table; without `by`, its number."""
    if checked.layout.by is None:
        return np.arange(len(checked.job.segments))
    labels = array.coords[checked.layout.by].compute(scheduler="synchronous").values
    return np.concatenate([labels[:0], *(labels[rows][:1] for rows in checked.job.segments)])


def analyze_array(array: xr.DataArray, dim: Hashable | None, options: Options) -> xr.Dataset:
    """Do the work of `xgeb.analyze`."""
    source = array
    array = duck_arrays.plain_array(array)
    checked = check_array(array, dim, options)
    names = _field_names(checked)
    needed = [_free_name(name, array) for name in (*names, "wavelet", "scale")]
    if taken := [name for name in needed if name in array.coords or name in array.dims]:
        raise ValueError(
            f"The data have a coordinate or dimension {taken[0]!r}, which analyze needs for a "
            f"result. Rename it first, as in .rename({taken[0]}='{taken[0]}_')."
        )
    return duck_arrays.analysis_with_units(assemble(array, checked.with_fields(*names)), source)


def _field_names(checked: CheckedVariable) -> list[str]:
    settings = checked.job.settings
    varies = settings.noise != "white" if checked.sigma is None else checked.sigma_varies
    absent = {"phi": settings.noise != "red", "local_sigma": not varies}
    absent |= {"spike": not settings.despike} | dict.fromkeys(PER_CYCLE, not settings.cycles)
    absent["filled"] = not settings.fill
    absent |= dict.fromkeys(PER_LEVEL, bool(settings.across))
    every = (*PER_SAMPLE, *PER_SERIES, *PER_CYCLE, *PER_LEVEL)
    return [name for name in every if not absent.get(name)]


def _free_name(name: str, array: xr.DataArray) -> str:
    taken = name in array.coords or name in array.dims
    return f"geb_{name}" if taken and name in _GIVE_WAY else name


def assemble(array: xr.DataArray, checked: CheckedVariable) -> xr.Dataset:
    job = checked.job
    axis = checked.axis
    others = array.dims[:axis] + array.dims[axis + 1 :]
    level = "wavelet_level" if "level" in array.coords or "level" in array.dims else "level"
    series = _free_name("series", array)
    is_table = len(job.segments) != 1 or checked.layout.by is not None
    variables = {}
    for name, data in checked.run().items():
        dims = array.dims
        values = data
        if name not in PER_SAMPLE:
            dims = (*others, series)
            if name in PER_CYCLE:
                dims = (*dims, _free_name("cycle", array))
            elif name in PER_LEVEL:
                dims = (*dims, "wavelet", level)
            values = chunked.unfold(data, axis, job.shape(name))
            if not is_table:
                dims = tuple(dim for dim in dims if dim != series)
                values = values[(slice(None),) * len(others) + (0,)]
        if name == "denoised":
            variables[name] = checked.result(values)
        else:
            values = values.astype(_TYPES.get(name, values.dtype), copy=False)
            attrs = attributes(name, array)
            if name == "cycle_period":
                attrs["units"] = checked.interval_units or "1"
            variables[_free_name(name, array)] = xr.Variable(dims, values, attrs)
    result = xr.Dataset(variables, array.coords, {RECORD: checked.record})
    if is_table:
        result = result.assign_coords({series: _series_labels(array, checked)})
    if job.settings.across:
        return result
    levels = np.arange(1, job.depth + 1)
    return result.assign_coords(
        {
            "wavelet": list(job.settings.wavelets),
            level: (level, levels, {"long_name": "wavelet level, from the finest"}),
            "scale": (level, 2**levels, {"long_name": "scale in samples", "units": "1"}),
        }
    )


def attributes(field: str, source: VariableLike) -> dict[str, Any]:
    """Return the CF attributes of one of the fields."""
    attrs: dict[str, Any] = {"long_name": _LONG_NAMES[field]}
    units = text(source, "units")
    standard_name = text(source, "standard_name")
    if field in _FLAGS:
        attrs["flag_values"] = np.array(list(_FLAGS[field]), np.int8)
        attrs["flag_meanings"] = " ".join(flag.name.lower() for flag in _FLAGS[field])
    elif field in _UNITLESS:
        attrs["units"] = "1"
    elif units and field not in ("spike", "filled"):
        attrs["units"] = f"({units})^2" if field == "risk" else units
    if field == "stderr" and standard_name and " " not in standard_name:
        attrs["standard_name"] = f"{standard_name} standard_error"
    return attrs
