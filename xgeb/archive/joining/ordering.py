"""The order of the files that split a record, and the steps that they repeat."""

import itertools
from typing import Literal, NamedTuple

import numpy as np

from xgeb.archive.formats.data_model import File, true_runs
from xgeb.archive.joining.source import Run
from xgeb.archive.joining.step_times import StepTimes
from xgeb.arrays import Array
from xgeb.cf.time_units import ROUNDING_ULPS

Repeats = Literal["first", "last"]

_COARSE_SHARE = 1 / 4  # of the steps: if more share their time within a file, it is no accident
_LISTED = 3  # pairs of files, and times, that a message shows


class _Span(NamedTuple):
    start: float
    end: float


def _spans(step_times: StepTimes) -> list[_Span | None]:
    """Return the range of each file's times: negated, if they all run backwards."""
    known = [times.compressed() for times in step_times.times]
    changing = [times for times in known if times.size > 1 and times[0] != times[-1]]
    if changing and all(times[0] > times[-1] for times in changing):
        known = [-times for times in known]
    return [_Span(t.min().item(), t.max().item()) if t.size else None for t in known]


class Steps:
    """Every step of the files, which are put in the order of their times."""

    def __init__(self, files: list[File], step_times: StepTimes) -> None:
        spans = _spans(step_times)
        order = sorted(range(len(files)), key=lambda k: spans[k] or (np.inf, np.inf))
        by_file = [step_times.times[k] for k in order]
        self.step_times = step_times
        self.files = [files[k] for k in order]
        self.spans = list(filter(None, (spans[k] for k in order)))
        self.lengths = [times.size for times in by_file]
        # These have one entry for each step.
        self.times = np.concatenate([times.data for times in by_file])
        self.missing = np.concatenate([np.ma.getmaskarray(times) for times in by_file])
        self.file_index = np.repeat(np.arange(len(files)), self.lengths)
        self.rank = self._ranks()

    def _ranks(self) -> Array:
        """Give equal times one rank, allowing for the rounding of a change of epoch."""
        order = np.lexsort((self.times, self.missing))
        ascending = self.times[order]
        if self.step_times.rounded:
            same = np.diff(ascending) <= ROUNDING_ULPS * np.spacing(np.abs(ascending[1:]))
        else:
            same = ascending[1:] == ascending[:-1]
        same &= ~self.missing[order][1:]
        rank = np.zeros(self.times.size, np.int64)
        rank[order[1:]] = np.cumsum(~same)
        return rank

    def _is_imprecise(self) -> bool:
        """Return whether the stored floats are too coarse to give each step a time of its own."""
        known = self.times[~self.missing]
        span = float(known.max()) - float(known.min()) if known.size else 0
        return 0 < span < self.step_times.resolution * (known.size - 1)

    def _ties(self) -> int:
        """Return how many steps have the time of another in the same file."""
        pairs = self.rank * len(self.files) + self.file_index
        return int(pairs.size - np.unique(pairs).size)

    def _is_coarse(self) -> bool:
        return self._is_imprecise() or self._ties() > _COARSE_SHARE * self.rank.size

    def without_repeats(self, repeats: Repeats) -> tuple[list[Run], int]:
        """Return the runs that are left, and how many steps were dropped."""
        if self._is_imprecise() or (self.step_times.assembled and self._is_coarse()):
            raise ValueError(
                f"The precision of the times in {self.files[0].name} is too coarse to tell its "
                f"steps apart, so repeats={repeats!r} would drop distinct ones. Leave it out."
            )
        steps = np.arange(self.rank.size)
        if repeats != "first":
            steps = steps[::-1]
        _, first_met = np.unique(self.rank[steps], return_index=True)
        keep = np.zeros(self.rank.size, bool)
        keep[steps[first_met]] = True
        runs = []
        for file, kept in zip(self.files, np.split(keep, np.cumsum(self.lengths)), strict=False):
            runs += [Run(file, start, stop) for start, stop in true_runs(kept)]
        return runs or [Run(self.files[0], 0, 0)], int((~keep).sum())

    def whole(self) -> tuple[list[Run], bool]:
        """Return every file whole, and whether coarse times give two of them the same one.

        Steps that two files share are refused. Those within one file are its author's business.
        """
        self._refuse_restarts()
        _, first_of_rank = np.unique(self.rank, return_index=True)
        first = first_of_rank[self.rank]  # for each step, the earliest that has its time
        again = np.flatnonzero(self.file_index[first] != self.file_index)
        if again.size:
            coarse = self._is_coarse()
            may_tie = self.step_times.assembled
            pairs = itertools.pairwise(self.spans)
            only_touch = all(a.end <= b.start and (may_tie or a != b) for a, b in pairs)
            if not (coarse and only_touch):
                raise ValueError(f"{self._shared(first[again], again)}. {self._way_out(coarse)}")
        runs = [Run(file, 0, length) for file, length in zip(self.files, self.lengths, strict=True)]
        return runs, bool(again.size)

    def _refuse_restarts(self) -> None:
        """A sample number, or a time since each file began, cannot order the files."""
        for k, (a, b) in enumerate(itertools.pairwise(self.spans)):
            shared = min(a.end, b.end) - b.start
            shorter = min(a.end - a.start, b.end - b.start)
            if not self.step_times.has_epoch and (2 * shared > shorter or a == b):
                raise ValueError(
                    f"{self.files[k].name} and {self.files[k + 1].name} repeat each other's "
                    "coordinate, which has no epoch and may start again in each. Give it units "
                    "such as 'seconds since 2020-01-01', or denoise each by itself."
                )

    def _shared(self, earlier: Array, again: Array) -> str:
        """Say which files repeat which times."""
        pairs = zip(self.file_index[earlier].tolist(), self.file_index[again].tolist(), strict=True)
        names = [f"{self.files[a].name} and {self.files[b].name}" for a, b in dict.fromkeys(pairs)]
        if len(names) > _LISTED:
            names = [*names[:_LISTED], "..."]
        dates = [self.step_times.date(time) for time in self.times[again[:_LISTED]]]
        if again.size > _LISTED:
            dates.append("...")
        steps = "steps" if again.size > 1 else "step"
        return f"{'; '.join(names)} repeat {again.size} time {steps}: {', '.join(dates)}"

    def _way_out(self, coarse: bool) -> str:
        if coarse:
            return "The times are too coarse to tell steps apart. Give each step its own."
        ties = self._ties()
        if ties:
            return f"{ties} more share a time within a file, and may be distinct. Cut the overlap."
        return "Keep one of each with repeats='first' or repeats='last'."
