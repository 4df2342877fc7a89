"""The start of a job: its plan and its folders, which an earlier attempt may have settled."""

import contextlib
import dataclasses
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xgeb.archive.formats import write_errors
from xgeb.archive.formats.data_model import disk_bytes
from xgeb.archive.formats.inputs import open_file
from xgeb.archive.planning.budget import Budget
from xgeb.archive.planning.plan import ArchivePlan
from xgeb.archive.planning.planner import Request, make_plan
from xgeb.archive.running import safety
from xgeb.archive.running.fingerprint import Fingerprint, InputDigests
from xgeb.archive.running.progress import Progress
from xgeb.archive.running.workdir import Workdir, hidden_beside, owner, temporary_workdir
from xgeb.workers import Worker

# Rough nanoseconds, for the progress bar until there is a plan.
SCANNING_NS = 10_000_000  # for each file
PROCESSING_NS = 25  # for each byte of the inputs


class ResumeState:
    """What earlier attempts at an output have left. Only who holds its lock may use this.

    The folder's job.json holds the job's "fingerprint", the "budget" that its blocks were cut for,
    the "name" of its own subfolder, and its "scratch" folders elsewhere. Another release may have
    written it, so only "scratch" is read before the fingerprint has matched.
    """

    def __init__(self, output: Path) -> None:
        self._folder = hidden_beside(output, "resume")
        self._saved: dict[str, Any] = {}
        with contextlib.suppress(OSError, ValueError, TypeError):
            self._saved = dict(json.loads((self._folder / "job.json").read_text()))

    def check_access(self) -> None:
        """Refuse kept work that this user can neither go on with nor remove."""
        folder = self._folder
        if folder.exists() and not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise PermissionError(
                f"{folder} holds an earlier try at this output by {owner(folder)}, and you "
                "may not change it. Have it removed, or choose another name for the output."
            )

    def why_stale(self, fingerprint: Fingerprint) -> str | None:
        """Return why the work that is there is of no use to this job."""
        if not self._folder.exists():
            return None
        if not self._saved:
            return "the earlier try left no note that can be read"
        return fingerprint.difference(self._saved.get("fingerprint"))

    @property
    def budget(self) -> Budget | None:
        """The budget that the blocks were cut for, if there are any."""
        if not self._saved:
            return None
        saved = self._saved["budget"]
        worker = saved["smallest_worker"]
        return Budget(saved["memory"], saved["workers"], Worker(**worker) if worker else None)

    def discard(self) -> None:
        for folder in self._scratch_folders():
            shutil.rmtree(folder, ignore_errors=True)
        shutil.rmtree(self._folder, ignore_errors=True)
        self._saved = {}

    def _scratch_folders(self) -> list[Path]:
        """These will be removed, so any that lacks the name of our own folder is left out."""
        listed = self._saved.get("scratch")
        if not isinstance(listed, list):
            return []
        folders = [Path(str(name)) for name in listed]
        return [path for path in folders if path.name.startswith(self._folder.name)]

    def bytes_held(self) -> tuple[int, int]:
        """Return the size of what is there already: beside the output, and in scratch."""
        in_scratch = sum(disk_bytes(path) for path in self._scratch_folders() if path.exists())
        return disk_bytes(self._folder), in_scratch

    def open(
        self, fingerprint: Fingerprint, budget: Budget, scratch: Path, as_zarr: bool
    ) -> Workdir:
        """Return the folders to go on in, or new ones."""
        if not self._saved:
            self._saved = {
                "fingerprint": dataclasses.asdict(fingerprint),
                "budget": dataclasses.asdict(budget),
                # Unique, since a worker or another node may still write in a stale job's folders.
                "name": uuid.uuid4().hex[:8],
                "scratch": [],
            }
        results = self._folder / self._saved["name"]
        staging = results
        if scratch != self._folder.parent:
            staging = scratch / f"{self._folder.name}-{self._saved['name']}"
            self._saved["scratch"] = sorted({*self._saved["scratch"], str(staging)})
        with write_errors.writing("the output", self._folder):
            results.mkdir(parents=True, exist_ok=True)
            draft = results / "job.json.partial"
            draft.write_text(json.dumps(self._saved))
            draft.replace(self._folder / "job.json")
        with write_errors.writing("scratch files", scratch):
            staging.mkdir(exist_ok=True)
        output = results / "output" if as_zarr else _new_netcdf_path(results)
        return Workdir(output, results, staging, results / "checkpoint")


def _new_netcdf_path(results: Path) -> Path:
    """A store is filled over several attempts, but a NetCDF file that a kill has hit is useless."""
    for earlier in results.glob("output-*"):
        earlier.unlink()
    return results / f"output-{uuid.uuid4().hex[:8]}"


class Attempt:
    """One run of a job. With `resume`, it goes on from the earlier ones, and keeps its own work."""

    def __init__(
        self, inputs: InputDigests, request: Request, output: Path, resume: bool, progress: Progress
    ) -> None:
        self._names = [name for name, _ in inputs]
        self._request = request
        self._output = output.resolve()
        self._as_zarr = safety.is_zarr(output)
        self._progress = progress
        self._state = ResumeState(self._output)
        self._fingerprint = Fingerprint.of(inputs, vars(request)) if resume else None

    def plan(self, budget: Budget) -> ArchivePlan:
        """Return the plan: with the blocks of an earlier attempt, if its work can be used."""
        if self._fingerprint is None:
            return self._new_plan(budget)
        self._state.check_access()
        reason = self._state.why_stale(self._fingerprint)
        if reason is None and self._state.budget is not None:
            plan = self._new_plan(self._state.budget).within(budget)
            if plan is not None:
                return plan
            reason = "the earlier try's blocks need more memory than there is now"
        plan = self._new_plan(budget)  # first, so that a mistyped command costs no work
        if reason is not None:
            self._progress.say(f"Starting afresh: {reason}.")
            self._state.discard()
        return plan

    def _new_plan(self, budget: Budget) -> ArchivePlan:
        size = sum(disk_bytes(Path(name)) for name in self._names)
        self._progress.describe("scanning the inputs")
        self._progress.expect(SCANNING_NS * len(self._names) + PROCESSING_NS * size)
        files = []
        for name in self._names:
            files.append(open_file(name))
            self._progress.advance(SCANNING_NS)
        return make_plan(files, self._request, budget)

    @contextlib.contextmanager
    def workdir(self, plan: ArchivePlan, scratch: Path, on_cluster: bool) -> Iterator[Workdir]:
        """Yield the job's folders. Once it has succeeded, no kept work is of use."""
        self._check_space(plan, scratch, on_cluster)
        if self._fingerprint is None:
            with temporary_workdir(self._output, scratch) as workdir:
                yield workdir
        else:
            yield self._state.open(self._fingerprint, plan.budget, scratch, self._as_zarr)
        self._state.discard()

    def _check_space(self, plan: ArchivePlan, scratch: Path, on_cluster: bool) -> None:
        for_output = plan.output_bytes()
        for_scratch = plan.scratch_bytes()
        encoded_chunks = 0 if self._as_zarr else for_output
        if self._fingerprint is not None:
            held_beside, held_in_scratch = self._state.bytes_held()
            for_output += encoded_chunks - held_beside
            for_scratch -= held_in_scratch
        elif on_cluster:
            for_scratch += encoded_chunks
        safety.check_space(
            safety.SpaceNeeded("the output", self._output.parent, for_output),
            safety.SpaceNeeded("scratch", scratch, for_scratch),
        )
