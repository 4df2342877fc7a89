"""A DataArray, Dataset or DataTree in, and the same kind of thing out."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import xarray as xr

from xgeb.labelled import dimension, layout, metadata, selection, wrappers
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
        array = wrappers.plain_array(obj)
        checked = prepare(array, layout.find(array, dimension.choose(array, dim)), settings, sigma)
        return wrappers.as_array(obj, _denoised(checked, obj.variable))
    if isinstance(obj, xr.Dataset):
        groups = {"/": wrappers.plain_dataset(obj)}
        return _replace(obj, "/", selection.choose(groups, dim, variables, settings, sigma).chosen)
    if isinstance(obj, xr.DataTree):
        groups = {node.path: wrappers.plain_dataset(node.to_dataset()) for node in obj.subtree}
        groups = dimension.with_inherited(groups)
        chosen = selection.choose(groups, dim, variables, settings, sigma).chosen
        tree = obj.copy()
        for old, new in zip(obj.subtree, tree.subtree, strict=True):
            new.dataset = _replace(new.to_dataset(inherit=False), old.path, chosen)
        return tree
    raise TypeError(
        f"Cannot denoise a {type(obj).__name__}: pass a DataArray, Dataset or DataTree, "
        "as in xgeb.denoise(xr.DataArray(values, dims='time'))."
    )


def _denoised(checked: CheckedVariable, source: xr.Variable) -> xr.Variable:
    return wrappers.with_units(checked.result(checked.run()["denoised"]), source)


def _replace(
    dataset: xr.Dataset, path: str, chosen: dict[selection.Key, CheckedVariable]
) -> xr.Dataset:
    result = dataset.copy()
    for name in dataset.data_vars:
        if checked := chosen.get((path, name)):
            result[name] = _denoised(checked, dataset.variables[name])
        else:
            result[name] = metadata.with_one_marker(result.variables[name])
    return result
