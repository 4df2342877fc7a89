"""Which variables of a dataset, or of a tree of them, are denoised.

The choice rests on metadata alone, so that it is the same in memory, in chunks and in files. If
a chosen variable's values then turn out to be codes or a running total, none of them is trusted,
and they come back as they were.
"""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from xgeb import chunked
from xgeb.cf import angles, features, roles
from xgeb.cf.attributes import linked_roles_in_tree, text, words
from xgeb.labelled import dimension, duck_arrays, layout, reading, rows, sampling
from xgeb.labelled.trust import Finder, Key
from xgeb.labelled.variable import CheckedVariable, check_across_exists, prepare
from xgeb.options import Names, Options, Sigma, closest
from xgeb.settings import Settings


@dataclasses.dataclass
class Choice:
    """The variables to denoise, and why others along the same dimension are not."""

    chosen: dict[Key, CheckedVariable] = dataclasses.field(default_factory=dict)
    passed: dict[Key, str] = dataclasses.field(default_factory=dict)
    # Chosen for want of any other, with the reason that speaks against each.
    doubtful: dict[Key, str] = dataclasses.field(default_factory=dict)
    # Chosen, but with the values of codes or totals. That is not known yet of a lazy variable.
    left_alone: dict[Key, str] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    refusal: str | None = None  # why the call cannot go on

    def note(self, mixture: rows.Mixture | None, dim: Hashable, guessed: bool) -> None:
        """Refuse rows that surely are no series if their dimension was guessed, and else warn."""
        if mixture is not None and mixture.is_certain and guessed:
            self.refusal = mixture.refusal(dim)
        elif mixture is not None:
            self.warnings.append(mixture.warning(dim))

    def why_copied(self, key: Key, dims: tuple[Hashable, ...]) -> str:
        """Return what a variable with these dimensions is, which is not chosen."""
        if key in self.passed:
            return self.passed[key]
        along = {checked.dim for checked in self.chosen.values()}
        if along and along.isdisjoint(dims):
            return f"data that lack {' or '.join(sorted(map(str, along)))}"
        return "matrices" if len(set(dims)) < len(dims) else "variables not chosen"


def label(key: Key) -> str:
    """Return a variable's name for a message, with its group's path unless that is the root."""
    return str(key[1]) if key[0] == "/" else f"{key[0]}/{key[1]}"


def choose(
    groups: Mapping[str, xr.Dataset],
    dim: Hashable | None,
    variables: Names,
    settings: Settings,
    options: Options,
) -> Choice:
    """Return each chosen variable, ready to run. Of `options`, only those with data are read."""
    choice = survey(groups, dim, variables, settings, options)
    if choice.refusal is not None:
        raise ValueError(choice.refusal)
    if variables is None:  # only now, so that a wrong option reads nothing
        _check_values(choice, counts=settings.noise == "counts")
    return choice


def survey(
    groups: Mapping[str, xr.Dataset],
    dim: Hashable | None,
    variables: Names,
    settings: Settings,
    options: Options,
) -> Choice:
    """Choose the variables and check the options against each; raise all their faults together."""
    choice = Choice()
    sigma = options.get("sigma")
    by = options.get("by")
    finder = Finder(groups, options.get("where"))

    @functools.cache
    def layout_of(path: str, along: Hashable) -> layout.Layout:
        return layout.find(groups[path], along, by)

    if variables is None:
        dims = _dimensions(groups, dim, settings, by)
        wanted = _measured(groups, dims, sigma, by, choice)
        if not wanted:
            choice.refusal = _nothing_measured(set(dims.values()), choice.passed)
            return choice
    else:
        keys = _named(groups, variables)
        wanted = {key: _own_dimension(groups, key, dim, settings, by) for key in keys}

    faults: dict[Key, Exception] = {}
    for (path, name), along in wanted.items():
        array = groups[path][name]
        try:
            series = layout_of(path, dimension.choose(array, along))
            if variables is None:
                _check_period(array, settings)
            trust = finder.find(path, array)
            choice.chosen[path, name] = prepare(array, series, settings, sigma, trust)
        except (TypeError, ValueError) as fault:
            faults[path, name] = fault
    if faults:
        raise _combined_error(faults)
    check_across_exists(settings, (d for c in choice.chosen.values() for d in c.variable.dims))

    for path, along in dict.fromkeys((key[0], c.dim) for key, c in choice.chosen.items()):
        measured = [name for group, name in choice.chosen if group == path]
        mixture = rows.mixture(groups[path], layout_of(path, along), measured)
        choice.note(mixture, along, guessed=dim is None and by is None)
    return choice


def _nothing_measured(dims: set[Hashable], passed: dict[Key, str]) -> str:
    problem = f"No measured variable lies along {' or '.join(map(repr, dims))}"
    if not passed:
        return f"{problem}. Name another dimension, or one in variables= to denoise it."
    found = ", ".join(f"{label(key)} ({why})" for key, why in passed.items())
    return f"{problem}, only {found}. Name one in variables= to denoise it."


def _own_dimension(
    groups: Mapping[str, xr.Dataset],
    key: Key,
    dim: Hashable | None,
    settings: Settings,
    by: Hashable | None,
) -> Hashable | None:
    """Return a named variable's dimension; None where the variable alone must tell."""
    if dim is not None:
        return dim
    path, name = key
    dataset = groups[path]
    found = dimension.guess(dataset, settings, by)
    if found is None and features.feature_type(dataset) == "point":
        raise ValueError(dimension.complaint(None, [dataset]))
    if found in dataset.variables[name].dims or by is not None:
        return found
    return dimension.guess(dataset[name], settings, None)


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
        hint = closest(unknown[0], map(label, keys))
        raise ValueError(f"No data variable {', '.join(map(repr, unknown))}. {advice}{hint}")
    return list(dict.fromkeys(key for found in matches.values() for key in found))


def _is_called(key: Key, name: object) -> bool:
    return name == key[1] or str(name).strip("/") == label(key).strip("/")


def _dimensions(
    groups: Mapping[str, xr.Dataset], dim: Hashable | None, settings: Settings, by: Hashable | None
) -> dict[str, Hashable]:
    """Return the dimension to work along, for each group that has it."""
    if isinstance(by, str):  # the groups without it are left alone, unless all are
        groups = {path: ds for path, ds in groups.items() if by in ds.variables} or groups
    found = {
        p: dimension.guess(ds, settings, by) if dim is None else dim for p, ds in groups.items()
    }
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
    by: Hashable | None,
    choice: Choice,
) -> dict[Key, Hashable | None]:
    """Return what the attributes leave as measured, and note why others are passed over."""
    linked = linked_roles_in_tree(groups)
    wanted = dict[Key, Hashable | None]()
    doubts: dict[Key, int] = {}
    for path, dim in dims.items():
        dataset = groups[path]
        siblings = set(map(words, dataset.variables))
        stated = dict.fromkeys(features.cast_coordinates(dataset), roles.POSITION)
        stated[by] = "the labels of the series"
        for name in dataset.data_vars:
            variable = dataset.variables[name]
            if dim not in variable.dims:
                continue
            key = path, name
            role = linked.get(key) or stated.get(name)
            why = roles.why_not_measured(name, variable, role, siblings)
            if _is_noise_level(name, variable, sigma):
                why = "the noise level"
            if why is None:
                wanted[key] = dim
            else:
                choice.passed[key] = why
                doubts[key] = 0 if role else roles.doubt(name, variable, why)
    greatest = max(doubts.values(), default=0)
    if not wanted and greatest:  # with no other data, these are what the user means
        for key in [key for key, doubt in doubts.items() if doubt == greatest]:
            choice.doubtful[key] = choice.passed.pop(key)
            wanted[key] = dims[key[0]]
    return wanted


def _check_values(choice: Choice, counts: bool) -> None:
    """Trust no sample of a variable whose values are not those of a measurement."""
    verdicts = {}
    for key, checked in choice.chosen.items():
        variable = checked.variable
        if variable.chunks is None and variable.size <= sampling.MOST_VALUES:
            variable = variable[...].load()  # once, for this look and for the work
            choice.chosen[key] = dataclasses.replace(checked, variable=variable)
        verdicts[key] = sampling.why_not_measured(
            key[1], variable, checked.layout, checked.trust, counts
        )
    others = list(verdicts.values())
    if len(others) > 1 and not all(
        roles.is_bare_number(c.variable) for c in choice.chosen.values()
    ):
        others = [None]  # a physical quantity is among them, so that no task need wait for them all
    for key, verdict in verdicts.items():
        checked = choice.chosen[key]
        why = None if verdict is None else reading.when_computed(_unless_alone, verdict, *others)
        if dask.is_dask_collection(why):
            is_measured: Any = chunked.scalar(reading.when_computed(_is_none, why), bool)
        elif why is None:
            continue
        elif why == roles.NOT_NUMBERS:
            choice.passed[key] = why
            del choice.chosen[key]
            continue
        else:
            choice.left_alone[key] = why
            is_measured = np.False_
        choice.chosen[key] = dataclasses.replace(checked, trust=checked.trust.only_if(is_measured))


def _unless_alone(verdict: str | None, *all_verdicts: str | None) -> str | None:
    """With no other data, what looks like codes is what the user means."""
    return None if verdict == roles.CODES and None not in all_verdicts else verdict


def _is_none(verdict: str | None) -> Any:
    return np.array(verdict is None)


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
            f"period={settings.period:g} would wrap values that are no angles. It is the full turn "
            "of a circular quantity, and not the length of a cycle. Cycles need no option, and "
            "neither do directions in degrees: leave it out, unless variables= names what wraps."
        )


def _combined_error(faults: dict[Key, Exception]) -> Exception:
    """Return one error that gives each message once, after the variables that it concerns."""
    names: dict[str, list[str]] = {}
    for key, fault in faults.items():
        names.setdefault(str(fault), []).append(label(key))
    kind = TypeError if all(isinstance(f, TypeError) for f in faults.values()) else ValueError
    return kind("\n".join(f"{', '.join(which)}: {fault}" for fault, which in names.items()))
