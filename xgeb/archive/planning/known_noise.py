"""The `sigma` of a run on files: a number, an array, or the name of a variable."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.arrays import Array, Region
from xgeb.labelled import selection
from xgeb.labelled.known_sigma import conversion, plain_sigma

FileSigma = float | str | xr.DataArray | None


@dataclasses.dataclass(frozen=True)
class Level:
    """A known noise level, read for a region of the data."""

    values: Any  # a Source, or anything that a region indexes
    axes: tuple[int, ...]  # the data's axis for each of its own
    factor: float = 1  # to the units of the data

    @classmethod
    def of(cls, found: tuple[Any, Any], data: xr.Variable) -> "Level":
        """Lay what `resolve_sigma` found against a variable."""
        described, values = found
        return cls(values, data.get_axis_num(described.dims), conversion(described, data))

    def read(self, region: Region) -> Array:
        own = tuple(region[axis] for axis in self.axes)
        read = getattr(self.values, "read", None) or self.values.__getitem__
        spread = np.transpose(np.asarray(read(own)) * self.factor, np.argsort(self.axes))
        return np.expand_dims(spread, [k for k in range(len(region)) if k not in self.axes])


def resolve_sigma(
    sigma: FileSigma, record: MultiFileDataset, groups: dict[str, xr.Dataset]
) -> tuple[Any, Any]:
    """Return sigma as the checks see it, and its description and values."""
    if isinstance(sigma, str):
        found = [(p, str(n)) for p, group in groups.items() for n in group.data_vars]
        key = next((k for k in found if selection.label(k).strip("/") == sigma.strip("/")), None)
        if key is None:
            known = ", ".join(map(selection.label, found))
            raise ValueError(
                f"sigma={sigma!r} is neither a number nor one of the variables: {known}."
            )
        array = groups[key[0]][key[1]]
        return array, (array, record.decoded(key))
    sigma = plain_sigma(sigma)
    if isinstance(sigma, xr.DataArray):
        for path, group in groups.items():  # so that its labels can be compared with the files'
            labels = {k: v for k, v in group.coords.variables.items() if k in sigma.xindexes}
            groups[path] = group.assign_coords(xr.decode_cf(xr.Dataset(coords=labels)).coords)
        return sigma, (sigma, sigma.variable)
    return sigma, None if sigma is None else (xr.Variable((), 0), np.array(sigma))
