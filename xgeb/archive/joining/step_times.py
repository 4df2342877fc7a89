"""The true time of every step of every file, whatever form the files keep it in."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xgeb.archive.formats.data_model import File, Key
from xgeb.archive.joining import characters, common_epoch
from xgeb.archive.joining.common_epoch import Values
from xgeb.arrays import Array
from xgeb.cf import non_cf_times, packing, time_units, time_variables
from xgeb.cf.time_units import TimeUnits


@dataclasses.dataclass(frozen=True)
class StepTimes:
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
        """Return a time as text for a message."""
        if isinstance(self.units, np.dtype):
            return str(np.int64(time).view(self.units))
        try:
            return time_units.date_text(float(time), self.units)
        except ValueError:
            return f"{time} {self.units.text}".strip()


def of_variable(files: list[File], key: Key, values: Values) -> StepTimes:
    """Read a coordinate of numbers or of datetime64."""
    if files[0].variable(key).dtype.kind in "mM":
        return _of_dates([values(file, key) for file in files])
    common = common_epoch.find(files, key, values)
    if common is None:
        found = [_exact(file, key, values(file, key)) for file in files]
        units = common_epoch.units_of(files[0], key)
        return StepTimes(found, units, resolution=_resolution(files, key, values))
    moved = [common.recoder(file)(values(file, key)) for file in files]
    found = [np.ma.masked_where(np.isnan(t) | (t == time_units.NO_TIME), t) for t in moved]
    return StepTimes(found, common.units, rounded=not (common.whole or common.grain))


def _exact(file: File, key: Key, raw: Array) -> Any:
    """Return times with their gaps masked. Integers stay integers, which a float may not hold."""
    variable = file.variable(key)
    decoded = variable.decoder(np.dtype(float))(raw)
    if not time_units.is_whole(variable.attrs, variable.dtype):
        return np.ma.masked_invalid(decoded)
    whole = packing.as_effective(raw, variable.attrs).astype(np.int64)
    return np.ma.masked_where(np.isnan(decoded) | (whole == time_units.NO_TIME), whole)


def _resolution(files: list[File], key: Key, values: Values) -> float:
    """Return the widest spacing of the floats that hold the times; 0 for integers."""
    spacings = []
    for file in files:
        variable = file.variable(key)
        if variable.dtype.kind == "f":
            raw = values(file, key)
            decoded = variable.decoder(raw.dtype)(raw)
            spacings.append(np.spacing(np.nanmax(abs(decoded), initial=0)))
    return float(max(spacings, default=0))


def _of_dates(parts: list[Array]) -> StepTimes:
    dtype = np.result_type(*parts)
    counts = [part.astype(dtype).view(np.int64) for part in parts]
    return StepTimes([np.ma.masked_equal(count, time_units.NO_TIME) for count in counts], dtype)


def of_parts(files: list[File], keys: list[Key], values: Values) -> StepTimes | None:
    """Read a time of text, digits or several parts; None if its values are no times."""
    joined: dict[Any, xr.Variable] = {key[1]: _joined(files, key, values) for key in keys}
    found = non_cf_times.combine(joined)
    if found is None:
        return None
    lengths = [file.variable(keys[0]).shape[0] for file in files]
    times = _of_dates(np.split(found, np.cumsum(lengths)[:-1]))
    return dataclasses.replace(times, assembled=True)


def _joined(files: list[File], key: Key, values: Values) -> xr.Variable:
    """Return one part of such a time, from all the files end to end."""
    first = files[0].variable(key)
    if first.dtype.kind not in "fiu":
        parts = [values(file, key) for file in files]
        texts = [characters.as_text(part) if part.ndim == 2 else part for part in parts]
        return xr.Variable(first.dims[:1], np.concatenate(texts), first.attrs)
    times = of_variable(files, key, values)
    numbers = np.concatenate([np.where(part.mask, np.nan, part.data) for part in times.times])
    assert isinstance(times.units, TimeUnits)
    return xr.Variable(first.dims, numbers, first.attrs | {"units": times.units.text})
