"""The stored chunks of NetCDF 4 files, which h5py moves without compressing or inflating them.

h5py and netCDF4 may each have an HDF5 of their own, so a file is never open to write in both. Or
they may share one, which only one thread may be in. h5py calls it even to free an object, so each
of its objects is made, used and let go within `locked`, and no function hands one out.
"""

import contextlib
import math
import posixpath
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from xgeb.archive.formats import deflate, netcdf_errors
from xgeb.archive.formats.data_model import Key, chunk_counts, chunk_parts, chunks_over
from xgeb.archive.formats.filters import FilterPipeline
from xgeb.archive.formats.hdf5_lock import locked
from xgeb.arrays import Array, Region, extent, overlap

SMALLEST_CHUNK = 1 << 13  # bytes; the library's own loop is faster over smaller ones
FEW_VALUES = 4096  # such as a file's times, which h5py reads before netCDF4 has opened it
MOST_CHUNKS = 4096  # that the library is asked for at once: it keeps kilobytes for each
SPARSE = 4  # declared chunks to each stored one, from which it pays to list the stored ones

_FAULTS = (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError)


class Layout(NamedTuple):
    """All that decides how a variable's chunks are found and decoded."""

    dtype: str
    chunks: tuple[int, ...]
    filters: tuple[tuple[int, tuple[int, ...]], ...]
    unlimited: tuple[int, ...]  # the axes, by which HDF5 chooses an index of the chunks
    version: int  # of the file's superblock, which is higher in the newer formats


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


class _OpenVariable:
    """A variable, open for reading. Every method must be called under the lock."""

    def __init__(self) -> None:
        self._file: Any = None
        self._dataset: Any = None

    def open(self, path: Path, key: Key) -> None:
        self._file = h5py.File(path, "r")
        self._dataset = _dataset(self._file, key)

    def close(self) -> None:
        try:
            if self._file is not None:
                self._file.close()
        finally:
            self._dataset = None
            self._file = None

    def shape(self) -> tuple[int, ...]:
        return tuple(self._dataset.shape)

    def known_pipeline(self) -> FilterPipeline | None:
        """Return the pipeline if it holds plain numbers, in chunks that surely decode here."""
        dataset = self._dataset
        if dataset.chunks is None or dataset.dtype.kind not in "fiu":
            return None
        is_plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        pipeline = _pipeline(dataset)
        return pipeline if is_plain and pipeline.is_decodable else None

    def layout(self, pipeline: FilterPipeline) -> Layout:
        unlimited = tuple(k for k, size in enumerate(self._dataset.maxshape) if size is None)
        version = self._file.id.get_create_plist().get_version()[0]
        return Layout(pipeline.dtype.str, pipeline.chunks, pipeline.filters, unlimited, version)

    def values(self, region: Region) -> Array:
        return self._dataset[region]

    def chunk(self, corner: tuple[int, ...]) -> tuple[int, bytes]:
        """Return a bit for each filter that the chunk skipped, and its stored bytes."""
        return self._dataset.id.read_direct_chunk(corner)

    def written_if_few(self, region: Region, layout: Layout) -> list[Region] | None:
        """Return the stored chunks in a region, if the header declares many more than there are."""
        declared = math.prod(chunk_counts(region, layout.chunks))
        held = self._dataset.id.get_num_chunks()
        if not held:  # asked for a chunk then, h5py would allocate any size
            return []
        if declared <= MOST_CHUNKS or declared < SPARSE * held:
            return None
        # HDF5's newer formats index the chunks of a variable with one unlimited axis by an
        # extensible array. Unless that axis is the first, HDF5 lists them in the wrong places.
        if len(layout.unlimited) == 1 and layout.unlimited != (0,):
            return None
        corners: list[tuple[int, ...]] = []
        self._dataset.id.chunk_iter(lambda found: corners.append(found.chunk_offset))
        written = []
        for corner in corners:
            chunk = tuple(slice(k, k + n) for k, n in zip(corner, layout.chunks, strict=True))
            in_region, _ = overlap(region, chunk)
            if min(extent(in_region)) > 0:
                written.append(chunk)
        return written


@contextlib.contextmanager
def _opened(path: Path, key: Key) -> Iterator[_OpenVariable]:
    variable = _OpenVariable()
    try:
        with locked():
            variable.open(path, key)
        yield variable
    finally:
        with locked():
            variable.close()


def stored_shape(path: Path, key: Key) -> tuple[int, ...] | None:
    """Return a variable's own shape, which may be shorter than its unlimited dimensions."""
    with contextlib.suppress(*_FAULTS), _opened(path, key) as variable, locked():
        return variable.shape()
    return None


def foreign_floats(path: Path) -> list[str]:
    """Return the variables that hold floats of a size that NetCDF lacks, such as float16."""
    with contextlib.suppress(*_FAULTS), locked():
        return _foreign_floats(path)
    return []


def _foreign_floats(path: Path) -> list[str]:
    found = []

    def note(name: str, item: Any) -> None:
        is_float = isinstance(item, h5py.Dataset) and item.dtype.kind == "f"
        if is_float and item.dtype.itemsize not in (4, 8):
            found.append(name)

    with h5py.File(path, "r") as file:
        file.visititems(note)  # even if it is marked as NetCDF: h5netcdf writes float16 too
    return found


def read(path: Path, key: Key, region: Region) -> tuple[Array, Layout] | None:
    """Return a region's values and their layout, or None where the NetCDF library must read them.

    That is so for other filters, types and layouts, for chunks that were never written, and for
    any fault, whose cause that library's error tells.
    """
    with contextlib.suppress(*_FAULTS, deflate.fast_zlib.error), _opened(path, key) as variable:
        return _read(variable, region)
    return None


def _read(variable: _OpenVariable, region: Region) -> tuple[Array, Layout] | None:
    with locked():
        pipeline = variable.known_pipeline()
        is_stored = all(p.stop <= n for p, n in zip(region, variable.shape(), strict=True))
        if pipeline is None or not is_stored:
            return None
        layout = variable.layout(pipeline)
        native = pipeline.dtype.newbyteorder("=")
        small_chunks = pipeline.chunk_bytes < SMALLEST_CHUNK
        if small_chunks and math.prod(extent(region)) <= FEW_VALUES:
            return variable.values(region).astype(native), layout
        written = variable.written_if_few(region, layout)
    if written is None and (small_chunks or not pipeline.filters):
        return None
    out = np.empty(extent(region), native)
    if written is None:
        parts = chunk_parts(region, pipeline.chunks)
    else:
        out[...] = pipeline.fill
        parts = ((_corner(chunk), *overlap(region, chunk)) for chunk in written)
    for corner, in_region, in_chunk in parts:
        with locked():
            skipped, data = variable.chunk(corner)
        out[in_region] = pipeline.decode(skipped, data)[in_chunk]
    return out, layout


def encoded(pipeline: FilterPipeline, region: Region, values: Array) -> Iterator[Any]:
    """Yield the stored bytes of each chunk of a region that is made of whole chunks."""
    for chunk in chunks_over(region, pipeline.chunks):
        in_region, _ = overlap(region, chunk)
        yield pipeline.encode(values[in_region])


class Writer:
    """Fills these variables, in a file that netCDF4 has defined and closed."""

    def __init__(self, path: Path, keys: list[Key]) -> None:
        self._path = path
        self._datasets: dict[Key, Any] = {}
        self.pipelines: dict[Key, FilterPipeline] = {}
        with self._writing():
            self._file = h5py.File(path, "r+")
        try:
            with self._writing():
                for key in keys:
                    self._datasets[key] = _dataset(self._file, key)
                    self.pipelines[key] = _pipeline(self._datasets[key])
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with netcdf_errors.writing(self._path), locked():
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
            try:
                self._file.close()
            finally:
                self._datasets.clear()
                self._file = None
