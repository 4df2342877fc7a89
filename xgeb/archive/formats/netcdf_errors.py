"""The true causes of the NetCDF library's errors, which it seldom names."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from xgeb.archive.formats import write_errors

_TRIAL_BYTES = 1 << 20  # more than a full disk has left in its last blocks


def unreadable(path: Path, error: Exception) -> OSError:
    """Return the error to raise for a file that the library could not read."""
    cause = getattr(error, "strerror", None) or str(error)
    number = getattr(error, "errno", None) or 0
    refusal = _lock_refusal(path)
    if _has_no_locks(refusal):
        return _without_locks(path)
    if number > 0 and "argument" not in cause:  # the system's own; NetCDF's are negative
        return OSError(f"Cannot read {path}: {cause}.")
    if isinstance(refusal, BlockingIOError):
        return OSError(
            f"{path} is locked by a program that has it open for writing. Close it there first."
        )
    if "undefined filter" in cause.lower():
        return OSError(
            f"{path} is compressed with a filter that is not installed ({cause}). "
            "Set HDF5_PLUGIN_PATH to the folder of its plugin."
        )
    return OSError(f"{path} is truncated or damaged ({cause}). Fetch it again.")


def _lock_refusal(path: Path) -> OSError | None:
    """Ask for the lock that HDF5 asks for, and return the error if it is refused."""
    if sys.platform == "win32" or os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0"):
        return None
    import fcntl

    with contextlib.suppress(OSError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error
    return None


def _has_no_locks(refusal: OSError | None) -> bool:
    """By default HDF5 goes on without a lock only if the answer is ENOSYS."""
    if refusal is None or isinstance(refusal, BlockingIOError):
        return False
    return refusal.errno != errno.ENOSYS or os.environ.get("HDF5_USE_FILE_LOCKING") in ("TRUE", "1")


def _without_locks(path: Path) -> OSError:
    return OSError(
        f"The file system of {write_errors.visible(path)} refuses locks, which HDF5 asks for. "
        "Set HDF5_USE_FILE_LOCKING=FALSE in the environment, and start again."
    )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Say where writing a draft of the output failed, and why. The draft is of no use after."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        if _has_no_locks(_lock_refusal(path)):
            raise _without_locks(path) from None
        raise write_errors.cannot_write("the output", path.parent, _cause(path, error)) from None


def _cause(path: Path, error: Exception) -> Exception:
    """Ask the system by writing: NetCDF calls a full disk "HDF error" or "Permission denied"."""
    try:
        with path.open("ab") as file:
            file.write(os.urandom(_TRIAL_BYTES))  # zeros take no room where a disk compresses
            file.flush()
            os.fsync(file.fileno())
    except OSError as refusal:
        return refusal
    if getattr(error, "errno", None):
        return error
    return OSError(str(error).partition("(")[0].strip())  # HDF5's details fill several lines


@contextlib.contextmanager
def defining(what: str) -> Iterator[None]:
    """Name what NetCDF refuses to define. Only an error of HDF5 can come from the disk."""
    try:
        yield
    except RuntimeError as error:
        if "HDF error" in str(error):
            raise
        cause = str(error).lower()[:30]  # the rest quotes the call, which always has a name
        advice = "Rename it, or write" if "name" in cause else "Write"
        raise ValueError(f"NetCDF cannot hold {what} ({error}). {advice} to a .zarr.") from None
