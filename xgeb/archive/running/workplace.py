"""The hidden folders in which a job works: removed as it ends, or kept for it to resume."""

import contextlib
import dataclasses
import json
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xgeb.archive.formats.data_model import disk_bytes
from xgeb.archive.planning.budget import Budget
from xgeb.archive.running import safety
from xgeb.workers import Worker


@dataclasses.dataclass(frozen=True)
class Workplace:
    output: Path  # until it is published
    results: Path  # a folder for finished blocks
    scratch: Path  # a folder for those between two passes
    ledger: Path | None  # None if nothing is kept


@contextlib.contextmanager
def temporary(output: Path, scratch: Path) -> Iterator[Workplace]:
    with safety.temporary_folder(output.parent) as beside, safety.temporary_folder(scratch) as own:
        yield Workplace(beside / "output", own, own, None)


class Kept:
    """What earlier tries at an output have left. Only who holds its lock may use this."""

    def __init__(self, output: Path) -> None:
        self._folder = safety.hidden_beside(output, "resume")
        self._note: dict[str, Any] = {}
        with contextlib.suppress(OSError, ValueError, TypeError):
            self._note = dict(json.loads((self._folder / "job.json").read_text()))

    def why_stale(self, job: dict[str, str]) -> str | None:
        """Return why the work that is there is of no use to this job."""
        if not self._folder.exists():
            return None
        if "xgeb has" not in self._note:
            return "the earlier try left no note that can be read"
        return next((f"{what} changed" for what in job if self._note.get(what) != job[what]), None)

    @property
    def budget(self) -> Budget | None:
        """The budget that the blocks were cut for, if there are any."""
        if not self._note:
            return None
        memory, workers, worker = self._note["budget"]
        return Budget(memory, workers, worker and Worker(*worker))

    def discard(self) -> None:
        for folder in self._scratch_folders():
            shutil.rmtree(folder, ignore_errors=True)
        shutil.rmtree(self._folder, ignore_errors=True)
        self._note = {}

    def _scratch_folders(self) -> list[Path]:
        """The note may be another release's, so nothing goes that lacks the name of our own."""
        listed = self._note.get("scratch")
        folders = [Path(str(name)) for name in listed] if isinstance(listed, list) else []
        return [path for path in folders if path.name.startswith(self._folder.name)]

    def bytes_held(self) -> tuple[int, int]:
        """Return the size of what is there already: beside the output, and in scratch."""
        folders = filter(Path.exists, self._scratch_folders())
        return disk_bytes(self._folder), sum(map(disk_bytes, folders))

    def open(self, job: dict[str, str], budget: Budget, scratch: Path, as_zarr: bool) -> Workplace:
        """Return the folders to go on in, or new ones.

        Their names are unique, since a worker or another node may still have those of a stale job.
        """
        fresh = {"name": uuid.uuid4().hex[:8], "budget": dataclasses.astuple(budget), "scratch": []}
        note = self._note = self._note or job | fresh
        results = self._folder / note["name"]
        staging = results
        if scratch != self._folder.parent:
            staging = scratch / f"{self._folder.name}-{note['name']}"
            note["scratch"] = sorted({*note["scratch"], str(staging)})
        with safety.writing_in(self._folder.parent):
            results.mkdir(parents=True, exist_ok=True)
            (results / "note").write_text(json.dumps(note))
            (results / "note").replace(self._folder / "job.json")
        with safety.writing_in(scratch):
            staging.mkdir(exist_ok=True)
        output = results / "output" if as_zarr else _new_file(results)
        return Workplace(output, results, staging, results / "ledger")


def _new_file(results: Path) -> Path:
    """A store is filled from try to try, but a NetCDF file that a kill has hit is of no use."""
    for earlier in results.glob("output-*"):
        earlier.unlink()
    return results / f"output-{uuid.uuid4().hex[:8]}"
