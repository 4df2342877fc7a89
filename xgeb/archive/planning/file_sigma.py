"""The `sigma` of a run on files: a number, an array, or the name of a variable."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import xarray as xr

from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.joining.source import Source
from xgeb.arrays import Array, Region
from xgeb.labelled import selection
from xgeb.labelled.known_sigma import conversion, plain_sigma

FileSigma = float | str | xr.DataArray | None
Groups = dict[str, xr.Dataset]


@dataclasses.dataclass(frozen=True)
class SigmaInput:
    """The user's `sigma`, once a name has been looked up."""

    described: float | xr.DataArray  # for the checks: a variable of the files has no values here
    values: Source | xr.Variable | Array


def with_decoded_labels(groups: Groups, arrays: Iterable[object]) -> Groups:
    """Return the groups with decoded labels wherever one of the user's arrays has labels."""
    indexes = {name for a in arrays if isinstance(a, xr.DataArray) for name in a.xindexes}
    if not indexes:
        return groups
    decoded = {}
    for path, group in groups.items():
        labels = {name: v for name, v in group.coords.variables.items() if name in indexes}
        decoded[path] = group.assign_coords(xr.decode_cf(xr.Dataset(coords=labels)).coords)
    return decoded


def find(sigma: FileSigma, joined: MultiFileDataset, groups: Groups) -> SigmaInput | None:
    if isinstance(sigma, str):
        keys = [(path, str(name)) for path, group in groups.items() for name in group.data_vars]
        for path, name in keys:
            if selection.label((path, name)).strip("/") == sigma.strip("/"):
                return SigmaInput(groups[path][name], joined.decoded((path, name)))
        known = ", ".join(map(selection.label, keys))
        raise ValueError(f"sigma={sigma!r} is neither a number nor one of the variables: {known}.")
    sigma = plain_sigma(sigma)
    if sigma is None:
        return None
    if isinstance(sigma, xr.DataArray):
        return SigmaInput(sigma, sigma.variable)
    return SigmaInput(sigma, np.array(sigma))


@dataclasses.dataclass(frozen=True)
class SigmaReader:
    """Reads the known `sigma` for a region of one variable, in its units and order of axes."""

    values: Source | xr.Variable | Array
    axes: tuple[int, ...]  # the variable's axis for each of its own
    factor: float  # to the variable's units

    @classmethod
    def of(cls, sigma: SigmaInput, data: xr.Variable) -> "SigmaReader":
        if not isinstance(sigma.described, xr.DataArray):
            return cls(sigma.values, axes=(), factor=1.0)
        axes = data.get_axis_num(sigma.described.dims)
        return cls(sigma.values, axes, conversion(sigma.described, data))

    def read(self, region: Region) -> Array:
        """Return values that broadcast against the region."""
        own_region = tuple(region[axis] for axis in self.axes)
        if isinstance(self.values, Source):
            values = self.values.read(own_region)
        else:
            values = np.asarray(self.values[own_region])
        return with_axes(values * self.factor, self.axes, len(region))


def with_axes(values: Array, axes: tuple[int, ...], ndim: int) -> Array:
    """Return values that broadcast against data, given the data's axis for each of their own."""
    ordered = np.transpose(values, np.argsort(axes))
    return np.expand_dims(ordered, [k for k in range(ndim) if k not in axes])
