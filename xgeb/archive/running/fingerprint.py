"""What makes a job the same job: the program, the inputs and the options."""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from dask.tokenize import tokenize

PACKAGE = Path(__file__).parents[2]
InputDigests = list[tuple[str, str]]  # each input's name, and a digest of its sizes and times


def _digest(items: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(repr(item).encode())
    return digest.hexdigest()


# Taken at import, since the files may be upgraded under a process that is running.
_SOURCE = _digest(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")) if path.is_file())


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A digest of each thing that finished work depends on."""

    program: str
    inputs: str
    options: str

    @classmethod
    def of(cls, inputs: InputDigests, options: dict[str, Any]) -> "Fingerprint":
        return cls(
            program=_SOURCE,
            inputs=_digest(digest for _, digest in inputs),
            options=_digest((name, _comparable(value)) for name, value in options.items()),
        )

    def difference(self, saved: object) -> str | None:
        """Say what has changed since a fingerprint was saved, which any release may have done."""
        if not isinstance(saved, dict) or saved.get("program") != self.program:
            return "xgeb has changed"
        if saved.get("inputs") != self.inputs:
            return "the inputs have changed"
        if saved.get("options") != self.options:
            return "the options have changed"
        return None


def _comparable(value: object) -> object:
    """An array counts by its values, since the names that Dask gives may differ from run to run."""
    if not isinstance(value, xr.DataArray):
        return value
    data = value.data if value.chunks else value.chunk("auto").data
    blocks = (tokenize(block.compute()) for block in data.blocks.ravel())
    return value.dims, value.attrs.get("units"), _digest(blocks)


@contextlib.contextmanager
def unchanged(names: list[str]) -> Iterator[InputDigests]:
    """Yield the inputs' digests, and refuse if they differ after: that explains any other error."""
    inputs = [(name, _input_digest(name)) for name in names]
    try:
        yield inputs
    except Exception:
        _check_unchanged(inputs)
        raise
    _check_unchanged(inputs)


def _check_unchanged(inputs: InputDigests) -> None:
    for name, earlier in inputs:
        if _input_digest(name) != earlier:
            raise OSError(
                f"{name} changed while the job ran, so nothing was written. "
                "Run the job again once the inputs are complete."
            ) from None


def _input_digest(name: str) -> str:
    """Return what any write to a file or store changes, and is the same from another node."""
    top = Path(name).resolve()
    try:
        return _digest(_size_and_times(path) for path in _files(top))
    except OSError:
        return "unreadable"


def _size_and_times(path: Path) -> tuple[str, int, int, int]:
    status = path.stat()
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _files(top: Path) -> Iterator[Path]:
    """Yield the file, or the files of a store in a fixed order, without broken links."""
    if not top.is_dir():
        yield top
    for folder, subfolders, names in os.walk(top, followlinks=True):
        subfolders.sort()  # os.walk visits them in this order
        for name in sorted(names):
            path = Path(folder, name)
            if path.exists():
                yield path
