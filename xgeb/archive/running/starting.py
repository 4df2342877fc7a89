"""The start of a job: its plan and its folders, which an earlier try may have settled."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from xgeb.archive.formats.data_model import disk_bytes
from xgeb.archive.formats.inputs import open_file
from xgeb.archive.planning.budget import Budget
from xgeb.archive.planning.plan import ArchivePlan
from xgeb.archive.planning.preparing import Request, prepare
from xgeb.archive.running import identity, safety, workplace
from xgeb.archive.running.progress import Progress
from xgeb.archive.running.workplace import Kept, Workplace

# Rough nanoseconds: to scan a file, and for each byte of the inputs until there is a plan.
SCANNING = 10_000_000
BYTE = 25


class Start:
    def __init__(
        self,
        stamps: identity.Stamps,
        request: Request,
        output: Path,
        resume: bool,
        progress: Progress,
    ) -> None:
        self._names = [name for name, _ in stamps]
        self._request = request
        self._output = output.resolve()
        self._as_zarr = safety.is_zarr(output)
        self._progress = progress
        self._kept = Kept(output.resolve())
        self._job = identity.of_job(stamps, vars(request)) if resume else None

    def plan(self, budget: Budget) -> ArchivePlan:
        """Return the plan: with the blocks of an earlier try, if its work can be used."""
        reason = None if self._job is None else self._kept.why_stale(self._job)
        if self._job is not None and reason is None and (earlier := self._kept.budget):
            plan = self._prepare(earlier)
            if plan.run_within(budget):
                return plan
            reason = "the earlier try's blocks need more memory than there is now"
        plan = self._prepare(budget)  # first, so that a mistyped command costs no work
        if reason is not None:
            self._progress.say(f"Starting afresh: {reason}.")
            self._kept.discard()
        return plan

    def _prepare(self, budget: Budget) -> ArchivePlan:
        size = sum(disk_bytes(Path(name)) for name in self._names)
        self._progress.describe("scanning the inputs")
        self._progress.expect(SCANNING * len(self._names) + BYTE * size)
        files = []
        for name in self._names:
            files.append(open_file(name))
            self._progress.advance(SCANNING)
        return prepare(files, self._request, budget)

    @contextlib.contextmanager
    def workplace(self, plan: ArchivePlan, scratch: Path, on_cluster: bool) -> Iterator[Workplace]:
        """Yield the job's folders. Once it has succeeded, no kept work is of use."""
        self._check_space(plan, scratch, on_cluster)
        if self._job is None:
            with workplace.temporary(self._output, scratch) as place:
                yield place
        else:
            yield self._kept.open(self._job, plan.budget, scratch, self._as_zarr)
        self._kept.discard()

    def _check_space(self, plan: ArchivePlan, scratch: Path, on_cluster: bool) -> None:
        output = plan.output_bytes()
        staging = max(item.scratch_bytes for item in plan.denoised.values())
        parcels = 0 if self._as_zarr else output
        if self._job is not None:
            beside, staged = self._kept.bytes_held()
            output = output + parcels - beside
            staging = staging - staged
        elif on_cluster:
            staging += parcels
        safety.check_space(
            [("the output", self._output.parent, output), ("scratch", scratch, staging)]
        )
