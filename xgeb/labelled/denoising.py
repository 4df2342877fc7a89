"""A DataArray, Dataset or DataTree in, and the same kind of thing out."""

from collections.abc import Hashable
from typing import TypeVar

import xarray as xr

from xgeb.labelled import dimension, duck_arrays, selection
from xgeb.labelled.variable import CheckedVariable, check_array, with_one_marker
from xgeb.options import Names, Options
from xgeb.settings import resolve

Container = TypeVar("Container", xr.DataArray, xr.Dataset, xr.DataTree)


def denoise_container(
    obj: Container, dim: Hashable | None, variables: Names, options: Options
) -> Container:
    """Do the work of `xgeb.denoise`."""
    if isinstance(obj, xr.DataArray):
        if variables is not None:
            raise TypeError(f"variables={variables!r} is for a Dataset or DataTree. Leave it out.")
        checked = check_array(duck_arrays.plain_array(obj), dim, options)
        fields = checked.run()
        return duck_arrays.as_array(obj, _result(checked, fields["denoised"], obj.variable))
    settings = resolve(**options)
    sigma = options.get("sigma")
    if isinstance(obj, xr.Dataset):
        groups = {"/": duck_arrays.plain_dataset(obj)}
        chosen = selection.choose(groups, dim, variables, settings, sigma).chosen
        return _replace(obj, "/", chosen)
    if isinstance(obj, xr.DataTree):
        groups = {node.path: duck_arrays.plain_dataset(node.to_dataset()) for node in obj.subtree}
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


def _result(checked: CheckedVariable, denoised: object, source: xr.Variable) -> xr.Variable:
    return duck_arrays.with_units(checked.result(denoised), source)


def _replace(
    dataset: xr.Dataset, path: str, chosen: dict[selection.Key, CheckedVariable]
) -> xr.Dataset:
    """Return one group with its chosen variables denoised."""
    result = dataset.copy()
    for name in dataset.data_vars:
        checked = chosen.get((path, name))
        if checked is None:
            result[name] = with_one_marker(result.variables[name])
        else:
            result[name] = _result(checked, checked.run()["denoised"], dataset.variables[name])
    return result
