"""Which variables of a dataset, or of a tree of them, are denoised."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping

import xarray as xr

from xgeb.cf import angles, features, roles
from xgeb.cf.attributes import linked_roles_in_tree, text, words
from xgeb.labelled import dimension, duck_arrays, layout, sampling
from xgeb.labelled.variable import CheckedVariable, check_across_exists, prepare
from xgeb.options import Sigma
from xgeb.settings import Settings

Key = tuple[str, Hashable]  # a group's path, and a variable's name in it


@dataclasses.dataclass
class Choice:
    """The variables to denoise, and why others along the same dimension are not."""

    chosen: dict[Key, CheckedVariable] = dataclasses.field(default_factory=dict)
    passed: dict[Key, str] = dataclasses.field(default_factory=dict)


def label(key: Key) -> str:
    """Return a variable's name for a message, with its group's path unless that is the root."""
    return str(key[1]) if key[0] == "/" else f"{key[0]}/{key[1]}"


def choose(
    groups: Mapping[str, xr.Dataset],
    dim: Hashable | None,
    variables: Hashable | Iterable[Hashable] | None,
    settings: Settings,
    sigma: Sigma,
) -> Choice:
    """Return each chosen variable, checked; raise all their faults together."""
    choice = Choice()

    @functools.cache
    def layout_of(path: str, along: Hashable) -> layout.Layout:
        return layout.find(groups[path], along)

    if variables is None:
        dims = _dimensions(groups, dim)
        wanted = _measured(groups, dims, sigma, choice.passed)
    else:
        wanted = {key: _own_dimension(groups, key, dim) for key in _named(groups, variables)}

    def check(key: Key, along: Hashable | None) -> CheckedVariable:
        path, name = key
        array = groups[path][name]
        along = dimension.choose(array, along)
        if variables is None:
            _check_period(array, settings)
        return prepare(array, layout_of(path, along), settings, sigma)

    faults: dict[Key, Exception] = {}
    for key, along in wanted.items():
        try:
            choice.chosen[key] = check(key, along)
        except (TypeError, ValueError) as fault:
            faults[key] = fault
    if variables is None and choice.chosen:  # only now, so that a wrong option reads nothing
        series = {key: layout_of(key[0], along) for key, along in wanted.items()}
        for key, why in _rejected_by_values(groups, series, choice.chosen, settings).items():
            choice.passed[key] = why
            choice.chosen.pop(key, None)
            faults.pop(key, None)
    if faults:
        raise _combined_error(faults)
    if not choice.chosen:
        raise _nothing_measured(set(dims.values()), choice.passed)
    check_across_exists(settings, (d for c in choice.chosen.values() for d in c.variable.dims))
    return choice


def _nothing_measured(dims: set[Hashable], passed: dict[Key, str]) -> ValueError:
    problem = f"No measured variable lies along {' or '.join(map(repr, dims))}"
    if not passed:
        return ValueError(f"{problem}. Name another dimension, or one in variables= to denoise it.")
    found = ", ".join(f"{label(key)} ({why})" for key, why in passed.items())
    return ValueError(f"{problem}, only {found}. Name one in variables= to denoise it.")


def _own_dimension(
    groups: Mapping[str, xr.Dataset], key: Key, dim: Hashable | None
) -> Hashable | None:
    """Return a named variable's dimension; None where the variable alone must tell."""
    if dim is not None:
        return dim
    path, name = key
    dataset = groups[path]
    found = dimension.default(dataset)
    if found is None and features.feature_type(dataset) == "point":
        raise ValueError(dimension.complaint(None, [dataset]))
    return found if found in dataset.variables[name].dims else None


def _named(groups: Mapping[str, xr.Dataset], variables: Hashable | Iterable[Hashable]) -> list[Key]:
    """Return the variables that the user names: by path, or by name in any group."""
    several = isinstance(variables, Iterable) and not isinstance(variables, str)
    wanted = list(variables) if several else [variables]  # type: ignore[arg-type]
    keys = [(path, name) for path, dataset in groups.items() for name in dataset.data_vars]
    advice = f"Choose from {', '.join(map(label, keys))}."
    if not wanted:
        raise ValueError(f"variables is empty. {advice}")
    matches = {name: [key for key in keys if _is_called(key, name)] for name in wanted}
    unknown = [name for name, found in matches.items() if not found]
    if unknown:
        raise ValueError(f"No data variable {', '.join(map(repr, unknown))}. {advice}")
    return list(dict.fromkeys(key for found in matches.values() for key in found))


def _is_called(key: Key, name: object) -> bool:
    return name == key[1] or str(name).strip("/") == label(key).strip("/")


def _dimensions(groups: Mapping[str, xr.Dataset], dim: Hashable | None) -> dict[str, Hashable]:
    """Return the dimension to work along, for each group that has it."""
    found = {p: dimension.default(ds) if dim is None else dim for p, ds in groups.items()}
    dims = {p: d for p, d in found.items() if d is not None and d in list(groups[p].dims)}
    if dim is None:  # beside groups that have time, a group's only dimension is no default
        timed = {p: d for p, d in dims.items() if dimension.time_dimension(groups[p]) is not None}
        dims = timed or dims
    if not dims:
        raise ValueError(dimension.complaint(dim, list(groups.values())))
    return dims


def _measured(
    groups: Mapping[str, xr.Dataset],
    dims: dict[str, Hashable],
    sigma: Sigma,
    passed: dict[Key, str],
) -> dict[Key, Hashable | None]:
    """Return what the attributes leave as measured, and note why others are passed over."""
    linked = linked_roles_in_tree(groups)
    wanted = dict[Key, Hashable | None]()
    for path, dim in dims.items():
        dataset = groups[path]
        siblings = set(map(words, dataset.variables))
        for name in dataset.data_vars:
            variable = dataset.variables[name]
            if dim not in variable.dims:
                continue
            why = roles.why_not_measured(name, variable, linked.get((path, name)), siblings)
            if _is_noise_level(name, variable, sigma):
                why = "the noise level"
            if why is None:
                wanted[path, name] = dim
            else:
                passed[path, name] = why
    return wanted


def _rejected_by_values(
    groups: Mapping[str, xr.Dataset],
    layouts: dict[Key, layout.Layout],
    chosen: dict[Key, CheckedVariable],
    settings: Settings,
) -> dict[Key, str]:
    """Return the variables whose values are not those of a measurement."""
    rejected = {}
    counts = str(settings.noise) == "counts"
    for key, series in layouts.items():
        path, name = key
        variable = groups[path].variables[name]
        if key in chosen and variable.chunks is None and variable.size <= sampling.MOST_VALUES:
            variable = variable[...].load()  # once, for this look and for the work
            chosen[key] = dataclasses.replace(chosen[key], variable=variable)
        why = sampling.why_not_measured(name, variable, series, counts)
        if why:
            rejected[key] = why
    if len(rejected) == len(layouts):  # with no other data, these are what the user means
        return {key: why for key, why in rejected.items() if why != roles.CODES}
    return rejected


def _is_noise_level(name: Hashable, variable: xr.Variable, sigma: Sigma) -> bool:
    """Arithmetic keeps names, so `0.1 * ds.tas` is no reason to skip tas."""
    if not isinstance(sigma, xr.DataArray) or sigma.name != name:
        return False
    return _is_same(duck_arrays.plain_variable(sigma.variable), variable)


def _is_same(a: xr.Variable, b: xr.Variable) -> bool:
    """Compare two variables without computing either."""
    if a is b:
        return True
    if a.chunks is None and b.chunks is None:
        return bool(a.equals(b))
    if a.chunks is None or b.chunks is None:
        return False
    return bool(a.data.name == b.data.name)


def _check_period(array: xr.DataArray, settings: Settings) -> None:
    units = text(array, "units")
    if settings.period is not None and units and angles.full_turn(array) is None:
        raise ValueError(
            f"period={settings.period:g} would wrap values that are no angles. Name the periodic "
            "variables in variables=; directions in degrees need no period."
        )


def _combined_error(faults: dict[Key, Exception]) -> Exception:
    """Return one error that gives each message once, after the variables that it concerns."""
    names: dict[str, list[str]] = {}
    for key, fault in faults.items():
        names.setdefault(str(fault), []).append(label(key))
    kind = TypeError if all(isinstance(f, TypeError) for f in faults.values()) else ValueError
    return kind("\n".join(f"{', '.join(which)}: {fault}" for fault, which in names.items()))
