"""The stored chunks of NetCDF 4 files, which h5py moves without compressing or inflating them.

h5py and netCDF4 may each have an HDF5 of their own, so a file is never open to write in both.
"""

import contextlib
import math
import posixpath
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xgeb.archive.formats import deflate, filters, netcdf_errors
from xgeb.archive.formats.data_model import Key, chunk_counts, chunk_parts, chunks_over
from xgeb.archive.formats.filters import FilterPipeline
from xgeb.arrays import Array, Region, extent, overlap

# The C libraries are not thread-safe, and xarray may be calling them too. Not re-entrant.
LOCK: Any = NETCDF4_PYTHON_LOCK
SMALLEST_CHUNK = 1 << 13  # bytes; the library's own loop is faster over smaller ones
FEW_VALUES = 4096  # such as a file's times, which h5py reads before netCDF4 has opened it
MOST_CHUNKS = 4096  # that the library is asked for at once: it keeps kilobytes for each
SPARSE = 4  # declared chunks to each stored one, from which it pays to list the stored ones


def _dataset(file: Any, key: Key) -> Any:
    path, name = (unicodedata.normalize("NFC", part) for part in key)
    renamed = posixpath.join(path, f"_nc4_non_coord_{name}")  # if a dimension has its name
    return file[renamed if renamed in file else posixpath.join(path, name)]


def _pipeline(dataset: Any) -> FilterPipeline:
    properties = dataset.id.get_create_plist()
    found = map(properties.get_filter, range(properties.get_nfilters()))
    steps = tuple((number, parameters) for number, _, parameters, _ in found)
    return FilterPipeline(dataset.dtype, dataset.chunks, steps, dataset.fillvalue)


def _corner(chunk: Region) -> tuple[int, ...]:
    return tuple(part.start for part in chunk)


def read(path: Path, key: Key, region: Region) -> Array | None:
    """Return a region's values, or None where the NetCDF library must read them.

    That is so for other filters, types and layouts, for chunks that were never written, and for
    any fault, whose cause that library's error tells.
    """
    faults = (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError)
    with contextlib.suppress(*faults, deflate.fast_zlib.error):
        with LOCK:
            file = h5py.File(path, "r")
        try:
            return _read(file, key, region)
        finally:
            with LOCK:
                file.close()
    return None


def _read(file: Any, key: Key, region: Region) -> Array | None:
    with LOCK:
        dataset = _dataset(file, key)
        if not _is_readable(dataset, region):
            return None
        pipeline = _pipeline(dataset)
        stored = dataset.id
        used_filters = {number for number, _ in pipeline.filters}
        if not used_filters <= filters.DECODED:
            return None
        native = pipeline.dtype.newbyteorder("=")
        small_chunks = pipeline.chunk_bytes < SMALLEST_CHUNK
        if small_chunks and math.prod(extent(region)) <= FEW_VALUES:
            return dataset[region].astype(native)
        written = _written_if_few(stored, region, pipeline.chunks)
    if written is None and (small_chunks or not used_filters):
        return None
    out = np.empty(extent(region), native)
    if written is None:
        parts = chunk_parts(region, pipeline.chunks)
    else:
        out[...] = pipeline.fill
        parts = ((_corner(chunk), *overlap(region, chunk)) for chunk in written)
    for corner, in_region, in_chunk in parts:
        with LOCK:
            skipped, data = stored.read_direct_chunk(corner)
        out[in_region] = pipeline.decode(skipped, data)[in_chunk]
    return out


def _written_if_few(stored: Any, region: Region, chunks: tuple[int, ...]) -> list[Region] | None:
    """Return the stored chunks in a region, if a header declares many more than the file holds."""
    declared = math.prod(chunk_counts(region, chunks))
    held = stored.get_num_chunks()
    if not held:  # asked for a chunk then, h5py would allocate any size
        return []
    if declared <= MOST_CHUNKS or declared < SPARSE * held:
        return None
    corners: list[tuple[int, ...]] = []
    stored.chunk_iter(lambda found: corners.append(found.chunk_offset))
    written = []
    for corner in corners:
        chunk = tuple(slice(k, k + size) for k, size in zip(corner, chunks, strict=True))
        in_region, _ = overlap(region, chunk)
        if min(extent(in_region)) > 0:
            written.append(chunk)
    return written


def _is_readable(dataset: Any, region: Region) -> bool:
    """Return whether a dataset holds plain numbers in chunks, throughout the region.

    Along an unlimited dimension, a variable may be stored shorter than it is declared.
    """
    if dataset.chunks is None or dataset.dtype.kind not in "fiu":
        return False
    is_plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    return is_plain and all(p.stop <= n for p, n in zip(region, dataset.shape, strict=True))


def encoded(pipeline: FilterPipeline, region: Region, values: Array) -> Iterator[Any]:
    """Yield the stored bytes of each chunk of a region that is made of whole chunks."""
    for chunk in chunks_over(region, pipeline.chunks):
        in_region, _ = overlap(region, chunk)
        yield pipeline.encode(values[in_region])


class Writer:
    """Fills these variables, in a file that netCDF4 has defined and closed."""

    def __init__(self, path: Path, keys: list[Key]) -> None:
        self._path = path
        with self._writing():
            self._file = h5py.File(path, "r+")
            self._datasets = {key: _dataset(self._file, key) for key in keys}
            self.pipelines = {key: _pipeline(found) for key, found in self._datasets.items()}

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with netcdf_errors.writing(self._path, OSError), LOCK:
            yield

    def write(self, key: Key, region: Region, values: Array) -> list[Path]:
        self.write_encoded(key, region, encoded(self.pipelines[key], region, values))
        return []

    def write_encoded(self, key: Key, region: Region, stored: Iterator[Any]) -> None:
        chunks = chunks_over(region, self.pipelines[key].chunks)
        for chunk, data in zip(chunks, stored, strict=True):
            with self._writing():
                self._datasets[key].id.write_direct_chunk(_corner(chunk), data)

    def close(self) -> None:
        with self._writing():
            self._file.close()
