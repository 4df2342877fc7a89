"""One variable's work: checked in full first, and run after."""

import dataclasses
import functools
import importlib.metadata
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from xgeb import chunked, memory
from xgeb.labelled import metadata, roles, stored
from xgeb.labelled.layout import Layout
from xgeb.options import Boundary, Bounds, NoiseModel, Plan, resolve
from xgeb.rules.base import Method
from xgeb.series import footprint
from xgeb.series.block import float_type
from xgeb.series.fields import Job

Sigma = float | xr.DataArray | None


class PlanOptions(TypedDict, total=False):
    """The options of `xgeb.denoise` that make up a plan."""

    method: str | Method
    wavelet: str | Sequence[str] | None
    levels: int | None
    invariant: bool | None
    boundary: Boundary
    noise: NoiseModel
    bounds: Bounds | None
    period: float | None


class Options(PlanOptions, total=False):
    """The options of `xgeb.denoise` for one array."""

    sigma: Sigma


def plan_from(options: Any) -> Plan:
    """Return the plan for the `**options` of a public function."""
    known = Options.__annotations__
    for name in options:
        if name not in known:
            raise TypeError(f"Unknown option {name!r}. The options are {', '.join(known)}.")
    return resolve(**{name: value for name, value in options.items() if name != "sigma"})


@functools.cache
def version() -> str:
    try:
        return importlib.metadata.version("xgeb")
    except importlib.metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"


@dataclasses.dataclass(frozen=True)
class Request:
    """A job for a variable, with its noise level laid out to broadcast against it."""

    variable: xr.Variable
    dim: Hashable
    job: Job
    sigma: xr.Variable | None

    @property
    def record(self) -> str:
        """The method and its settings, for an attribute."""
        sigma: object = self.sigma
        if self.sigma is not None:
            sigma = (
                "array" if self.sigma.size != 1 or self.sigma.chunks else self.sigma.values.item()
            )
        return f"xgeb {version()}: dim={self.dim!r}, {self.job.plan.describe()}, sigma={sigma!r}"

    @property
    def sigma_varies(self) -> bool:
        return self.sigma is not None and self.sigma.shape[self.axis] > 1

    @property
    def axis(self) -> int:
        return self.variable.dims.index(self.dim)

    def with_fields(self, *fields: str) -> "Request":
        return dataclasses.replace(self, job=dataclasses.replace(self.job, fields=fields))

    def run(self) -> dict[str, Any]:
        """Return each field as an array, lazy if the variable is, with its values along `axis`."""
        variable, job, axis = self.variable, self.job, self.axis
        mask = stored.masker(variable)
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
            packed: Any = chunked.map_series(data, sigma, job, axis)
        else:
            data = variable[...].values  # through a view, so that a file's values are not cached
            sigma = None if self.sigma is None else self.sigma.values
            packed = chunked.compute_series(data if mask is None else mask(data), sigma, job, axis)
        if len(job.fields) == 1:
            return {job.fields[0]: packed}
        return {name: packed[(slice(None),) * axis + (s,)] for name, s in job.slices.items()}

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
            metadata.result_encoding(self.variable, data.dtype, self.job.plan.bounds),
        )


def prepare(array: xr.DataArray, layout: Layout, plan: Plan, sigma: Sigma) -> Request:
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
    if plan.period is None:
        plan = dataclasses.replace(plan, period=roles.direction_period(array.name, array))
    positions = layout.positions() if plan.method.random_design else None
    job = Job(plan, array.sizes[layout.dim], layout.segments, layout.unassigned, positions)
    footprint.check_length(job)
    plan.check_levels(job.longest)
    known = None if sigma is None else _noise_level(sigma, array, layout.dim, plan)
    return Request(array.variable, layout.dim, job, known)


def _noise_level(sigma: object, array: xr.DataArray, dim: Hashable, plan: Plan) -> xr.Variable:
    if isinstance(sigma, np.ndarray) and sigma.ndim == 0:
        sigma = sigma.item()
    if isinstance(sigma, xr.DataArray):
        known = _aligned(sigma, array)
    elif isinstance(sigma, numbers.Real) and not isinstance(sigma, bool):
        if not 0 <= float(sigma) < math.inf:
            raise ValueError(
                f"sigma={sigma} must be finite and not negative, or None to estimate it."
            )
        known = xr.Variable((), float(sigma))
    else:
        raise TypeError(
            f"sigma must be a number or a DataArray, not {type(sigma).__name__}. "
            f"Name an array's dimensions, as in xr.DataArray(sigma, dims={dim!r})."
        )
    if dim in known.dims and plan.method.random_design:
        raise ValueError(
            f"sigma varies along {dim!r}, but method {plan.method.name!r} is defined for one noise "
            "level in a series. Use method='geb'."
        )
    if dim not in known.dims and plan.noise == "varying":
        raise ValueError(
            f"sigma is constant along {dim!r}, but noise='varying' says that it is not. "
            f"Leave out one of them, or give a sigma that has the dimension {dim!r}."
        )
    return known.set_dims(array.dims)


def _aligned(sigma: xr.DataArray, array: xr.DataArray) -> xr.Variable:
    if sigma.dtype.kind not in "fiu":
        raise TypeError(f"sigma has values of type {sigma.dtype}. It must hold real numbers.")
    if extra := [dim for dim in sigma.dims if dim not in array.dims]:
        raise ValueError(
            f"sigma has the dimensions {extra}, which the data {array.dims} lack. "
            "Select along them, or rename them."
        )
    try:
        xr.align(array, sigma, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"sigma does not align with the data: {error}. "
            "Give it the same sizes and coordinates, as in sigma.reindex_like(data)."
        ) from None
    known = sigma.variable.to_base_variable()
    if known.chunks is None:
        bad = known.values[(known.values < 0) | np.isinf(known.values)]
        if bad.size:
            raise ValueError(f"sigma holds {bad[0]}. It must be finite and not negative.")
    return known
