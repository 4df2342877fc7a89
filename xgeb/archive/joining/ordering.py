"""The order of the files that split a record, and the steps that they repeat."""

import itertools
from typing import Literal

import numpy as np

from xgeb.archive.formats.data_model import File
from xgeb.archive.joining.source import Run
from xgeb.archive.joining.timeline import Timeline
from xgeb.arrays import Array

Repeats = Literal["first", "last"]


class Steps:
    """Every step of the files, which are put in the order of their times."""

    def __init__(self, files: list[File], timeline: Timeline) -> None:
        known = [t.compressed() for t in timeline.times]
        moving = [t for t in known if t.size > 1 and t[0] != t[-1]]
        sign = -1 if moving and all(t[0] > t[-1] for t in moving) else 1
        spans = [
            ((sign * t).min().item(), (sign * t).max().item()) if t.size else None for t in known
        ]
        order = sorted(range(len(files)), key=lambda k: spans[k] or (np.inf, np.inf))
        self.files = [files[k] for k in order]
        self.timeline = timeline
        self.spans = [span for k in order if (span := spans[k])]
        self.lengths = [timeline.times[k].size for k in order]
        self.times = np.concatenate([timeline.times[k].data for k in order])
        self.missing = np.concatenate([np.ma.getmaskarray(timeline.times[k]) for k in order])
        self.origin = np.repeat(np.arange(len(files)), self.lengths)
        self.number = self._numbers()

    def _numbers(self) -> Array:
        """Give equal times one number, allowing for the rounding of a change of epoch."""
        times = self.times
        missing = self.missing
        order = np.lexsort((times, missing))
        ascending = times[order]
        same = ascending[1:] == ascending[:-1]
        if self.timeline.rounded:
            same = np.diff(ascending) <= 4 * np.spacing(np.abs(ascending[1:]))
        same &= ~missing[order][1:]
        number = np.empty(times.size, np.int64)
        number[order] = np.cumsum(np.r_[False, ~same])[: times.size]
        return number

    def _is_imprecise(self) -> bool:
        """Return whether the stored floats are too coarse to give each step a time of its own."""
        known = self.times[~self.missing]
        span = float(known.max()) - float(known.min()) if known.size else 0
        return 0 < span < self.timeline.resolution * (known.size - 1)

    def _ties(self) -> int:
        """Return how many steps have the time of another in the same file."""
        pairs = self.number * len(self.files) + self.origin
        return int(pairs.size - np.unique(pairs).size)

    def _is_coarse(self) -> bool:
        return self._is_imprecise() or 4 * self._ties() > self.number.size

    def without_repeats(self, repeats: Repeats) -> tuple[list[Run], int]:
        """Return the runs that are left, and how many steps were dropped."""
        if self._is_imprecise() or (self.timeline.assembled and self._is_coarse()):
            raise ValueError(
                f"The precision of the times in {self.files[0].name} is too coarse to tell its "
                f"steps apart, so repeats={repeats!r} would drop distinct ones. Leave it out."
            )
        way = 1 if repeats == "first" else -1
        keep = np.zeros(self.number.size, bool)
        keep[::way][np.unique(self.number[::way], return_index=True)[1]] = True
        runs = []
        for file, kept in zip(self.files, np.split(keep, np.cumsum(self.lengths)), strict=False):
            changes = np.flatnonzero(np.diff(np.r_[False, kept, False])).reshape(-1, 2)
            runs += [Run(file, start, stop) for start, stop in changes.tolist()]
        return runs or [Run(self.files[0], 0, 0)], int((~keep).sum())

    def whole(self) -> tuple[list[Run], bool]:
        """Return every file whole, and whether a coarse clock gives two of them the same time.

        Steps that two files share are refused. Those within one file are its author's business.
        """
        self._refuse_restarts()
        first = np.unique(self.number, return_index=True)[1][self.number]
        again = np.flatnonzero(self.origin[first] != self.origin)
        if again.size:
            coarse = self._is_coarse()
            may_tie = self.timeline.assembled
            pairs = itertools.pairwise(self.spans)
            touch = all(a[1] <= b[0] and (may_tie or a != b) for a, b in pairs)
            if not (coarse and touch):
                raise ValueError(f"{self._shared(first[again], again)}. {self._way_out(coarse)}")
        return [Run(f, 0, n) for f, n in zip(self.files, self.lengths, strict=True)], bool(
            again.size
        )

    def _refuse_restarts(self) -> None:
        """A sample number, or a time since each file began, cannot order the files."""
        for k, (a, b) in enumerate(itertools.pairwise(self.spans)):
            shared = min(a[1], b[1]) - b[0]
            shorter = min(a[1] - a[0], b[1] - b[0])
            if not self.timeline.has_epoch and (2 * shared > shorter or a == b):
                raise ValueError(
                    f"{self.files[k].name} and {self.files[k + 1].name} repeat each other's "
                    "coordinate, which has no epoch and may start again in each. Give it units "
                    "such as 'seconds since 2020-01-01', or denoise each by itself."
                )

    def _shared(self, earlier: Array, again: Array) -> str:
        files = zip(self.origin[earlier].tolist(), self.origin[again].tolist(), strict=True)
        names = [f"{self.files[a].name} and {self.files[b].name}" for a, b in dict.fromkeys(files)]
        shown = [self.timeline.date(time) for time in self.times[again[:3]]]
        return (
            f"{'; '.join(names[:3])}{'; ...' * (len(names) > 3)} repeat {again.size} time "
            f"step{'s' * (again.size > 1)}: {', '.join(shown)}{', ...' * (again.size > 3)}"
        )

    def _way_out(self, coarse: bool) -> str:
        if coarse:
            return "The times are too coarse to tell steps apart. Give each step its own."
        if ties := self._ties():
            return f"{ties} more share a time within a file, and may be distinct. Cut the overlap."
        return "Keep one of each with repeats='first' or repeats='last'."
