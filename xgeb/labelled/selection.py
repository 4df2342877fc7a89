"""Which variables of a dataset, or of a tree of them, are denoised."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping

import xarray as xr

from xgeb.labelled import dimension, layout, roles
from xgeb.labelled.request import Request, Sigma, prepare
from xgeb.options import Plan

Key = tuple[str, Hashable]  # a group's path, and a variable's name in it


@dataclasses.dataclass
class Choice:
    """The variables to denoise, and why others along the same dimension are not."""

    requests: dict[Key, Request] = dataclasses.field(default_factory=dict)
    passed: dict[Key, str] = dataclasses.field(default_factory=dict)


def label(key: Key) -> str:
    return str(key[1]) if key[0] == "/" else f"{key[0]}/{key[1]}"


def choose(
    groups: Mapping[str, xr.Dataset],
    dim: Hashable | None,
    variables: Hashable | Iterable[Hashable] | None,
    plan: Plan,
    sigma: Sigma,
) -> Choice:
    """Return a checked request for each chosen variable; raise all their faults together."""
    named = None if variables is None else _named(groups, variables)
    dims = _dimensions(groups, dim, named)
    choice = Choice()
    faults: dict[Key, Exception] = {}
    for path, along in dims.items():
        dataset = groups[path]
        names = _variables(path, dataset, along, named, sigma, choice.passed)
        series = layout.find(dataset, along) if names else None
        for name in names:
            try:
                dimension.choose(dataset[name], along)
                if named is None:
                    _check_period(dataset[name], plan)
                assert series is not None
                choice.requests[path, name] = prepare(dataset[name], series, plan, sigma)
            except (TypeError, ValueError) as fault:
                faults[path, name] = fault
    if faults:
        raise _together(faults)
    if not choice.requests:
        found = ", ".join(f"{label(key)} ({why})" for key, why in choice.passed.items())
        raise ValueError(
            f"No measured variable lies along {' or '.join(map(repr, set(dims.values())))}"
            + (f", only {found}. Name one" if found else ". Name another dimension, or one")
            + " in variables= to denoise it."
        )
    return choice


def _named(groups: Mapping[str, xr.Dataset], variables: Hashable | Iterable[Hashable]) -> set[Key]:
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
    return {key for found in matches.values() for key in found}


def _dimensions(
    groups: Mapping[str, xr.Dataset], dim: Hashable | None, named: set[Key] | None
) -> dict[str, Hashable]:
    """Return the dimension to work along, for each group that has it."""
    if named is not None:
        return {p: dimension.choose(groups[p], dim) for p in groups if p in {k[0] for k in named}}
    found = {p: dimension.default(ds) if dim is None else dim for p, ds in groups.items()}
    dims = {p: d for p, d in found.items() if d is not None and d in list(groups[p].dims)}
    if dim is None:  # beside groups that have time, a group's only dimension is no default
        timed = {p: d for p, d in dims.items() if dimension.time_dimension(groups[p]) is not None}
        dims = timed or dims
    if not dims:
        every = dict.fromkeys(name for dataset in groups.values() for name in dataset.dims)
        raise ValueError(dimension.complaint(dim, list(every)))
    return dims


def _variables(
    path: str,
    dataset: xr.Dataset,
    dim: Hashable,
    named: set[Key] | None,
    sigma: Sigma,
    passed: dict[Key, str],
) -> list[Hashable]:
    if named is not None:
        return [name for name in dataset.data_vars if (path, name) in named]
    linked, names = roles.helpers(dataset), []
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        if dim in variable.dims:
            why = roles.why_not_measured(name, variable, linked)
            if (
                isinstance(sigma, xr.DataArray)
                and sigma.name == name
                and sigma.dims == variable.dims
            ):
                # Arithmetic keeps names, so `0.1 * ds.tas` is no reason to skip tas.
                why = "the noise level" if _is_same(sigma.variable, variable) else why
            if why is None:
                names.append(name)
            else:
                passed[path, name] = why
    return names


def _is_same(a: xr.Variable, b: xr.Variable) -> bool:
    if a is b or a.chunks is None or b.chunks is None:
        return a is b or (a.chunks is None and b.chunks is None and a.equals(b))
    return bool(a.data.name == b.data.name)


def _check_period(array: xr.DataArray, plan: Plan) -> None:
    units = roles.text(array, "units")
    if plan.period is not None and units and not (roles.is_angle(array) or units.startswith("rad")):
        raise ValueError(
            f"period={plan.period:g} would wrap values that are no angles. Name the periodic "
            "variables in variables=; directions in degrees need no period."
        )


def _together(faults: dict[Key, Exception]) -> Exception:
    names: dict[str, list[str]] = {}
    for key, fault in faults.items():
        names.setdefault(str(fault), []).append(label(key))
    kind = TypeError if all(isinstance(f, TypeError) for f in faults.values()) else ValueError
    return kind("\n".join(f"{', '.join(which)}: {fault}" for fault, which in names.items()))
