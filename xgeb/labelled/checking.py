"""One variable's work: checked in full first, and run after."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from xgeb import chunked, memory
from xgeb.arrays import Bounds, float_type
from xgeb.cf import decoding
from xgeb.grids.mosaic import Mosaic
from xgeb.labelled import metadata, neighbours, sampling, timing
from xgeb.labelled.known_noise import Sigma, noise_level
from xgeb.labelled.layout import Layout
from xgeb.options import Across, Boundary, NoiseModel, Settings, resolve
from xgeb.rules.base import Method
from xgeb.series import footprint
from xgeb.series.fields import AxisJob
from xgeb.version import VERSION


class SettingsOptions(TypedDict, total=False):
    """The options of `xgeb.denoise` that make up the settings."""

    method: str | Method
    wavelet: str | Sequence[str] | None
    levels: int | None
    invariant: bool | None
    boundary: Boundary
    noise: NoiseModel | None
    despike: bool
    cycles: bool | None
    bounds: Bounds | None
    period: float | None
    across: Across


class Options(SettingsOptions, total=False):
    """The options of `xgeb.denoise` for one array."""

    sigma: Sigma


def settings_from(options: Any) -> Settings:
    """Return the settings for the `**options` of a public function."""
    known = Options.__annotations__
    for name in options:
        if name not in known:
            raise TypeError(f"Unknown option {name!r}. The options are {', '.join(known)}.")
    return resolve(**{name: value for name, value in options.items() if name != "sigma"})


@dataclasses.dataclass(frozen=True)
class CheckedVariable:
    """A job for a variable, with its noise level laid out to broadcast against it."""

    variable: xr.Variable
    dim: Hashable
    job: AxisJob
    sigma: xr.Variable | None
    interval_units: str  # of a distance along `dim`

    @property
    def record(self) -> str:
        """The method and its settings, for an attribute."""
        sigma: object = self.sigma
        if self.sigma is not None:
            sigma = (
                "array" if self.sigma.size != 1 or self.sigma.chunks else self.sigma.values.item()
            )
        return f"xgeb {VERSION}: dim={self.dim!r}, {self.job.settings.describe()}, sigma={sigma!r}"

    @property
    def sigma_varies(self) -> bool:
        return self.sigma is not None and self.sigma.shape[self.axis] > 1

    @property
    def axis(self) -> int:
        return self.variable.dims.index(self.dim)

    def mosaic(self, shape: tuple[int, ...]) -> Mosaic | None:
        """Return the windows of values of this shape, or None if each series stands alone."""
        across = tuple(self.variable.dims.index(name) for name in self.job.settings.across)
        across = tuple(axis for axis in across if shape[axis] > 1)
        return Mosaic(shape, self.axis, across, self.job) if across and all(shape) else None

    def with_fields(self, *fields: str) -> "CheckedVariable":
        return dataclasses.replace(self, job=dataclasses.replace(self.job, fields=fields))

    def run(self) -> dict[str, Any]:
        """Return each field as an array, lazy if the variable is, with its values along `axis`."""
        variable, job, axis = self.variable, self.job, self.axis
        mask, mosaic = decoding.masker(variable), self.mosaic(variable.shape)
        if variable.chunks is None and self._needs_dask():
            chunks = dict.fromkeys(variable.dims, "auto") | {self.dim: -1}
            variable = variable.chunk(chunks, name=False)  # type: ignore[arg-type]
        if variable.chunks is not None:
            data = variable.data
            if mask is not None:
                data = data.map_blocks(
                    mask, meta=np.empty((0,) * data.ndim, float_type(data.dtype))
                )
            sigma = None if self.sigma is None else self.sigma.data
            if mosaic is None:
                packed: Any = chunked.map_series(data, sigma, job, axis)
            else:
                packed = chunked.map_grid(data, sigma, mosaic)
        else:
            data = variable[...].values  # through a view, so that a file's values are not cached
            sigma = None if self.sigma is None else self.sigma.values
            data = data if mask is None else mask(data)
            if mosaic is None:
                packed = chunked.compute_series(data, sigma, job, axis)
            else:
                packed = chunked.compute_grid(data, sigma, mosaic)
        if len(job.fields) == 1:
            return {job.fields[0]: packed}
        return job.split(packed, axis)

    def _needs_dask(self) -> bool:
        """Return whether sigma is lazy, or the input and the result would not fit in memory."""
        if self.sigma is not None and self.sigma.chunks is not None:
            return True
        size = self.variable.size * float_type(self.variable.dtype).itemsize
        return size > 1 << 27 and size * (1.5 + len(self.job.fields)) > memory.available()

    def result(self, data: Any) -> xr.Variable:
        """Return the denoised values with the attributes and encoding that suit them."""
        return xr.Variable(
            self.variable.dims,
            data,
            metadata.result_attributes(self.variable.attrs, self.record),
            metadata.result_encoding(self.variable, data.dtype, self.job.settings.bounds),
        )


def prepare(
    array: xr.DataArray, layout: Layout, settings: Settings, sigma: Sigma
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
    if settings.period is None and settings.noise != "counts":
        settings = dataclasses.replace(settings, period=sampling.period(array, layout))
    settings = neighbours.narrowed(settings, array, layout)
    layout = timing.by_clock(layout, settings)
    timelines = timing.timelines(layout, settings)
    job = AxisJob(settings, array.sizes[layout.dim], layout.segments, layout.unassigned, timelines)
    footprint.check_length(job)
    settings.check_levels(job.longest)
    known = None if sigma is None else noise_level(sigma, array, layout.dim, settings)
    return CheckedVariable(
        array.variable, layout.dim, job, known, timing.interval_units(layout.coordinate)
    )
