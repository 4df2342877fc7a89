"""A DataArray, Dataset or DataTree in, and the same kind of thing out."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xgeb.diagnostics import findings
from xgeb.labelled import dimension, duck_arrays, filled, selection
from xgeb.labelled.trust import Key
from xgeb.labelled.variable import CheckedVariable, check_array, warn_of_flags, with_one_marker
from xgeb.options import Names, Options
from xgeb.settings import resolve

Container = TypeVar("Container", xr.DataArray, xr.Dataset, xr.DataTree)


def denoise_container(
    obj: Container, dim: Hashable | None, variables: Names, options: Options
) -> Container:
    """Do the work of `xgeb.denoise`."""
    if isinstance(obj, xr.DataArray):
        check_no_variables(variables)
        checked = check_array(duck_arrays.plain_array(obj), dim, options)
        _warn_if_too_short([checked])
        fields = checked.run()
        return duck_arrays.as_array(obj, _result(checked, fields["denoised"], obj.variable))
    settings = resolve(**options)
    choice = selection.choose(groups_of(obj), dim, variables, settings, options)
    _warn(choice)
    if isinstance(obj, xr.Dataset):
        return _replace(obj, "/", choice.chosen)
    tree = obj.copy()
    for old, new in zip(obj.subtree, tree.subtree, strict=True):
        new.dataset = _replace(new.to_dataset(inherit=False), old.path, choice.chosen)
    return tree


def check_no_variables(variables: Names) -> None:
    if variables is not None:
        raise TypeError(f"variables={variables!r} is for a Dataset or DataTree. Leave it out.")


def groups_of(obj: xr.Dataset | xr.DataTree) -> dict[str, xr.Dataset]:
    """Return each group by its path, with plain arrays and with what it inherits."""
    if isinstance(obj, xr.Dataset):
        return {"/": duck_arrays.plain_dataset(obj)}
    if isinstance(obj, xr.DataTree):
        groups = {node.path: duck_arrays.plain_dataset(node.to_dataset()) for node in obj.subtree}
        return dimension.with_inherited(groups)
    raise TypeError(
        f"Cannot denoise a {type(obj).__name__}: pass a DataArray, Dataset or DataTree, "
        "as in xgeb.denoise(xr.DataArray(values, dims='time'))."
    )


def _warn(choice: selection.Choice) -> None:
    for warning in choice.warnings:
        findings.warn(warning)
    measured = [key for key in choice.chosen if key not in choice.left_alone]
    warn_of_flags({selection.label(key): choice.chosen[key] for key in measured})
    if len(choice.left_alone) == len(choice.chosen):
        reasons = choice.passed | choice.left_alone
        found = ", ".join(f"{selection.label(key)} ({why})" for key, why in reasons.items())
        findings.warn(f"Nothing is denoised: there is only {found}. Name one in variables=.")
    else:
        _warn_if_too_short(choice.chosen.values())


def _warn_if_too_short(chosen: Iterable[CheckedVariable]) -> None:
    complaint = too_short(chosen)
    if complaint is not None:
        findings.warn(complaint)


def too_short(chosen: Iterable[CheckedVariable]) -> str | None:
    """Say what to try, if the shapes alone show that no series can be denoised."""
    chosen = [checked for checked in chosen if checked.variable.size]
    if not chosen or not all(checked.is_too_short for checked in chosen):
        return None
    checked = max(chosen, key=lambda each: each.variable.size)
    longest = max(each.job.longest for each in chosen if each.dim == checked.dim)
    sizes = checked.variable.sizes
    settings = checked.job.settings
    ways = []
    neighbours = tuple(dim for dim, size in sizes.items() if dim != checked.dim and size > 1)
    if neighbours and len(checked.job.segments) == 1 and settings.allows_across:
        ways.append(f"let neighbours help each other with across={neighbours!r}")
    other = checked.longer_dimension
    if other is not None:
        ways.append(f"work along another dimension, as in dim={other!r}")
    return (
        f"Nothing is denoised: the longest series along {checked.dim!r} has {longest:,} samples, "
        f"which is too short. You could {', or '.join(ways) or 'join a longer record'}."
    )


def _result(checked: CheckedVariable, denoised: object, source: xr.Variable) -> xr.Variable:
    return duck_arrays.with_units(checked.result(denoised), source)


def _replace(dataset: xr.Dataset, path: str, chosen: dict[Key, CheckedVariable]) -> xr.Dataset:
    """Return one group with its chosen variables denoised."""
    result = dataset.copy()
    flags = {}
    for name in dataset.data_vars:
        checked = chosen.get((path, name))
        if checked is None:
            result[name] = with_one_marker(result.variables[name])
            continue
        fields = checked.run()
        denoised = _result(checked, fields["denoised"], dataset.variables[name])
        if "filled" in fields:
            flag = filled.flag_name(name)
            flags[flag] = _fill_flag(name, checked, fields["filled"], dataset.variables.get(flag))
            denoised.attrs["ancillary_variables"] = filled.linked(checked.variable, flag)
        result[name] = denoised
    return result.assign(flags) if flags else result


def _fill_flag(
    name: Hashable, checked: CheckedVariable, marks: Any, earlier: xr.Variable | None
) -> xr.Variable:
    """Return the flag of the values that this run has filled in, or an earlier one."""
    filled.check_name_is_free(name, earlier)
    flag = xr.Variable(checked.variable.dims, marks > 0)
    if earlier is not None:
        flag = flag | (earlier == 1)
    attrs = filled.flag_attributes(name, checked.variable, checked.record)
    return xr.Variable(flag.dims, flag.data.astype(np.int8), attrs)
