"""Which samples of a variable are trusted: by the user's `where`, or else by its quality flags."""

import dataclasses
import functools
import operator
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from xgeb.arrays import Region
from xgeb.cf import conditions, flags, roles, time_variables
from xgeb.cf.attributes import linked_roles_in_tree, resolve, text
from xgeb.cf.conditions import Condition
from xgeb.cf.packing import scale_and_offset
from xgeb.labelled import filled, reading
from xgeb.options import Where, closest

Key = tuple[str, Hashable]  # a group's path, and a variable's name in it

# The rules that are no conditions.
ARRAY = "array"
ALL = "all"


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A condition on a variable, or an array of booleans that stands by itself."""

    variable: xr.Variable
    condition: Condition | None = None
    key: Key | None = None  # of the variable in the data

    @property
    def needs_integers(self) -> bool:
        """Whether it tests bits of integers that decoding to floats would round."""
        has_bits = self.condition is not None and self.condition.bits is not None
        return has_bits and self.variable.dtype.kind in "iu" and self.variable.dtype.itemsize == 8

    def holds(self, region: Region | None = None) -> xr.Variable | None:
        """Return where it is met, in a region or everywhere; None if that cannot be read."""
        if self.condition is None:
            return self.variable if region is None else self.variable[region]
        if region is not None:
            values = reading.part(self.variable, region)
        elif self.needs_integers:
            values = reading.stored(self.variable)
        else:
            values = reading.decoded(self.variable)
        if values is None:
            return None
        return xr.Variable(
            self.variable.dims, reading.blockwise(self.condition.holds, bool, values)
        )


@dataclasses.dataclass(frozen=True)
class Doubt:
    """A flag that is not followed, or not in full, for the user to hear of."""

    text: str
    warns: bool = True  # or else only its name suggests that it is a flag


@dataclasses.dataclass(frozen=True)
class Trust:
    """A sample is trusted if it meets every criterion."""

    criteria: tuple[Criterion, ...] = ()
    rule: str | None = None  # the criteria as `where` takes them, or ARRAY or ALL
    doubts: tuple[Doubt, ...] = ()

    def mask(self, dims: tuple[Hashable, ...], region: Region | None = None) -> Any:
        """Return booleans that broadcast against data with these dimensions; None trusts all."""
        masks = []
        for criterion in self.criteria:
            own = None
            if region is not None:
                own = tuple(region[dims.index(dim)] for dim in criterion.variable.dims)
            masks.append(criterion.holds(own))
        known = [mask for mask in masks if mask is not None]
        return functools.reduce(operator.and_, known).set_dims(dims).data if known else None

    def only_if(self, condition: Any) -> "Trust":
        """Return the same with one more criterion: a single boolean, which may be lazy."""
        criterion = Criterion(xr.Variable((), condition))
        return dataclasses.replace(self, criteria=(*self.criteria, criterion))


def parse(where: Where) -> list[Condition] | xr.DataArray | None:
    """Check the form of `where`. No condition trusts all, and None follows the flags."""
    if where is None:
        return None
    if isinstance(where, xr.DataArray):
        if where.dtype != bool:
            raise TypeError(
                f"where has values of type {where.dtype}. It must hold booleans, as "
                "ds.quality_level >= 4 does."
            )
        return where
    if where is True:
        return []
    texts = [where] if isinstance(where, str) else where
    if not isinstance(texts, list | tuple) or not all(isinstance(t, str) for t in texts):
        raise TypeError(
            "where must be a DataArray of booleans, a condition such as 'quality_level >= 4', a "
            f"list of conditions, or True to trust all; not {type(where).__name__}."
        )
    if not texts:
        return None
    if ALL in texts and len(texts) > 1:
        raise ValueError("where='all' trusts every sample, and cannot go with a condition.")
    return [each for given in texts if given != ALL for each in conditions.parse(given)]


class Finder:
    """Finds the `Trust` of each variable in some groups. For a DataArray, of its coordinates."""

    def __init__(self, groups: Mapping[str, xr.Dataset], where: Where, of_array: bool = False):
        self._groups = groups
        self._where = parse(where)
        self._of_array = of_array
        self._loose: dict[str, list[Hashable]] = {}

    def find(self, path: str, array: xr.DataArray) -> Trust:
        if self._where is None:
            return self._by_flags(path, array)
        # Only `where=True` takes the values that an earlier run filled in for measurements.
        fills = self._earlier_fills(path, array)
        if isinstance(self._where, xr.DataArray):
            remedy = "where.reindex_like(data, fill_value=False)"
            where = reading.aligned("where", self._where, array, remedy)
            return Trust((Criterion(where), *fills), ARRAY)
        if not self._where:
            return Trust(rule=ALL)
        criteria = [self._criterion(path, array, condition) for condition in self._where]
        return _trust(criteria + fills)

    def _earlier_fills(self, path: str, array: xr.DataArray) -> list[Criterion]:
        name = filled.flag_name(array.name)
        flag = self._variable((path, name))
        if flag is None or not flags.marks_fills(flag.attrs):
            return []
        (condition,) = flags.read(name, flag, {}).conditions
        return [Criterion(flag, condition, (path, name))]

    def _variable(self, key: Key) -> xr.Variable | None:
        group = self._groups.get(key[0])
        return None if group is None else group.variables.get(key[1])

    def _lookup(self, name: str, path: str) -> tuple[Key, xr.Variable] | None:
        key = resolve(name, path, self._groups)
        variable = None if key is None else self._variable(key)
        return None if key is None or variable is None else (key, variable)

    def _criterion(self, path: str, array: xr.DataArray, condition: Condition) -> Criterion:
        """Return one of the user's conditions, checked against the variable that it names."""
        name = condition.name
        found = self._lookup(name, path) or self._lookup(f"/{name}", "/")
        if found is None and name == array.name:
            found = (path, name), array.variable
        if found is None:
            raise ValueError(self._unknown(condition, path))
        key, variable = found
        extra = [dim for dim in variable.dims if dim not in array.dims]
        if extra:
            raise ValueError(
                f"where={str(condition)!r} varies along {extra[0]!r}, which these data lack. Name "
                "the variables that it is meant for in variables=."
            )
        return Criterion(variable, _for_variable(_checked(condition, variable), variable), key)

    def _unknown(self, condition: Condition, path: str) -> str:
        names = list(map(str, self._groups[path].variables))
        problem = f"where={str(condition)!r} names no "
        if self._of_array:
            return (
                f"{problem}coordinate of this DataArray, which has {names}. Denoise the Dataset, "
                f"or pass booleans, as in where=ds[{condition.name!r}] == 1."
            )
        return f"{problem}variable.{closest(condition.name, names)} Choose from {', '.join(names)}."

    def _by_flags(self, path: str, array: xr.DataArray) -> Trust:
        linked = text(array, "ancillary_variables").split()
        siblings = self._groups[path].variables
        named = [str(name) for name in siblings if flags.is_named_for(name, array.name)]
        criteria = self._earlier_fills(path, array)
        doubts = []
        is_flagged = False
        for name in dict.fromkeys(linked + named):
            found = self._lookup(name, path)
            if found is None:
                is_flag = roles.may_be_flag(name) if self._of_array else roles.has_flag_name(name)
                if is_flag or name == filled.flag_name(array.name):
                    doubts.append(Doubt(self._absent(name)))
                continue
            key, flag = found
            if any(criterion.key == key for criterion in criteria):
                continue
            read = flags.read(name, flag, self._file_attributes(key[0]))
            is_stated = flags.states_meanings(flag) or bool(read.conditions)
            if name == array.name or not (is_stated or roles.is_flag(name, flag)):
                continue  # another kind of companion, such as a standard error
            is_flagged = True
            if not set(flag.dims) <= set(array.dims):
                read = flags.Reading(doubt="it has a dimension that the data lack")
            criteria += [Criterion(flag, _for_variable(c, flag), key) for c in read.conditions]
            if read.doubt:
                extent = "followed only in part" if read.conditions else "not followed"
                remark = f"the flag {name} is {extent}, since {read.doubt}"
                doubts.append(Doubt(remark, warns=is_stated or name in linked))
        if not is_flagged:
            for loose in self._loose_flags(path):
                if loose != array.name and set(siblings[loose].dims) <= set(array.dims):
                    remark = f"the flag {loose} is not followed, since nothing says what it judges"
                    doubts.append(Doubt(remark))
        return _trust(criteria, doubts)

    def _absent(self, name: str) -> str:
        if not self._of_array:
            return f"the flag {name} is not followed, since it is not in the data"
        return (
            f"ancillary_variables names {name}, but this DataArray does not hold it; to follow it "
            f"as a flag, denoise the Dataset, or pick the variable from ds.set_coords({name!r})"
        )

    def _file_attributes(self, path: str) -> dict[Any, Any]:
        root = next(iter(self._groups.values()))
        return root.attrs | self._groups[path].attrs

    def _loose_flags(self, path: str) -> list[Hashable]:
        """Return the flags that call samples bad, and belong to no variable in particular."""
        if path not in self._loose:
            variables = self._groups[path].variables
            linked = linked_roles_in_tree(self._groups)
            self._loose[path] = [
                name
                for name, flag in variables.items()
                if flags.states_meanings(flag)
                and not flags.marks_fills(flag.attrs)
                and linked.get((path, name)) != "ancillary"
                and not flags.has_conventional_name(name)
                and not any(flags.is_named_for(name, other) for other in variables)
                and not flags.holds_classes(flag)
                and flags.read(str(name), flag, {}).conditions
            ]
        return self._loose[path]


def _trust(criteria: list[Criterion], doubts: Iterable[Doubt] = ()) -> Trust:
    rule = " and ".join(str(criterion.condition) for criterion in criteria)
    return Trust(tuple(criteria), rule or None, tuple(doubts))


def _for_variable(condition: Condition, variable: xr.Variable) -> Condition:
    """Return the condition with what it must know of the variable's decoding."""
    packing = scale_and_offset(variable.encoding)
    return dataclasses.replace(
        condition, packing=packing, missing=flags.fill_among_values(variable, condition)
    )


def _checked(condition: Condition, variable: xr.Variable) -> Condition:
    """Refuse a condition that does not suit its variable, and put a flag's values for meanings."""
    given = f"where={str(condition)!r}"
    name = condition.name
    kind = variable.dtype.kind
    if kind in "mMcV" or time_variables.is_time(variable):
        raise ValueError(
            f"{given} cannot be tested: a condition takes real numbers or text, and no times. "
            "Select a period first, or pass an array of booleans from Python."
        )
    if not condition.operator and kind != "b" and text(variable, "dtype") != "bool":
        raise ValueError(f"{given} holds no booleans. Compare it, as in where='{name} == 1'.")
    if not condition.compares_text:
        return condition
    meanings = flags.values_by_meaning(variable)
    values = tuple(meanings.get(v, v) if isinstance(v, str) else v for v in condition.values)
    condition = dataclasses.replace(condition, values=values)
    if condition.compares_text and (kind in "fiub" or condition.is_ordering):
        word = next(value for value in values if isinstance(value, str))
        choices = f", or one of the flag's meanings: {', '.join(meanings)}" if meanings else ""
        raise ValueError(f"{given} compares {name} with {word!r}. Give a number{choices}.")
    return condition


def remarks(trusts: Mapping[str, Trust], only_warnings: bool = False) -> list[str]:
    """Return each doubt once, after the names of the variables that it concerns."""
    names: dict[str, list[str]] = {}
    for name, trust in trusts.items():
        for doubt in trust.doubts:
            if doubt.warns or not only_warnings:
                names.setdefault(doubt.text, []).append(name)
    return [f"For {', '.join(which)}, {remark}." for remark, which in names.items()]
