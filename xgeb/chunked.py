"""Dask: plan the chunks so that each series is whole, and map the pipeline over them."""

import functools
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import dask
import dask.array as dsa
import numpy as np
from dask.utils import parse_bytes

from xgeb import memory, workers
from xgeb.arrays import Array, fit_shape, float_type
from xgeb.grids import lazy
from xgeb.grids.tiling import WindowGrid
from xgeb.series import footprint
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob

SMALLEST_SHARE = 1 << 19  # samples; a smaller block is not worth a task of its own
MERGED = 32 << 20  # bytes, up to which thin chunks are joined before they are cut
COPIES = 16  # of a block on a worker: its own, and those on their way to and from a rechunk
ASSUMED = workers.Worker(1 << 30, 1)  # where none has started, and the cluster does not say


def map_series(data: dsa.Array, sigma: Any, job: AxisJob, axis: int) -> dsa.Array:
    """Return the job's fields, lazily."""
    dtype = float_type(data.dtype)
    if data.numblocks[axis] > 1:
        _warn_if_rechunk_cannot_fit(data, axis)
    what = f"A series of {job.longest:,} samples"
    varies = sigma is not None
    working = footprint.working_bytes(job, dtype, varies, max(data.size // max(job.length, 1), 1))
    least = footprint.working_bytes(job, dtype, varies, plain=True) + 2 * job.width * dtype.itemsize
    limit = _block_bytes(what, least, working)
    data = _rechunk(data, _whole_series(data, job, axis, limit), axis, limit)
    arrays = [data]
    if sigma is not None:
        chunks = tuple(c if n > 1 else (n,) for c, n in zip(data.chunks, sigma.shape, strict=True))
        arrays.append(_rechunk(dsa.asarray(sigma), chunks, axis, limit))
    # Without `meta` Dask would call the kernels; with `name` two results would share their keys.
    result: dsa.Array = dsa.map_blocks(
        functools.partial(_denoise, job=job, axis=axis),
        *arrays,
        chunks=(*data.chunks[:axis], (job.width,), *data.chunks[axis + 1 :]),
        meta=np.empty((0,) * data.ndim, dtype),
    )
    return result


def compute_series(data: Array, sigma: Array | None, job: AxisJob, axis: int) -> Array:
    """Return the job's fields for an array in memory, using every core."""
    others = data.shape[:axis] + data.shape[axis + 1 :]
    threads = dask.config.get("num_workers", None) or workers.cores()
    share = min(max(data.size // (4 * threads), SMALLEST_SHARE), 16 * SMALLEST_SHARE)
    sizes = fit_shape(others, share // max(job.length, 1))
    if data.size == 0 or tuple(sizes) == others:
        return _denoise(data, sigma, job=job, axis=axis)
    out = np.empty((*others[:axis], job.width, *others[axis:]), float_type(data.dtype))

    def fill(where: tuple[slice, ...]) -> None:
        known = None
        if sigma is not None:
            known = sigma[
                tuple(s if n > 1 else slice(None) for s, n in zip(where, sigma.shape, strict=True))
            ]
        out[where] = _denoise(data[where], known, job=job, axis=axis)

    chunks = dsa.core.normalize_chunks((*sizes[:axis], -1, *sizes[axis:]), data.shape)
    blocks = [(*s[:axis], slice(None), *s[axis + 1 :]) for s in dsa.core.slices_from_chunks(chunks)]
    if job.longest > SMALLEST_SHARE:  # long series have large buffers: run only as many as fit
        each = footprint.working_bytes(job, out.dtype, sigma is not None, math.prod(sizes))
        threads = max(min(threads, (memory.available() - out.nbytes) // each), 1)
    tasks = [dask.delayed(functools.partial(fill, where), pure=False)() for where in blocks]
    with workers.own_threads(threads) as pool:
        dask.compute(*tasks, scheduler="threads", pool=pool)
    return out


def map_grid(data: dsa.Array, sigma: Any, mosaic: WindowGrid) -> dsa.Array:
    """Return the fields of series that help each other, lazily."""
    chunks = lazy.natural_chunks(mosaic)
    if data.numblocks[mosaic.axis] > 1:
        _warn_if_rechunk_cannot_fit(data, mosaic.axis)
    needed = mosaic.working_bytes(data.dtype)
    limit = _block_bytes(f"A window of {mosaic.cells:,} series", needed, 0)
    if sigma is not None:
        own = tuple(c if n > 1 else (n,) for c, n in zip(chunks, sigma.shape, strict=True))
        sigma = _rechunk(dsa.asarray(sigma), own, mosaic.axis, limit)
    return lazy.map_windows(_rechunk(data, chunks, mosaic.axis, limit), sigma, mosaic)


def compute_grid(data: Array, sigma: Array | None, mosaic: WindowGrid) -> Array:
    """Return the same for an array in memory, on as many cores as there is room for."""
    if len(mosaic) == 1:
        return mosaic.denoise(data, sigma)
    # A name of their own spares Dask from hashing the values.
    chunks = dsa.from_array(data, lazy.natural_chunks(mosaic), name=False)
    known = None if sigma is None else dsa.from_array(sigma, -1, name=False)
    result = lazy.map_windows(chunks, known, mosaic)
    out = np.empty(result.shape, result.dtype)
    room = (memory.available() - out.nbytes) // mosaic.working_bytes(out.dtype)
    threads = max(min(dask.config.get("num_workers", None) or workers.cores(), room), 1)
    with workers.own_threads(threads) as pool:
        dsa.store(result, out, lock=False, scheduler="threads", pool=pool)
    return out


def _denoise(block: Array, sigma: Array | None = None, *, job: AxisJob, axis: int) -> Array:
    varies = sigma is not None and sigma.shape[axis] > 1
    footprint.check_fits(job, float_type(block.dtype), varies)
    return denoise_block(block, sigma, job=job, axis=axis)


def _block_bytes(what: str, least: int, working: int) -> int:
    """Return the size of a block: Dask's chunk size, or less if a cluster's workers are small.

    A task needs `least` bytes for the smallest block, and `working` beside a large one.
    """
    limit: int = parse_bytes(dask.config.get("array.chunk-size"))
    if (client := workers.active_client()) is None:
        return limit
    worker = workers.smallest(client)
    if worker is not None and least > worker.room:
        raise worker.too_small(what, least)
    room = (worker or ASSUMED).room
    return min(limit, max(room - working, room // 4) // COPIES)


def _rechunk(data: dsa.Array, chunks: tuple[Any, ...], axis: int, limit: int) -> dsa.Array:
    """Join thin chunks along the series first: cutting each would take a task for every piece."""
    together = min(limit, MERGED) // max(math.prod(data.chunksize) * data.dtype.itemsize, 1)
    sizes = data.chunks[axis]
    if together > 1 and len(sizes) > 1:
        merged = tuple(sum(sizes[k : k + together]) for k in range(0, len(sizes), together))
        data = data.rechunk({axis: merged}, method="tasks")
    # Dask would take tasks for a few large chunks, and workers would hold them all at once.
    spills = data.nbytes > COPIES * limit and data.numblocks[axis] > 1 and workers.active_client()
    # Without the limit, P2P would first join chunks up to Dask's own chunk size.
    return data.rechunk(chunks, block_size_limit=limit, method="p2p" if spills else None)


def _whole_series(data: dsa.Array, job: AxisJob, axis: int, limit: int) -> tuple[Any, ...]:
    """Return chunks that have `axis` whole, of up to `limit` bytes, and enough for every core."""
    most = limit // (max(job.width, 1) * max(data.dtype.itemsize, float_type(data.dtype).itemsize))
    present = [int(size) for k, size in enumerate(data.chunksize) if k != axis]
    if data.npartitions // data.numblocks[axis] < (cores := workers.cores()):
        most = min(most, max(data.size // (2 * cores), SMALLEST_SHARE) // max(job.length, 1))
    if data.size == 0 or math.prod(present) <= most:
        return (*data.chunks[:axis], -1, *data.chunks[axis + 1 :])
    sizes = fit_shape(present, most)
    return (*sizes[:axis], -1, *sizes[axis:])


def _warn_if_rechunk_cannot_fit(data: dsa.Array, axis: int) -> None:
    # No series is whole until every chunk that it crosses has been read, and is held.
    held = data.dtype.itemsize * math.prod(data.chunksize) // max(data.chunksize[axis], 1)
    held *= data.shape[axis]
    if workers.active_client() is None and 2 * held > (free := memory.available()):
        warn(
            f"Each series crosses {data.numblocks[axis]} chunks. Making them whole holds "
            f"{memory.format_bytes(held)} or more at once, and {memory.format_bytes(free)} is "
            "available. Use `xgeb denoise` or xgeb.denoise_files, which stage through disk; or "
            "start a distributed.Client before this call, for its P2P rechunk; or open the data "
            "with smaller chunks along the other dimensions."
        )


def warn(message: str) -> None:
    """Warn at the user's line, however deep in this package the call is."""
    package = Path(__file__).parent
    frame = sys._getframe()
    level = 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
