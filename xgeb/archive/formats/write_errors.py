"""Errors of writing, which say what was written, in which of the user's folders, and what to do."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

Purpose = Literal["the output", "the picture", "scratch files", "finished work"]

_OTHER_PLACES = {
    "the output": "another folder for the output",
    "the picture": "another folder for the picture",
    "scratch files": "another folder with scratch=",
    "finished work": "a folder on another disk",  # it lies both beside the output and in scratch
}
_REMEDIES = {
    errno.ENOSPC: "Make room there",
    errno.EDQUOT: "Make room within your quota there",
    errno.EFBIG: "Raise the limit on a file's size",
    errno.ENOENT: "Keep clean-up jobs away from it",
}


@contextlib.contextmanager
def writing(purpose: Purpose, path: Path) -> Iterator[None]:
    """Explain a failure to write at this path, which is a folder or a hidden file in one."""
    try:
        yield
    except OSError as error:
        raise cannot_write(purpose, path, error) from None


def cannot_write(purpose: Purpose, path: Path, error: Exception) -> OSError:
    number = getattr(error, "errno", None) or 0
    cause = os.strerror(number) if number > 0 else str(error)
    if isinstance(error, FileNotFoundError):  # which Zarr raises without a number
        number = errno.ENOENT
        cause = "the job's files there have gone, or this machine cannot see them"
    other = _OTHER_PLACES[purpose]
    if number == errno.ENOENT:
        other += "; on a cluster, one that the workers share"
    advice = f"{_REMEDIES[number]}, or choose" if number in _REMEDIES else "Choose"
    return OSError(f"Cannot write {purpose} in {visible(path)} ({cause}). {advice} {other}.")


def visible(path: Path) -> Path:
    """Return the user's own folder: the job's hidden ones will have gone when this is read."""
    for k, name in enumerate(path.parts):
        if name.startswith(".xgeb-"):
            return Path(*path.parts[:k])
    return path
