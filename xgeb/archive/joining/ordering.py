"""The order of the files that split a record, and the steps that they repeat."""

import contextlib
import warnings
from typing import Any, Literal

import cftime
import numpy as np

from xgeb.archive.formats.model import File
from xgeb.archive.joining.source import Run
from xgeb.arrays import Array
from xgeb.cf import clocks

Repeats = Literal["first", "last"]


def arrange(
    files: list[File], times: list[Array], attrs: dict[str, Any], repeats: Repeats | None
) -> tuple[list[Run], int]:
    """Return the runs that make up the record in order, and how many repeats were dropped."""
    known = [t[~np.isnan(t)] for t in times]
    moving = [t for t in known if t.size > 1]
    sign = -1 if moving and all(t[0] > t[-1] for t in moving) else 1
    order = sorted(range(len(files)), key=lambda k: (sign * known[k]).min(initial=np.inf))
    files, times = [files[k] for k in order], [times[k] for k in order]
    joined = np.concatenate(times)
    origin = np.repeat(np.arange(len(files)), [t.size for t in times])
    step = _number_steps(joined)
    if repeats is None:
        _refuse_repeats(files, joined, origin, step, attrs)
        return [Run(file, 0, t.size) for file, t in zip(files, times, strict=True)], 0
    way = 1 if repeats == "first" else -1
    keep = np.zeros(joined.size, bool)
    keep[::way][np.unique(step[::way], return_index=True)[1]] = True
    runs = []
    for file, kept in zip(files, np.split(keep, np.cumsum([t.size for t in times])), strict=False):
        changes = np.flatnonzero(np.diff(np.r_[False, kept, False])).reshape(-1, 2)
        runs += [Run(file, start, stop) for start, stop in changes.tolist()]
    return runs or [Run(files[0], 0, 0)], int((~keep).sum())


def _number_steps(times: Array) -> Array:
    """Give equal times one number, allowing for the rounding of a change of epoch."""
    order = np.argsort(times, kind="stable")
    ascending = times[order]
    same = np.diff(ascending) <= 4 * np.spacing(np.abs(ascending[1:]))
    step = np.empty(times.size, np.int64)
    step[order] = np.cumsum(np.r_[False, ~same])[: times.size]
    return step


def _refuse_repeats(
    files: list[File], times: Array, origin: Array, step: Array, attrs: dict[str, Any]
) -> None:
    """Refuse steps that two files share. Those within one file are its author's business."""
    first = np.unique(step, return_index=True)[1][step]
    again = np.flatnonzero(origin[first] != origin)
    if again.size:
        pairs = dict.fromkeys(
            zip(origin[first[again]].tolist(), origin[again].tolist(), strict=True)
        )
        names = [f"{files[a].name} and {files[b].name}" for a, b in pairs]
        shown = [_date(time, attrs) for time in times[again[:3]]]
        raise ValueError(
            f"{'; '.join(names[:3])}{'; ...' * (len(names) > 3)} repeat {again.size} time "
            f"step{'s' * (again.size > 1)}: {', '.join(shown)}{', ...' * (again.size > 3)}. "
            "Keep one of each with repeats='first' or repeats='last'."
        )


def _date(time: float, attrs: dict[str, Any]) -> str:
    with contextlib.suppress(KeyError, ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return str(cftime.num2date(time, attrs["units"], clocks.calendar(attrs)))
    return f"{time:g} {attrs.get('units', '')}".strip()
