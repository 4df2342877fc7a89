"""Several files as one dataset, joined along time. The joined whole is called the record.

`MultiFileDataset` checks that the files belong together, finds the dimensions along which they
continue one another, and puts them in order. It then describes the record as if it were one file,
and gives a `Source` from which to read any variable.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Group, Key, Tree, Variable, keys, owner
from xgeb.archive.joining import (
    characters,
    common_epoch,
    cropping,
    joined_dimensions,
    ordering,
    single_times,
    static_variables,
    step_times,
    template,
)
from xgeb.archive.joining.source import Recode, Run, Source
from xgeb.arrays import Array
from xgeb.cf import missing, packing
from xgeb.labelled import dimension
from xgeb.labelled.selection import label

_FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")


class MultiFileDataset:
    """The files, checked to be parts of one dataset. The earliest lends its attributes."""

    def __init__(
        self, files: list[File], dim: str | None, repeats: ordering.Repeats | None
    ) -> None:
        self.files = files
        self.first = files[0]
        self.notes: list[str] = []  # for the user
        self._runs: dict[Key, list[Run]] = {}  # by joined dimension
        self._retimings: dict[Key, common_epoch.Retiming | None] = {}
        self._cached_times: dict[tuple[File, Key], Array] = {}
        if len(files) == 1 and repeats is None:
            return
        self._check_variables()
        self._use_views(characters.widened(self.files))
        if len(files) > 1:
            self._use_views(single_times.with_time_dimension(self.files, self._groups()))
        groups = self._groups()
        joined = joined_dimensions.find(self.files, groups, dim)
        self._check_shapes(set(joined))
        self._join(joined, repeats, groups)

    def select(self, isel: cropping.Ranges) -> None:
        """Keep only these ranges of the joined record's dimensions."""
        parts = cropping.resolve(isel, self.tree())
        ranges = dict.fromkeys(f"{name}={p.start}:{p.stop}" for (_, name), p in parts.items())
        self.notes.append(f"Only a part of the input: {', '.join(ranges)}.")
        for dim in set(parts) & set(self._runs):
            self._runs[dim] = cropping.trim(self._runs[dim], parts.pop(dim))
        self._use_views([cropping.cropped(file, parts) for file in self.files])

    def _use_views(self, views: list[File]) -> None:
        """Read each file through its view from now on."""
        view_of = dict(zip(self.files, views, strict=True))
        self.files = views
        self.first = view_of[self.first]
        for dim, runs in self._runs.items():
            self._runs[dim] = [Run(view_of[run.file], run.start, run.stop) for run in runs]
        self._cached_times.clear()

    def _groups(self) -> dict[str, xr.Dataset]:
        return dimension.with_inherited(template.datasets(self.first.tree))

    def _check_variables(self) -> None:
        first = self.first
        for file in self.files[1:]:
            odd = set(keys(first.tree)) ^ set(keys(file.tree))
            if odd:
                raise ValueError(
                    f"{first.name} and {file.name} hold different variables "
                    f"({', '.join(sorted(map(label, odd)))}). Denoise each record by itself."
                )
            for key in keys(first.tree):
                a = first.variable(key)
                b = file.variable(key)
                if any(str(a.attrs.get(k)) != str(b.attrs.get(k)) for k in _FLAG_ATTRIBUTES):
                    raise ValueError(
                        f"The flags of {label(key)} mean different things in {first.name} and "
                        f"{file.name}. Recode one, or denoise each by itself."
                    )
                common_epoch.check_units(first, file, key)

    def _check_shapes(self, joined: set[Key]) -> None:
        """Refuse different sizes along a dimension of the grid that the joined variables share."""
        first = self.first
        grid = joined_dimensions.with_grid(first, joined) - joined
        for file in self.files[1:]:
            for key in keys(first.tree):
                a = first.variable(key)
                b = file.variable(key)
                fixed = [
                    k for k, dim in enumerate(a.dims) if owner(first.tree, key[0], dim) in grid
                ]
                if a.dims != b.dims or any(a.shape[axis] != b.shape[axis] for axis in fixed):
                    raise self._other_grid(file, f"{label(key)} is {_sizes(a)} and {_sizes(b)}")

    def _other_grid(self, file: File, detail: str) -> ValueError:
        return ValueError(
            f"{self.first.name} and {file.name} have different grids: {detail}. "
            "Regrid them, or denoise each by itself."
        )

    def _join(
        self,
        joined: joined_dimensions.JoinedDimensions,
        repeats: ordering.Repeats | None,
        groups: dict[str, xr.Dataset],
    ) -> None:
        """Order the files, and find the runs of steps to keep along each joined dimension."""
        self._runs = {dim: [] for dim in joined}
        differing = self._check_statics(groups)  # first, since other places may share their times
        times_along = {dim: self._step_times(variables) for dim, variables in joined.items()}
        if repeats is not None and not any(times_along.values()):
            raise ValueError(f"repeats={repeats!r} needs a time coordinate. Leave it out.")
        given = self.files
        main = next(iter(joined))
        for (path, name), times in times_along.items():
            leader = joined[path, name].follows
            if leader is not None:
                self._runs[path, name] = self._runs[leader]
                continue
            if times is None:
                self._runs[path, name] = [Run(f, 0, f.tree[path].dims[name]) for f in self.files]
                continue
            steps = ordering.Steps(given, times)
            self._runs[path, name] = self._kept(steps, name, repeats)
            if (path, name) == main:  # a dimension with no times of its own follows this order
                self.files = steps.files
        self.first = self._runs[main][0].file
        if times_along[main] is None:
            self.notes.append(f"{main[1]} has no coordinate: files follow in the order given.")
        for key in differing:
            self.notes.append(
                f"{label(key)} differs between files; kept that of {self.first.name}."
            )

    def _step_times(
        self, variables: joined_dimensions.TimeVariables
    ) -> step_times.StepTimes | None:
        """Return the times that tell the most steps apart."""
        found = []
        if variables.parts:
            found.append(step_times.of_parts(self.files, variables.parts, self._stored_times))
        if variables.coordinate is not None:
            found.append(
                step_times.of_variable(self.files, variables.coordinate, self._stored_times)
            )
        return max(filter(None, found), key=lambda each: each.distinct, default=None)

    def _stored_times(self, file: File, key: Key) -> Array:
        """Return stored times, which are needed more than once; a copy, for decoding in place."""
        if (file, key) not in self._cached_times:
            self._cached_times[file, key] = file.values(key)
        return self._cached_times[file, key].copy()

    def _kept(self, steps: ordering.Steps, dim: str, repeats: ordering.Repeats | None) -> list[Run]:
        if repeats is None:
            runs, coarse = steps.whole()
            if coarse:
                self.notes.append(
                    f"The times along {dim} are coarser than the steps: all are kept, and files "
                    "of one time follow in the order given."
                )
            return runs
        runs, dropped = steps.without_repeats(repeats)
        if dropped:
            self.notes.append(
                f"Dropped {dropped} repeated step(s) of {dim}, keeping the {repeats}."
            )
        return runs

    def _check_statics(self, groups: dict[str, xr.Dataset]) -> list[Key]:
        """Refuse different grids, and return the other static variables that differ."""
        differing = []
        for key in keys(self.first.tree):
            if self._axis(key) is not None:
                continue
            other = static_variables.first_to_differ(self.first, self.files, key)
            if other is None:
                continue
            a = self.first.variable(key)
            b = other.variable(key)
            if a.shape == b.shape:
                if static_variables.is_location(key[1], groups[key[0]]):
                    raise self._other_grid(other, f"the values of {label(key)} differ")
            elif static_variables.is_place(key[1], groups[key[0]]):
                raise self._other_grid(other, f"{label(key)} is {_sizes(a)} and {_sizes(b)}")
            differing.append(key)
        return differing

    def _axis(self, key: Key) -> int | None:
        """Return the axis along which a variable is joined; None for a static one."""
        dims = [owner(self.first.tree, key[0], dim) for dim in self.first.variable(key).dims]
        return next((axis for axis, dim in enumerate(dims) if dim in self._runs), None)

    def _runs_of(self, key: Key) -> list[Run]:
        axis = self._axis(key)
        if axis is None:
            return [Run(self.first, 0, 0)]
        return self._runs[owner(self.first.tree, key[0], self.first.variable(key).dims[axis])]

    def parts(self, key: Key) -> list[Variable]:
        """Return the variable as each contributing file describes it."""
        return [run.file.variable(key) for run in self._runs_of(key)]

    def retiming(self, key: Key) -> common_epoch.Retiming | None:
        """Return the units that a variable's times are brought to, if the files' own differ."""
        if key not in self._retimings:
            files = list(dict.fromkeys(run.file for run in self._runs_of(key)))
            self._retimings[key] = common_epoch.find(files, key, self._stored_times)
        return self._retimings[key]

    def retimed(self, key: Key) -> Source | None:
        """Return the variable in those units, or None if the files agree on theirs."""
        found = self.retiming(key)
        return None if found is None else self._source(key, found.dtype, found.recoder)

    def decoded(self, key: Key, check_range: bool = True) -> Source:
        """Return the variable in physical units, as floats."""
        found = self.retiming(key)
        if found is not None:
            found = dataclasses.replace(found, whole=False)
            return self._source(key, found.dtype, found.recoder)
        dtype = np.result_type(*(packing.unpacked_type(p.attrs, p.dtype) for p in self.parts(key)))
        return self._source(key, dtype, lambda file: file.variable(key).decoder(dtype, check_range))

    def stored(self, key: Key, marker: Any = None) -> Source:
        """Return the variable as it is stored, but for `marker` in place of each file's own."""

        def replacer(file: File) -> Recode | None:
            if marker is None:
                return None
            part = file.variable(key)
            description = f"{label(key)} in {file.name}"
            return missing.FillValueReplacer(part.attrs, part.prefilled, marker, description)

        dtype = np.result_type(*(part.dtype for part in self.parts(key)))
        return self._source(key, dtype, replacer)

    def _source(
        self, key: Key, dtype: np.dtype[Any], recode: Callable[[File], Recode | None]
    ) -> Source:
        return Source.join(key, self._axis(key), self._runs_of(key), dtype, recode)

    def described(self, key: Key) -> Variable:
        """Return the first file's description, with the shape and time units of the whole."""
        variable = self.first.variable(key)
        found = self.retiming(key)
        attrs = variable.attrs
        if found is not None and "units" in attrs:
            attrs = attrs | {"units": found.units.text}
        return dataclasses.replace(variable, shape=self.stored(key).shape, attrs=attrs)

    def tree(self) -> Tree:
        """Return the first file's description, with the lengths of the whole record."""
        tree = {}
        for path, group in self.first.tree.items():
            lengths = {
                name: sum(r.stop - r.start for r in runs)
                for (p, name), runs in self._runs.items()
                if p == path
            }
            variables = {name: self.described((path, name)) for name in group.variables}
            tree[path] = Group(dict(group.attrs), group.dims | lengths, group.unlimited, variables)
        return tree


def _sizes(variable: Variable) -> dict[str, int]:
    return dict(zip(variable.dims, variable.shape, strict=True))
