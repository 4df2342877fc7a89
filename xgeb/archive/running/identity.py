"""What makes a job the same job: its inputs, its options and the program."""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import dask.base
import xarray as xr

from xgeb.compiled.jit import PACKAGE

Stamps = list[tuple[str, str]]  # each input's name, and its stamp


def _digest(items: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(repr(item).encode())
    return digest.hexdigest()


# Taken at import, since the files may be upgraded under a process that is running.
_SOURCE = _digest(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")) if path.is_file())


def _stamp(name: str) -> str:
    """Return what any write to a file or store changes, and is the same from another node."""
    top = Path(name).resolve()
    try:
        found = ((path, path.stat()) for path in _files(top))
        return _digest((str(p), s.st_size, s.st_mtime_ns, s.st_ctime_ns) for p, s in found)
    except OSError:
        return "unreadable"


def _files(top: Path) -> Iterator[Path]:
    if not top.is_dir():
        yield top
    for folder, inner, names in os.walk(top, followlinks=True):
        inner.sort()
        yield from filter(Path.exists, (Path(folder, name) for name in sorted(names)))


@contextlib.contextmanager
def unchanged(names: list[str]) -> Iterator[Stamps]:
    """Yield the inputs' stamps, and refuse if they differ after: that explains any other error."""
    stamps = [(name, _stamp(name)) for name in names]
    try:
        yield stamps
    except Exception:
        _check(stamps)
        raise
    _check(stamps)


def _check(stamps: Stamps) -> None:
    for name, earlier in stamps:
        if _stamp(name) != earlier:
            raise OSError(
                f"{name} changed while the job ran, so nothing was written. "
                "Run the job again once the inputs are complete."
            ) from None


def of_job(stamps: Stamps, options: dict[str, Any]) -> dict[str, str]:
    """Return a digest of each thing that finished work depends on, by its name in a sentence."""
    return {
        "xgeb has": _SOURCE,
        "the inputs have": _digest(stamp for _, stamp in stamps),
        "the options have": _digest(map(_described, options.items())),
    }


def _described(option: tuple[str, Any]) -> object:
    """An array counts by its values, since the names that Dask gives may differ from run to run."""
    name, value = option
    if not isinstance(value, xr.DataArray):
        return option
    data = (value if value.chunks else value.chunk("auto")).data
    blocks = (dask.base.tokenize(block.compute()) for block in data.blocks.ravel())
    return name, value.dims, value.attrs.get("units"), _digest(blocks)
