"""The true time of every step of every file, whatever form the files keep it in."""

import contextlib
import dataclasses
import warnings
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key
from xgeb.archive.joining import characters, times
from xgeb.archive.joining.times import Values
from xgeb.arrays import Array
from xgeb.cf import non_cf_times, packing, time_units, time_variables
from xgeb.cf.time_units import TimeUnits


@dataclasses.dataclass(frozen=True)
class Timeline:
    """Numbers that sort as the steps do: whole ones wherever the files have those."""

    times: list[np.ma.MaskedArray[Any, Any]]  # one array for each file
    units: TimeUnits | np.dtype[Any]  # or the datetime64 that they are
    rounded: bool = False  # by a change of epoch
    resolution: float = 0  # of the floats that the files hold
    assembled: bool = False  # from text or parts, of which the finest may not have been recognised

    @property
    def has_epoch(self) -> bool:
        return isinstance(self.units, np.dtype) or time_variables.has_time_units(self.units.text)

    @property
    def distinct(self) -> int:
        return int(np.unique(np.concatenate([part.data for part in self.times])).size)

    def date(self, time: Any) -> str:
        if isinstance(self.units, np.dtype):
            return str(np.int64(time).view(self.units))
        with (
            contextlib.suppress(ValueError, OverflowError),
            warnings.catch_warnings(action="ignore"),
        ):
            return str(cftime.num2date(time, self.units.text, self.units.calendar))
        return f"{time} {self.units.text}".strip()


def of_variable(files: list[File], key: Key, values: Values) -> Timeline:
    """Read a coordinate of numbers or of datetime64."""
    if files[0].variable(key).dtype.kind in "mM":
        return _of_dates([values(file, key) for file in files])
    retiming = times.retiming(files, key, values)
    if retiming is None:
        found = [_exact(file, key, values(file, key)) for file in files]
        return Timeline(
            found, times.units_of(files[0], key), False, _resolution(files, key, values)
        )
    moved = [retiming.recoder(file)(values(file, key)) for file in files]
    found = [np.ma.masked_where((t != t) | (t == time_units.NO_TIME), t) for t in moved]
    return Timeline(found, retiming.units, not (retiming.whole or retiming.grain))


def _exact(file: File, key: Key, raw: Array) -> Any:
    variable = file.variable(key)
    decoded = variable.decoder(np.dtype(float))(raw)
    if not time_units.is_whole(variable.attrs, variable.dtype):
        return np.ma.masked_invalid(decoded)
    whole = packing.as_meant(raw, variable.attrs).astype(np.int64)
    return np.ma.masked_where(np.isnan(decoded) | (whole == time_units.NO_TIME), whole)


def _resolution(files: list[File], key: Key, values: Values) -> float:
    floats = [(f.variable(key), values(f, key)) for f in files if f.variable(key).dtype.kind == "f"]
    largest = [np.nanmax(abs(v.decoder(raw.dtype)(raw)), initial=0) for v, raw in floats]
    return float(max(map(np.spacing, largest), default=0))


def _of_dates(parts: list[Array]) -> Timeline:
    dtype = np.result_type(*parts)
    counts = [part.astype(dtype).view(np.int64) for part in parts]
    return Timeline([np.ma.masked_equal(count, time_units.NO_TIME) for count in counts], dtype)


def of_stamps(files: list[File], keys: list[Key], values: Values) -> Timeline | None:
    """Read a clock of text, digits or several parts; None if its values are no times."""
    joined: dict[Any, xr.Variable] = {key[1]: _joined(files, key, values) for key in keys}
    found = non_cf_times.combine(joined)
    if found is None:
        return None
    lengths = [file.variable(keys[0]).shape[0] for file in files]
    line = _of_dates(np.split(found, np.cumsum(lengths)[:-1]))
    return dataclasses.replace(line, assembled=True)


def _joined(files: list[File], key: Key, values: Values) -> xr.Variable:
    first = files[0].variable(key)
    if first.dtype.kind not in "fiu":
        parts = [values(file, key) for file in files]
        texts = [characters.as_text(part) if part.ndim == 2 else part for part in parts]
        return xr.Variable(first.dims[:1], np.concatenate(texts), first.attrs)
    line = of_variable(files, key, values)
    numbers = np.concatenate([np.where(part.mask, np.nan, part.data) for part in line.times])
    assert isinstance(line.units, TimeUnits)
    return xr.Variable(first.dims, numbers, first.attrs | {"units": line.units.text})
