"""Results for a part of an array, from no more of it than they depend on."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import dask

from xgeb.arrays import Array
from xgeb.labelled.variable import CheckedVariable


def fields_at(checked: CheckedVariable, where: Mapping[Any, int]) -> dict[str, Array]:
    """Return the job's fields at these indexes."""
    if where and checked.variable.chunks is None:  # Dask leaves out the windows that are far away
        checked = dataclasses.replace(checked, variable=checked.variable.chunk())
    index = tuple(where.get(name, slice(None)) for name in checked.variable.dims)
    return dask.compute({name: values[index] for name, values in checked.run().items()})[0]
