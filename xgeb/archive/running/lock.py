"""One job at a time on an output. The system lifts the lock when its holder dies, on any node."""

import contextlib
import errno
import os
import socket
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from xgeb.archive.formats import write_errors
from xgeb.archive.running.workdir import hidden_beside, owner

# A job that sweeps up stale locks holds each for a moment, so a refusal waits a little.
PATIENCE_SECONDS = 0.5
RETRY_SECONDS = 0.05


@contextlib.contextmanager
def lock_output(output: Path) -> Iterator[None]:
    """Hold the output's lock, or refuse. Locks that killed jobs left in its folder go first."""
    path = hidden_beside(output, "lock")
    deadline = time.monotonic() + PATIENCE_SECONDS
    for stale in output.parent.glob(".xgeb-lock-*"):
        with contextlib.suppress(OSError):
            _release(_take(stale), stale)
    try:
        file = _take(path)
        while file is None and time.monotonic() < deadline:
            time.sleep(RETRY_SECONDS)
            file = _take(path)
    except OSError as error:
        raise _refusal(path, output, error) from None
    if file is None:
        raise FileExistsError(
            f"Another job{_holder(path)} is writing {output}. Wait for it, or choose another name."
        )
    try:
        if file.writable():
            with write_errors.writing("the output", path):
                print(f"process {os.getpid()} on {socket.gethostname()}", file=file, flush=True)
        yield
    finally:
        _release(file, path)


def _refusal(path: Path, output: Path, error: OSError) -> OSError:
    """Tell a lock that this user cannot take from a folder that takes no new file."""
    is_there = os.access(path, os.F_OK)
    if not (is_there and isinstance(error, PermissionError)):
        return write_errors.cannot_write("the output", path, error)
    return PermissionError(
        f"The lock {path} belongs to {owner(path)}, and you may not take it. If no job of theirs "
        f"is writing {output}, have the lock removed; or else choose another name."
    )


def _holder(path: Path) -> str:
    with contextlib.suppress(OSError, ValueError, IndexError):
        return f" ({path.read_text().splitlines()[-1]})"
    return ""


def _take(path: Path) -> TextIO | None:
    """Return the open and locked file, or None if another has it."""
    with contextlib.ExitStack() as unless_taken:
        file = unless_taken.enter_context(_open(path))
        with contextlib.suppress(FileNotFoundError):  # its holder has just removed it
            if _lock(file) and os.path.samestat(os.fstat(file.fileno()), path.stat()):
                unless_taken.pop_all()
                return file
    return None


def _open(path: Path) -> TextIO:
    """Another user's lock may open only for reading, which is enough on a local disk."""
    try:
        return path.open("a")
    except PermissionError:
        with contextlib.suppress(FileNotFoundError):  # then it is the folder that refuses
            return path.open()
        raise


def _lock(file: TextIO) -> bool:
    """A file system that has no locks cannot tell of another job, and lets this one go on."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno == errno.EBADF and not file.writable():  # NFS locks only what may be written
            raise PermissionError from None
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _release(file: TextIO | None, path: Path) -> None:
    if file is None:
        return
    with contextlib.suppress(OSError):  # Windows keeps a file that is open
        path.unlink()
    with contextlib.suppress(OSError):
        file.close()
