"""A DataArray, Dataset or DataTree in, and the same kind of thing out."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import xarray as xr

from xgeb.labelled import dimension, layout, metadata, selection
from xgeb.labelled.checking import CheckedVariable, prepare
from xgeb.labelled.known_noise import Sigma
from xgeb.options import Settings

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset, xr.DataTree)


def denoise_container(
    obj: Labelled,
    dim: Hashable | None,
    variables: Hashable | Iterable[Hashable] | None,
    settings: Settings,
    sigma: Sigma,
) -> Labelled:
    if isinstance(obj, xr.DataArray):
        if variables is not None:
            raise TypeError(f"variables={variables!r} is for a Dataset or DataTree. Leave it out.")
        checked = prepare(obj, layout.find(obj, dimension.choose(obj, dim)), settings, sigma)
        return as_array(obj, checked.result(checked.run()["denoised"]))
    if isinstance(obj, xr.Dataset):
        return _replace(
            obj, "/", selection.choose({"/": obj}, dim, variables, settings, sigma).chosen
        )
    if isinstance(obj, xr.DataTree):
        groups = dimension.with_inherited({node.path: node.to_dataset() for node in obj.subtree})
        chosen = selection.choose(groups, dim, variables, settings, sigma).chosen
        tree = obj.copy()
        for old, new in zip(obj.subtree, tree.subtree, strict=True):
            new.dataset = _replace(new.to_dataset(inherit=False), old.path, chosen)
        return tree
    raise TypeError(
        f"Cannot denoise a {type(obj).__name__}: pass a DataArray, Dataset or DataTree, "
        "as in xgeb.denoise(xr.DataArray(values, dims='time'))."
    )


def as_array(like: xr.DataArray, variable: xr.Variable) -> xr.DataArray:
    array = like.copy(deep=False, data=variable.data)
    array.attrs, array.encoding = variable.attrs, variable.encoding
    return array


def _replace(
    dataset: xr.Dataset, path: str, chosen: dict[selection.Key, CheckedVariable]
) -> xr.Dataset:
    result = dataset.copy()
    for name in dataset.data_vars:
        if checked := chosen.get((path, name)):
            result[name] = checked.result(checked.run()["denoised"])
        else:
            result[name] = metadata.with_one_marker(result.variables[name])
    return result
