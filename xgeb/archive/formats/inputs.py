"""From what the user typed to described files."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from xgeb.archive.formats import netcdf, netcdf3_header, zarr_store
from xgeb.archive.formats.model import File

PathLike = str | os.PathLike[str]

_HDF5 = b"\x89HDF\r\n\x1a\n"


def expand(inputs: PathLike | Iterable[PathLike]) -> list[str]:
    """Return the inputs' names, with patterns expanded where the shell has not."""
    names: list[str] = []
    for item in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        given = os.fspath(item)
        name = str(Path(given).expanduser())
        matches = (
            [name] if given and Path(name).exists() else sorted(glob.glob(name, recursive=True))
        )
        if not (given and matches):
            what = "matches no file" if glob.has_magic(name) else "does not exist"
            raise FileNotFoundError(f"{given} {what}. Inputs are local files or Zarr directories.")
        names += matches
    if not names:
        raise ValueError("There are no inputs. Name at least one NetCDF file or Zarr store.")
    return names


def open_file(name: str) -> File:
    path = Path(name).resolve()
    if path.is_dir():
        version = zarr_store.format_of(path)
        if version is None:
            raise ValueError(f"{name} is a directory, but no Zarr store. Try '{name}/*.nc'.")
        return File(name, path, zarr_store.describe(path), zarr_store.read, version)
    if not path.is_file():
        raise ValueError(f"{name} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        _check_netcdf(name, file, path.stat().st_size)
    return File(name, path, netcdf.describe(path), netcdf.read)


def _check_netcdf(name: str, file: BinaryIO, size: int) -> None:
    start = file.read(4096)
    if start[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        file.seek(0)
        try:
            promised = netcdf3_header.promised_length(file)
        except (EOFError, LookupError, OverflowError, OSError):
            raise OSError(
                f"{name} is truncated or damaged in its header. Fetch it again."
            ) from None
        if size < promised:
            raise OSError(f"{name} is truncated: {size} of {promised} bytes. Fetch it again.")
    elif not any(start[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048)):
        first_line = start.partition(b"\n")[0]
        table = b"\0" not in start and any(mark in first_line for mark in (b",", b";", b"\t"))
        if table or name.lower().endswith((".csv", ".tsv")):
            raise ValueError(
                f"{name} looks like CSV, not NetCDF or Zarr. Convert it with the short pandas "
                "recipe under 'CSV files' in docs/archives.md."
            )
        raise ValueError(f"{name} is {'not NetCDF or Zarr' if size else 'empty'}. Check the file.")
