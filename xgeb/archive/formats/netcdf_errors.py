"""The true causes of the NetCDF library's errors, which it seldom names."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def unreadable(path: Path, error: Exception) -> OSError:
    """Return the error to raise for a file that the library could not read."""
    cause = getattr(error, "strerror", None) or str(error)
    number = getattr(error, "errno", None) or 0
    if number > 0 and "argument" not in cause:  # the system's own; NetCDF's are negative
        return OSError(f"Cannot read {path}: {cause}.")
    if _is_locked(path):
        return OSError(
            f"{path} is locked by a program that has it open for writing. Close it there first."
        )
    if "undefined filter" in cause.lower():
        return OSError(
            f"{path} is compressed with a filter that is not installed ({cause}). "
            "Set HDF5_PLUGIN_PATH to the folder of its plugin."
        )
    return OSError(f"{path} is truncated or damaged ({cause}). Fetch it again.")


def _is_locked(path: Path) -> bool:
    """Ask for the lock that HDF5 asks for."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextlib.contextmanager
def writing(path: Path, *others: type[Exception]) -> Iterator[None]:
    """Say where writing failed, and why, in place of HDF5's message of several lines."""
    faults: tuple[type[Exception], ...] = (RuntimeError, *others)
    try:
        yield
    except faults as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else str(error).partition("(")[0].strip()
        raise OSError(
            f"Cannot write the output in {path.parent} ({cause}). Is the disk full?"
        ) from None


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
