"""From what the user typed to described files."""

import functools
import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from xgeb.archive.formats import netcdf, netcdf3_header
from xgeb.archive.formats.data_model import File, zarr_version

PathLike = str | os.PathLike[str]

# The first bytes of each format.
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NETCDF3 = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first",
    (b"GRIB",): "GRIB. Convert it to NetCDF first",
    (b"\x0e\x03\x13\x01",): "HDF4. Convert it to NetCDF first",
    (b"<!doctype", b"<!DOCTYPE", b"<html", b"<?xml"): "a web page, not the data. Fetch it again",
    (b"version https://git-lfs",): "a pointer of Git LFS, not the data. Run git lfs pull",
}
_INSPECTED_BYTES = 4096  # enough for the first line of most tables


def expand(inputs: PathLike | Iterable[PathLike]) -> list[str]:
    """Return the inputs' names, with patterns expanded where the shell has not."""
    names: list[str] = []
    for item in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        given = os.fspath(item)
        name = str(Path(given).expanduser())
        if not given:  # Path would take it for the current directory
            matches = []
        elif Path(name).exists():
            matches = [name]
        else:
            matches = sorted(glob.glob(name, recursive=True))
        if not matches:
            what = "matches no file" if glob.has_magic(name) else "does not exist"
            raise FileNotFoundError(f"{given} {what}. Inputs are local files or Zarr directories.")
        names += matches
    if not names:
        raise ValueError("There are no inputs. Name at least one NetCDF file or Zarr store.")
    return names


def open_file(name: str) -> File:
    """Describe a NetCDF file or a Zarr store, whatever its suffix. Nothing stays open."""
    path = Path(name).resolve()
    if path.is_dir():
        return _open_store(name, path)
    if not path.is_file():
        raise ValueError(f"{name} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        if file.read(len(_ZIP)) == _ZIP:
            return _open_zipped(name, path)
        file.seek(0)
        _check_netcdf(name, file, path.stat().st_size)
    return File(name, path, netcdf.describe(path), netcdf.read)


def _open_store(name: str, path: Path) -> File:
    from xgeb.archive.formats import zarr_store  # Zarr is slow to import

    version = zarr_version(path)
    if version is None:
        raise ValueError(f"{name} is a directory, but no Zarr store. Try '{name}/*.nc'.")
    return File(name, path, zarr_store.describe(path), zarr_store.read, version)


def _open_zipped(name: str, path: Path) -> File:
    from xgeb.archive.formats import zarr_store

    found = zarr_store.find_zipped(path)
    if found is None:
        raise ValueError(f"{name} is a zip file, but not of one Zarr store. Unpack it first.")
    top, version = found
    read = functools.partial(zarr_store.read, top=top)
    return File(name, path, zarr_store.describe(path, top), read, version)


def _check_netcdf(name: str, file: BinaryIO, size: int) -> None:
    start = file.read(_INSPECTED_BYTES)
    if start.startswith(_NETCDF3):
        file.seek(0)
        try:
            promised = netcdf3_header.promised_length(file)
        except (EOFError, LookupError, OverflowError, OSError):
            raise OSError(
                f"{name} is truncated or damaged in its header. Fetch it again."
            ) from None
        if size < promised:
            raise OSError(f"{name} is truncated: {size} of {promised} bytes. Fetch it again.")
    elif not _is_hdf5(file, size):
        raise ValueError(f"{name} {_other_format(name, start)}.")


def _is_hdf5(file: BinaryIO, size: int) -> bool:
    """The signature follows a user block, of 0 bytes or 512 times a power of two."""
    offset = 0
    while offset < size:
        file.seek(offset)
        if file.read(len(_HDF5)) == _HDF5:
            return True
        offset = max(2 * offset, 512)
    return False


def _other_format(name: str, start: bytes) -> str:
    for signatures, kind in _OTHER_FORMATS.items():
        if start.lstrip().startswith(signatures):
            return f"is {kind}"
    first_line = start.partition(b"\n")[0]
    table = b"\0" not in start and any(mark in first_line for mark in (b",", b";", b"\t"))
    if table or name.lower().endswith((".csv", ".tsv")):
        return (
            "looks like CSV, not NetCDF or Zarr. If its first column is the time, convert it with "
            f"`table = pandas.read_csv({name!r}, index_col=0, parse_dates=True)` and then "
            "`table.rename_axis('time').to_xarray().to_netcdf('table.nc')`"
        )
    if not start:
        return "is empty. Check the file"
    return "is not NetCDF or Zarr. Check the file"
