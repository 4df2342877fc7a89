"""Which variables of a dataset, or of a tree of them, are denoised."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping

import xarray as xr

from xgeb.cf import angles, roles
from xgeb.cf.attributes import text
from xgeb.labelled import dimension, layout, neighbours
from xgeb.labelled.checking import CheckedVariable, prepare
from xgeb.labelled.known_noise import Sigma
from xgeb.options import Settings

Key = tuple[str, Hashable]  # a group's path, and a variable's name in it


@dataclasses.dataclass
class Choice:
    """The variables to denoise, and why others along the same dimension are not."""

    chosen: dict[Key, CheckedVariable] = dataclasses.field(default_factory=dict)
    passed: dict[Key, str] = dataclasses.field(default_factory=dict)


def label(key: Key) -> str:
    return str(key[1]) if key[0] == "/" else f"{key[0]}/{key[1]}"


def choose(
    groups: Mapping[str, xr.Dataset],
    dim: Hashable | None,
    variables: Hashable | Iterable[Hashable] | None,
    settings: Settings,
    sigma: Sigma,
) -> Choice:
    """Return each chosen variable, checked; raise all their faults together."""
    named = None if variables is None else _named(groups, variables)
    choice = Choice()
    if named is None:
        dims = _dimensions(groups, dim)
        wanted = {
            key: along
            for path, along in dims.items()
            for key in _measured(groups, path, along, sigma, choice.passed)
        }
    else:
        wanted = {key: dimension.default(groups[key[0]]) if dim is None else dim for key in named}
    layouts = functools.cache(lambda path, along: layout.find(groups[path], along))
    faults: dict[Key, Exception] = {}
    for (path, name), along in wanted.items():
        array = groups[path][name]
        try:
            along = dimension.choose(
                array, None if dim is None and along not in array.dims else along
            )
            if named is None:
                _check_period(array, settings)
            choice.chosen[path, name] = prepare(array, layouts(path, along), settings, sigma)
        except (TypeError, ValueError) as fault:
            faults[path, name] = fault
    if faults:
        raise _together(faults)
    if not choice.chosen:
        found = ", ".join(f"{label(key)} ({why})" for key, why in choice.passed.items())
        raise ValueError(
            f"No measured variable lies along {' or '.join(map(repr, set(dims.values())))}"
            + (f", only {found}. Name one" if found else ". Name another dimension, or one")
            + " in variables= to denoise it."
        )
    neighbours.check_found(settings, (d for c in choice.chosen.values() for d in c.variable.dims))
    return choice


def _named(groups: Mapping[str, xr.Dataset], variables: Hashable | Iterable[Hashable]) -> list[Key]:
    several = isinstance(variables, Iterable) and not isinstance(variables, str)
    wanted = list(variables) if several else [variables]  # type: ignore[arg-type]
    keys = [(path, name) for path, dataset in groups.items() for name in dataset.data_vars]
    matches = {
        name: [k for k in keys if name == k[1] or str(name).strip("/") == label(k).strip("/")]
        for name in wanted
    }
    unknown = [name for name, found in matches.items() if not found]
    if unknown or not wanted:
        raise ValueError(
            (
                f"No data variable {', '.join(map(repr, unknown))}"
                if unknown
                else "variables is empty"
            )
            + f". Choose from {', '.join(map(label, keys))}."
        )
    return list(dict.fromkeys(key for found in matches.values() for key in found))


def _dimensions(groups: Mapping[str, xr.Dataset], dim: Hashable | None) -> dict[str, Hashable]:
    """Return the dimension to work along, for each group that has it."""
    found = {p: dimension.default(ds) if dim is None else dim for p, ds in groups.items()}
    dims = {p: d for p, d in found.items() if d is not None and d in list(groups[p].dims)}
    if dim is None:  # beside groups that have time, a group's only dimension is no default
        timed = {p: d for p, d in dims.items() if dimension.time_dimension(groups[p]) is not None}
        dims = timed or dims
    if not dims:
        every = {name: size for dataset in groups.values() for name, size in dataset.sizes.items()}
        raise ValueError(dimension.complaint(dim, every))
    return dims


def _measured(
    groups: Mapping[str, xr.Dataset], path: str, dim: Hashable, sigma: Sigma, passed: dict[Key, str]
) -> list[Key]:
    """Return a group's measured variables along `dim`, and note why others are passed over."""
    dataset = groups[path]
    linked, keys = roles.helpers(dataset, *groups.values()), []
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        why = roles.why_not_measured(name, variable, linked)
        # Arithmetic keeps names, so `0.1 * ds.tas` is no reason to skip tas.
        if (
            isinstance(sigma, xr.DataArray)
            and sigma.name == name
            and _is_same(sigma.variable, variable)
        ):
            why = "the noise level"
        if dim not in variable.dims:
            if why is None and any(dimension.times(dataset, other) for other in variable.dims):
                passed[path, name] = f"data that lack {dim}"
        elif why is None:
            keys.append((path, name))
        else:
            passed[path, name] = why
    return keys


def _is_same(a: xr.Variable, b: xr.Variable) -> bool:
    if a is b or a.chunks is None or b.chunks is None:
        return a is b or (a.chunks is None and b.chunks is None and a.equals(b))
    return bool(a.data.name == b.data.name)


def _check_period(array: xr.DataArray, settings: Settings) -> None:
    units = text(array, "units")
    if settings.period is not None and units and angles.full_turn(array) is None:
        raise ValueError(
            f"period={settings.period:g} would wrap values that are no angles. Name the periodic "
            "variables in variables=; directions in degrees need no period."
        )


def _together(faults: dict[Key, Exception]) -> Exception:
    names: dict[str, list[str]] = {}
    for key, fault in faults.items():
        names.setdefault(str(fault), []).append(label(key))
    kind = TypeError if all(isinstance(f, TypeError) for f in faults.values()) else ValueError
    return kind("\n".join(f"{', '.join(which)}: {fault}" for fault, which in names.items()))
