"""The hidden folders in which a job works, beside its output and in scratch."""

import contextlib
import dataclasses
import hashlib
import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from xgeb.archive.formats import write_errors

LONGEST_NAME = 40  # characters of 4 bytes, which leave room in a file name of 255


@dataclasses.dataclass(frozen=True)
class Workdir:
    """Where a job writes."""

    output: Path  # until it is published
    results: Path  # a folder for finished blocks
    scratch: Path  # a folder for those between two passes
    checkpoint: Path | None  # None if the job cannot resume


@contextlib.contextmanager
def temporary_workdir(output: Path, scratch: Path) -> Iterator[Workdir]:
    """Yield the folders of a job that keeps nothing if it is stopped."""
    with (
        temporary_folder(output.parent, "the output") as beside,
        temporary_folder(scratch, "scratch files") as staging,
    ):
        yield Workdir(beside / "output", results=staging, scratch=staging, checkpoint=None)


@contextlib.contextmanager
def temporary_folder(parent: Path, purpose: write_errors.Purpose) -> Iterator[Path]:
    """Yield a hidden folder and remove it after. Those of killed runs on this host go first."""
    prefix = f".xgeb-{_host()}-"
    for stale in parent.glob(f"{prefix}*"):
        pid = stale.name.removeprefix(prefix).partition("-")[0]
        if pid.isdigit() and not psutil.pid_exists(int(pid)):
            shutil.rmtree(stale, ignore_errors=True)
    with write_errors.writing(purpose, parent):
        folder = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _host() -> str:
    """Name the set of processes that this one can see: containers may share a host name."""
    link = Path("/proc/self/ns/pid")
    namespace = link.readlink() if link.is_symlink() else ""
    return hashlib.sha256(f"{socket.gethostname()} {namespace}".encode()).hexdigest()[:8]


def hidden_beside(output: Path, purpose: str) -> Path:
    """Return a path that belongs to this output alone, however long its name."""
    digest = hashlib.sha256(os.fsencode(output.name)).hexdigest()[:8]
    return output.with_name(f".xgeb-{purpose}-{output.name[:LONGEST_NAME]}-{digest}")


def owner(path: Path) -> str:
    """Name the user whose file this is, for a message."""
    try:
        return f"the user {path.owner()}"
    except (KeyError, NotImplementedError, OSError):  # no name here, Windows, or it has gone
        return "another user"
