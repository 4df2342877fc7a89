"""Several files as one dataset, joined along time."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.formats.model import File, Group, Key, Region, Tree, Variable, keys, owner
from xgeb.archive.joining import characters, dimensions, ordering, skeleton
from xgeb.archive.joining.source import Recode, Run, Source
from xgeb.arrays import fit_shape
from xgeb.cf import clocks, decoding, missing, packing, roles
from xgeb.labelled import dimension
from xgeb.labelled.selection import label

COMPARED = 1 << 21  # values of a static variable that are compared at a time
_FLAG_ATTRIBUTES = ("flag_values", "flag_masks", "flag_meanings")


class Record:
    """The files, checked to be parts of one dataset. The earliest lends its attributes."""

    def __init__(
        self, files: list[File], dim: str | None, repeats: ordering.Repeats | None
    ) -> None:
        self.files, self.first = files, files[0]
        self.notes: list[str] = []
        self._runs: dict[Key, list[Run]] = {}  # by dimension
        if len(files) > 1 or repeats is not None:
            characters.widen(files)
            groups = dimension.with_inherited(skeleton.datasets(self.first.tree))
            joined = dimensions.find(files, groups, dim)
            self._check_structure(set(joined))
            self._join(joined, repeats)
            self._check_statics(groups)

    def _check_structure(self, joined: set[Key]) -> None:
        first = self.first
        for file in self.files[1:]:
            if odd := set(keys(first.tree)) ^ set(keys(file.tree)):
                raise ValueError(
                    f"{first.name} and {file.name} hold different variables "
                    f"({', '.join(sorted(map(label, odd)))}). Denoise each record by itself."
                )
            for key in keys(first.tree):
                a, b = first.variable(key), file.variable(key)
                sizes = [
                    [
                        (d, n)
                        for d, n in zip(v.dims, v.shape, strict=True)
                        if owner(first.tree, key[0], d) not in joined
                    ]
                    for v in (a, b)
                ]
                if a.dims != b.dims or sizes[0] != sizes[1]:
                    shapes = (dict(zip(v.dims, v.shape, strict=True)) for v in (a, b))
                    raise self._other_grid(
                        file, f"{label(key)} is {next(shapes)} and {next(shapes)}"
                    )
                if any(str(a.attrs.get(k)) != str(b.attrs.get(k)) for k in _FLAG_ATTRIBUTES):
                    raise ValueError(
                        f"The flags of {label(key)} mean different things in {first.name} and "
                        f"{file.name}. Recode one, or denoise each by itself."
                    )
                self.conversion(key, file)

    def _other_grid(self, file: File, detail: str) -> ValueError:
        return ValueError(
            f"{self.first.name} and {file.name} have different grids: {detail}. "
            "Regrid them, or denoise each by itself."
        )

    def _join(self, joined: dimensions.Clocks, repeats: ordering.Repeats | None) -> None:
        if repeats is not None and not any(joined.values()):
            raise ValueError(f"repeats={repeats!r} needs a time coordinate. Leave it out.")
        for (path, name), clock in joined.items():
            if clock is None:
                if not self._runs:
                    self.notes.append(f"{name} has no coordinate: files follow in the order given.")
                self._runs[path, name] = [Run(f, 0, f.tree[path].dims[name]) for f in self.files]
                continue
            times = [
                self._decoder(clock, file, np.dtype(float))(file.values(clock))
                for file in self.files
            ]
            runs, dropped = ordering.arrange(
                self.files, times, self.first.variable(clock).attrs, repeats
            )
            if not self._runs:  # a record with no times of its own follows this order
                place = {id(run.file): k for k, run in enumerate(runs)}
                self.files = sorted(self.files, key=lambda file: place.get(id(file), len(runs)))
            self._runs[path, name] = runs
            if dropped:
                self.notes.append(
                    f"Dropped {dropped} repeated step(s) of {name}, keeping the {repeats}."
                )
        self.first = next(iter(self._runs.values()))[0].file

    def _check_statics(self, groups: dict[str, xr.Dataset]) -> None:
        for key in keys(self.first.tree):
            other = self._first_to_differ(key) if self._axis(key) is None else None
            if other is not None:
                if _locates(key[1], groups[key[0]]):
                    raise self._other_grid(other, f"the values of {label(key)} differ")
                self.notes.append(
                    f"{label(key)} differs between files; kept that of {self.first.name}."
                )

    def _first_to_differ(self, key: Key) -> File | None:
        shape = self.first.variable(key).shape
        cuts = (
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(shape, fit_shape(shape, COMPARED), strict=True)
        )
        for region in itertools.product(*cuts):
            expected = self._static(key, self.first, region)
            for file in self.files:
                if file is not self.first and not _same(expected, self._static(key, file, region)):
                    return file
        return None

    def _static(self, key: Key, file: File, region: Region) -> Any:
        raw = np.atleast_1d(file.read(file.path, key, region))
        return self._decoder(key, file, np.dtype(float))(raw) if raw.dtype.kind in "fiu" else raw

    def _axis(self, key: Key) -> int | None:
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

    def conversion(self, key: Key, file: File) -> tuple[float, float]:
        """Return the factor and shift from a file's units to the first's; refuse unlike units."""
        own, wanted = (_unit_attributes(f, key) for f in (file, self.first))
        units, target = (str(attrs.get("units", "")).strip() for attrs in (own, wanted))
        problem = (
            f"{label(key)} is in {target!r} in {self.first.name}, and in {units!r} in {file.name}"
        )
        if clocks.has_time_units(units) and clocks.has_time_units(target):
            if clocks.calendar(own) != clocks.calendar(wanted):
                problem = f"{self.first.name} and {file.name} have different calendars"
            else:
                try:
                    return clocks.time_conversion(units, target, clocks.calendar(own))
                except (KeyError, ValueError):
                    pass
        elif units == target:
            return 1, 0
        raise ValueError(f"{problem}. Convert one, or denoise each by itself.")

    def _decoder(self, key: Key, file: File, dtype: np.dtype[Any], check: bool = False) -> Recode:
        return decoding.Decoder(file.variable(key).attrs, dtype, check, self.conversion(key, file))

    def decoded(self, key: Key, check_range: bool = True) -> Source:
        """Return the variable in physical units, as floats."""
        dtype = np.result_type(*(packing.unpacked_type(p.attrs, p.dtype) for p in self.parts(key)))
        dtype = dtype if self.agree_on_units(key) else np.dtype(float)
        runs = self._runs_of(key)
        return Source.join(
            key, self._axis(key), runs, dtype, lambda f: self._decoder(key, f, dtype, check_range)
        )

    def agree_on_units(self, key: Key) -> bool:
        return all(self.conversion(key, run.file) == (1, 0) for run in self._runs_of(key))

    def stored(self, key: Key, marker: Any = None) -> Source:
        """Return the variable as it is stored, but for `marker` in place of each file's own."""

        def remark(file: File) -> Recode | None:
            if marker is None:
                return None
            part = file.variable(key)
            return missing.Remarker(missing.gap_markers(part.attrs, part.dtype), marker)

        dtype = np.result_type(*(part.dtype for part in self.parts(key)))
        return Source.join(key, self._axis(key), self._runs_of(key), dtype, remark)

    def tree(self) -> Tree:
        """Return the first file's description, with the lengths of the whole record."""
        tree = {}
        for path, group in self.first.tree.items():
            lengths = {
                name: sum(r.stop - r.start for r in runs)
                for (p, name), runs in self._runs.items()
                if p == path
            }
            variables = {
                name: dataclasses.replace(variable, shape=self.stored((path, name)).shape)
                for name, variable in group.variables.items()
            }
            tree[path] = Group(dict(group.attrs), group.dims | lengths, group.unlimited, variables)
        return tree


def _unit_attributes(file: File, key: Key) -> dict[str, Any]:
    """Return a variable's attributes, or for bounds without units those of their coordinate."""
    attrs = file.variable(key).attrs
    if "units" not in attrs:
        for name, other in file.tree[key[0]].variables.items():
            named = [str(other.attrs.get(link)) for link in ("bounds", "climatology")]
            if key[1] in (*named, f"{name}_bnds", f"{name}_bounds"):
                return other.attrs
    return attrs


def _locates(name: str, dataset: xr.Dataset) -> bool:
    """Return whether a static variable says where, or at which station, the data are."""
    variable = dataset.variables.get(name)
    if variable is None or clocks.is_time(variable):
        return False
    linked = roles.helpers(dataset).get(name) == "coordinate"
    return (
        linked
        or name in dataset.dims
        or "cf_role" in variable.attrs
        or roles.is_position(name, variable)
    )


def _same(a: Any, b: Any) -> bool:
    if (
        a.dtype.kind == b.dtype.kind == "f"
    ):  # one file may hold in float32 what another has in float64
        with np.errstate(over="ignore"):
            rounded = (a == b.astype(np.float32)) | (b == a.astype(np.float32))
        return bool((rounded | np.isclose(a, b, 1e-12, 0, equal_nan=True)).all())
    return all(np.array_equal(x, y) for x, y in zip(a.flat, b.flat, strict=True))
