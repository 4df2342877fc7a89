"""One variable's work: checked in full first, and run after."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xgeb import chunked, memory
from xgeb.arrays import Array, float_type
from xgeb.cf import angles
from xgeb.cf.attributes import ROLES, VariableLike, text
from xgeb.cf.decoding import stored_attributes
from xgeb.cf.missing import MARKERS, declared_markers, fill_value, marker_names
from xgeb.cf.packing import RANGES, describes_rounding
from xgeb.diagnostics import findings
from xgeb.grids.tiling import WindowGrid
from xgeb.labelled import dimension, filled, reading, rows, sampling
from xgeb.labelled.known_sigma import noise_level
from xgeb.labelled.layout import Layout, by_clock, interval_units, sampling_times
from xgeb.labelled.layout import find as find_layout
from xgeb.labelled.trust import Finder, Trust, remarks
from xgeb.options import Options, Sigma
from xgeb.series import footprint
from xgeb.series.outputs import AxisJob
from xgeb.settings import Settings, resolve
from xgeb.version import VERSION


@dataclasses.dataclass(frozen=True)
class CheckedVariable:
    """A job for a variable, with its noise level laid out to broadcast against it."""

    variable: xr.Variable
    layout: Layout
    job: AxisJob
    sigma: xr.Variable | None
    trust: Trust
    lazy_period: Any = None  # a `Delayed`, which overrides the job's guess

    @property
    def period(self) -> float | None:
        """The period of an angle. It may take a look at lazy values."""
        return self.job.settings.period if self.lazy_period is None else self.lazy_period.compute()

    @property
    def dim(self) -> Hashable:
        return self.layout.dim

    @property
    def interval_units(self) -> str:
        """The units of a distance along `dim`."""
        return interval_units(self.layout.coordinate)

    @property
    def is_too_short(self) -> bool:
        """Whether the shape alone shows that no series can be denoised."""
        has_neighbours = any(self.variable.sizes[dim] > 1 for dim in self.job.settings.across)
        return not self.job.depth and not has_neighbours

    def trusts_no_sample(self) -> bool:
        """Return whether that is so, as far as it can be told without computing a Dask array."""
        variable = self.variable
        at_hand = Trust(tuple(c for c in self.trust.criteria if c.variable.chunks is None))
        if self.trust.rule is None or not at_hand.criteria or not variable.size:
            return False
        if variable.chunks is not None or self._needs_dask():
            return not at_hand.mask(variable.dims).any()
        glance = sampling.series(variable, self.layout, at_hand, sampling.FEWEST_STEPS)
        if glance.dtype.kind != "f" or np.isfinite(glance).any():
            return False  # as for most variables, which spares reading all
        is_sample = np.isfinite(reading.decoded(variable))
        return bool(is_sample.any() and not (is_sample & at_hand.mask(variable.dims)).any())

    @property
    def longer_dimension(self) -> Hashable | None:
        """The likeliest of its other dimensions that is long enough, if there is one."""
        sizes = self.variable.sizes
        shape = xr.Dataset({"": (tuple(sizes), np.broadcast_to(0, tuple(sizes.values())))})
        longer = set(dimension.long_enough(shape, self.job.settings)) - {self.dim}
        return dimension.hint(shape, [dim for dim in sizes if dim in longer])

    @property
    def record(self) -> str:
        """The method and its settings, for an attribute."""
        sigma: object = self.sigma
        if self.sigma is not None:
            sigma = (
                "array" if self.sigma.size != 1 or self.sigma.chunks else self.sigma.values.item()
            )
        parts = [f"dim={self.dim!r}", self.job.settings.describe(), f"sigma={sigma!r}"]
        if self.layout.by is not None:
            parts.append(f"by={self.layout.by!r}")
        if self.trust.rule is not None:
            parts.append(f"where={self.trust.rule!r}")
        return f"xgeb {VERSION}: {', '.join(parts)}"

    @property
    def sigma_varies(self) -> bool:
        return self.sigma is not None and self.sigma.shape[self.axis] > 1

    @property
    def axis(self) -> int:
        return self.variable.dims.index(self.dim)

    def windows(self, shape: tuple[int, ...]) -> WindowGrid | None:
        """Return the windows of values of this shape, or None if each series stands alone."""
        across = tuple(self.variable.dims.index(name) for name in self.job.settings.across)
        across = tuple(axis for axis in across if shape[axis] > 1)
        return WindowGrid(shape, self.axis, across, self.job) if across and all(shape) else None

    def with_fields(self, *fields: str) -> "CheckedVariable":
        if self.job.settings.fill and "filled" not in fields:  # it says which samples to restore
            fields = (*fields, "filled")
        return dataclasses.replace(self, job=dataclasses.replace(self.job, fields=fields))

    def run(self) -> dict[str, Any]:
        """Return each field as an array, lazy if the variable is, with its values along `axis`."""
        variable = self.variable
        job = self.job
        axis = self.axis
        windows = self.windows(variable.shape)
        if self._needs_dask() and variable.chunks is None:
            chunks = dict.fromkeys(variable.dims, "auto") | {self.dim: -1}
            variable = variable.chunk(chunks, name=False)  # type: ignore[arg-type]
        data = reading.valid(variable)
        sigma: Any = None if self.sigma is None else self.sigma.data
        trusted = self.trust.mask(variable.dims)
        if not isinstance(data, np.ndarray):
            period = job.settings.period if self.lazy_period is None else self.lazy_period
            if windows is None:
                packed: Any = chunked.map_series(data, sigma, trusted, job, axis, period)
            else:
                packed = chunked.map_grid(data, sigma, trusted, windows, period)
        elif windows is None:
            packed = chunked.compute_series(data, sigma, trusted, job, axis)
        else:
            packed = chunked.compute_grid(data, sigma, trusted, windows)
        if len(job.fields) == 1:
            return {job.fields[0]: packed}
        return job.split(packed, axis)

    def describe(self, fields: Mapping[str, Array], axis: int) -> dict[str, str]:
        """Return what some of this variable's fields show, in words."""
        units = text(self.variable, "units")
        despike = self.job.settings.despike
        return findings.describe(fields, axis, units, self.interval_units, despike)

    def _needs_dask(self) -> bool:
        """Return whether sigma or a flag is lazy, or input and result would not fit in memory."""
        companions = [self.sigma, *(criterion.variable for criterion in self.trust.criteria)]
        if any(each is not None and each.chunks is not None for each in companions):
            return True
        size = self.variable.size * float_type(self.variable.dtype).itemsize
        return size > 1 << 27 and size * (1.5 + len(self.job.fields)) > memory.available()

    def result(self, data: Any) -> xr.Variable:
        """Return the denoised values with the attributes and encoding that suit them."""
        return xr.Variable(
            self.variable.dims,
            data,
            result_attributes(self.variable.attrs, self.record),
            result_encoding(self.variable, data.dtype, self.job.settings.bounds),
        )


def check_array(array: xr.DataArray, dim: Hashable | None, options: Options) -> CheckedVariable:
    """Check the arguments of a function that takes one array."""
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"Expected a DataArray, not a {type(array).__name__}. Pick one variable.")
    checked, mixture = survey_array(array, dim, options)
    if mixture is not None and mixture.is_certain and dim is None and checked.layout.by is None:
        raise ValueError(mixture.refusal(checked.dim))
    if mixture is not None:
        findings.warn(mixture.warning(checked.dim))
    warn_of_flags({str(array.name or "the data"): checked})
    return checked


def survey_array(
    array: xr.DataArray, dim: Hashable | None, options: Options
) -> tuple[CheckedVariable, rows.Mixture | None]:
    """Return the job for one array, and any sign that its rows are no series."""
    settings = resolve(**options)
    check_across_exists(settings, array.dims)
    by = options.get("by")
    along = dimension.choose(array, dimension.guess(array, settings, by) if dim is None else dim)
    layout = find_layout(array, along, by)
    finder = Finder({"/": array.coords.to_dataset()}, options.get("where"), of_array=True)
    checked = prepare(array, layout, settings, options.get("sigma"), finder.find("/", array))
    return checked, rows.mixture(array, layout)


def warn_of_flags(chosen: Mapping[str, CheckedVariable]) -> None:
    doubts = remarks({name: checked.trust for name, checked in chosen.items()}, only_warnings=True)
    for name, checked in chosen.items():
        if checked.trusts_no_sample():
            rule = checked.trust.rule
            doubts.append(f"No sample of {name} is trusted by where={rule!r}, so none is denoised.")
    if doubts:
        advice = "Say which samples to trust with where=, or pass where=True to trust all."
        findings.warn(" ".join([*doubts, advice]))


def prepare(
    array: xr.DataArray, layout: Layout, settings: Settings, sigma: Sigma, trust: Trust
) -> CheckedVariable:
    """Check everything that can be checked without reading the values."""
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"Cannot denoise values of type {array.dtype}: they must be real numbers. "
            + (
                "Denoise .real and .imag, each by itself."
                if array.dtype.kind == "c"
                else "Convert them with .astype(float) if they are measurements."
            )
        )
    if array.dims.count(layout.dim) > 1:
        raise ValueError(f"The dimension {layout.dim!r} appears twice in {array.dims}. Rename one.")
    lazy_period = None
    if settings.period is None and settings.noise != "counts":
        period, lazy_period = sampling.period(array, layout, trust)
        settings = dataclasses.replace(settings, period=period)
    elif settings.period is not None and not angles.is_circular(array, settings.period):
        settings = dataclasses.replace(settings, checks_period=True)
    settings = narrow_across(settings, array, layout)
    layout = by_clock(layout, settings)
    times = sampling_times(layout, settings)
    job = AxisJob(settings, array.sizes[layout.dim], layout.segments, layout.unassigned, times)
    job = dataclasses.replace(job, gap_limit=filled.gap_limit(settings.max_gap, layout, job.length))
    footprint.check_length(job)
    settings.check_levels(job.longest)
    known = None if sigma is None else noise_level(sigma, array, layout.dim, settings)
    checked = CheckedVariable(array.variable, layout, job, known, trust, lazy_period)
    return checked.with_fields("denoised")


def check_across_exists(settings: Settings, dims: Iterable[Hashable]) -> None:
    """Refuse a name that is none of the dimensions of what is to be denoised."""
    dims = list(dict.fromkeys(dims))
    if unknown := [name for name in settings.across if name not in dims]:
        raise ValueError(
            f"across={unknown[0]!r} is not a dimension of the data to denoise. "
            f"Choose from {', '.join(map(repr, dims))}."
        )


def narrow_across(settings: Settings, array: xr.DataArray, layout: Layout) -> Settings:
    """Return the settings with those of the dimensions that this variable has."""
    if layout.dim in settings.across:
        raise ValueError(
            f"across={layout.dim!r} is the dimension that the series run along. Name the "
            "dimensions that lead from one series to the next, or another dim=."
        )
    across = tuple(name for name in settings.across if name in array.dims)
    if twice := [name for name in across if array.dims.count(name) > 1]:
        raise ValueError(f"The dimension {twice[0]!r} appears twice in {array.dims}. Rename one.")
    if across and (len(layout.segments) != 1 or layout.unassigned is not None):
        raise ValueError(
            f"across={across[0]!r} cannot be used with by= or a ragged array, whose series do "
            "not share their steps. Leave it out, or denoise each of them by itself."
        )
    return dataclasses.replace(settings, across=across)


RECORD = "xgeb"  # the attribute that holds the method and its settings
# Everything else in an encoding is packing, rounding, or chunks and codecs that no longer fit.
_KEPT_ENCODING = ("zlib", "complevel", "shuffle", "fletcher32", *ROLES)


def result_attributes(source: dict[Any, Any], record: str) -> dict[Hashable, Any]:
    """Return the source's attributes, less those that became untrue, and the record."""
    untrue = (*marker_names(source), *RANGES, "_Unsigned")
    attrs = {k: v for k, v in source.items() if k not in untrue and not describes_rounding(k)}
    attrs[RECORD] = f"{source[RECORD]}\n{record}" if RECORD in source else record
    return attrs


def result_encoding(source: VariableLike, dtype: np.dtype[Any], bounds: Any) -> dict[Hashable, Any]:
    encoding: dict[Hashable, Any] = {
        k: v for k, v in source.encoding.items() if k in _KEPT_ENCODING
    }
    return encoding | {"_FillValue": fill_value(stored_attributes(source), dtype, bounds)}


def with_one_marker(variable: xr.Variable) -> xr.Variable:
    """Return a variable that xarray can write, and write again: its markers agree."""
    declared = declared_markers(variable.encoding) if variable.dtype.kind in "fiu" else []
    if "missing_value" not in variable.encoding or not declared or "_FillValue" in variable.attrs:
        return variable
    if "_FillValue" in variable.encoding and len(set(declared)) == 1:
        return variable
    variable = variable.copy(deep=False)
    variable.encoding.update(dict.fromkeys(MARKERS, declared[0]))
    return variable
