"""Run the pipelines on whole arrays, with Dask.

                             a Dask array, lazily    an array in memory, on threads
    each series by itself    map_series              compute_series
    windows, with `across`   map_grid                compute_grid

`map_series` is the main path: it rechunks so that each series is whole, and hands
`series.block.denoise_block` to `map_blocks`. All four return the job's fields end to end along the
series' axis. A known `sigma`, and the mask of `trusted` samples, broadcast against the data.
The lazy two also take the `period` of an angle, which may be a `Delayed` look at its values.

With Dask's `array.query-planning` on, its arrays lack `chunksize`, `nbytes`, `store` and more, so
this module does without them.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import dask
import dask.array as dsa
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from xgeb import memory, rechunking, workers
from xgeb.arrays import Array, Region, cut, extent, fit_shape, float_type, replace_at
from xgeb.grids.tiling import Index, WindowGrid, common, reaching
from xgeb.rechunking import Chunks, Companions
from xgeb.series import footprint, screening
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob

SMALLEST_SHARE = 1 << 19  # samples; a smaller block is not worth a task of its own
LARGEST_SHARE = 16 * SMALLEST_SHARE  # of an array in memory; each thread holds a result this large
TASKS_PER_THREAD = 4  # so that a slow one does not leave the other threads idle


# Each series by itself


def map_series(
    data: dsa.Array, sigma: Any, trusted: Any, job: AxisJob, axis: int, period: Any
) -> dsa.Array:
    """Return the job's fields, lazily."""
    limit = _series_block_bytes(data, sigma is not None, job)
    chunks = _whole_series_chunks(data, job, axis, limit)
    data, companions = rechunking.rechunk_inputs(data, [sigma, trusted], chunks, axis, limit)
    # Without `meta` Dask would call the kernels; with `name` two results would share their keys.
    return map_blocks(
        functools.partial(_denoise_chunk, job=job, axis=axis),
        data,
        *companions,
        period,
        chunks=replace_at(data.chunks, axis, (job.width,)),
        meta=np.empty((0,) * data.ndim, float_type(data.dtype)),
    )


def _denoise_chunk(
    block: Array,
    sigma: Array | None,
    trusted: Array | None,
    period: float | None,
    *,
    job: AxisJob,
    axis: int,
) -> Array:
    return _denoise_if_it_fits(block, sigma, trusted, job=job.with_period(period), axis=axis)


def _denoise_if_it_fits(
    block: Array, sigma: Array | None, trusted: Array | None, *, job: AxisJob, axis: int
) -> Array:
    """Call `denoise_block`, or raise a clear error where it would run out of memory."""
    varies = sigma is not None and sigma.shape[axis] > 1
    footprint.check_fits(job, float_type(block.dtype), varies)
    estimator = functools.partial(denoise_block, job=job, axis=axis)
    return screening.denoise_trusted(estimator, block, sigma, trusted, job, axis)


def compute_series(
    data: Array, sigma: Array | None, trusted: Array | None, job: AxisJob, axis: int
) -> Array:
    """Return the job's fields for an array in memory, using every core.

    The tasks work on views, since `dask.array.from_array` would copy the data.
    """
    if data.size <= SMALLEST_SHARE:
        return _denoise_if_it_fits(data, sigma, trusted, job=job, axis=axis)
    threads = _threads()
    share = min(max(data.size // (TASKS_PER_THREAD * threads), SMALLEST_SHARE), LARGEST_SHARE)
    series_shape = replace_at(data.shape, axis, 1)
    block_shape = tuple(fit_shape(series_shape, share // max(job.length, 1)))
    if block_shape == series_shape:
        return _denoise_if_it_fits(data, sigma, trusted, job=job, axis=axis)
    out = np.empty(replace_at(data.shape, axis, job.width), float_type(data.dtype))

    def fill(region: Region) -> None:
        known = _part(sigma, region)
        out[region] = _denoise_if_it_fits(
            data[region], known, _part(trusted, region), job=job, axis=axis
        )

    tasks = []
    cuts = [cut(0, size, step) for size, step in zip(series_shape, block_shape, strict=True)]
    for region in itertools.product(*cuts):
        task = functools.partial(fill, replace_at(region, axis, slice(None)))
        tasks.append(dask.delayed(task, pure=False)())
    if job.longest > SMALLEST_SHARE:  # only long series have buffers that may not fit
        each = footprint.working_bytes(job, out.dtype, sigma is not None, math.prod(block_shape))
        threads = _threads_that_fit(each, out)
    with workers.own_threads(threads) as pool:
        dask.compute(*tasks, scheduler="threads", pool=pool)
    return out


def _series_block_bytes(data: dsa.Array, has_sigma: bool, job: AxisJob) -> int:
    dtype = float_type(data.dtype)
    series = max(data.size // max(job.length, 1), 1)
    working = footprint.working_bytes(job, dtype, has_sigma, series)
    input_and_result = 2 * job.width * dtype.itemsize
    least = footprint.working_bytes(job, dtype, has_sigma, plain=True) + input_and_result
    return rechunking.block_bytes(f"A series of {job.longest:,} samples", least, working)


def _whole_series_chunks(data: dsa.Array, job: AxisJob, axis: int, limit: int) -> Chunks:
    """Return chunks that have `axis` whole, of up to `limit` bytes, and enough for every core."""
    itemsize = max(data.dtype.itemsize, float_type(data.dtype).itemsize)
    most_series = limit // (max(job.width, 1) * itemsize)
    cores = workers.cores()
    if math.prod(replace_at(data.numblocks, axis, 1)) < cores:
        share = max(data.size // (2 * cores), SMALLEST_SHARE)
        most_series = min(most_series, share // max(job.length, 1))
    present = replace_at(rechunking.largest_chunk(data), axis, 1)
    if data.size == 0 or math.prod(present) <= most_series:
        return replace_at(data.chunks, axis, -1)
    return replace_at(tuple(fit_shape(present, most_series)), axis, -1)


# Windows of series that help each other


def map_grid(
    data: dsa.Array, sigma: Any, trusted: Any, windows: WindowGrid, period: Any
) -> dsa.Array:
    """Return the job's fields, lazily."""
    least = windows.working_bytes(data.dtype)
    limit = rechunking.block_bytes(f"A window of {windows.cells:,} series", least, 0)
    chunks = _window_chunks(windows)
    data, companions = rechunking.rechunk_inputs(
        data, [sigma, trusted], chunks, windows.axis, limit
    )
    return _map_windows(data, companions, windows, period)


def denoise_window(
    windows: WindowGrid, block: Array, sigma: Array | None, trusted: Array | None
) -> Array:
    """Return the job's fields for one window, from its trusted samples."""
    job = windows.job
    return screening.denoise_trusted(windows.denoise, block, sigma, trusted, job, windows.axis)


def compute_grid(
    data: Array, sigma: Array | None, trusted: Array | None, windows: WindowGrid
) -> Array:
    """Return the job's fields for an array in memory, on as many cores as there is room for."""
    if len(windows) == 1:
        return denoise_window(windows, data, sigma, trusted)
    axis = windows.axis
    out = np.empty(replace_at(data.shape, axis, windows.job.width), float_type(data.dtype))

    def denoise(region: Region) -> Array:
        return denoise_window(windows, data[region], _part(sigma, region), _part(trusted, region))

    def fill(region: Region, indexes: list[Index], *parts: Array) -> None:
        out[replace_at(region, axis, slice(None))] = _join(region, indexes, windows, *parts)

    denoised = {}
    for index in windows:
        task = functools.partial(denoise, windows.region(index))
        denoised[index] = dask.delayed(task, pure=False)()
    tasks = []
    for region in itertools.product(*_chunk_slices(_window_chunks(windows))):
        indexes = list(reaching(windows.stretches, region))
        parts = [denoised[index] for index in indexes]
        tasks.append(dask.delayed(functools.partial(fill, region, indexes), pure=False)(*parts))
    with workers.own_threads(_threads_that_fit(windows.working_bytes(out.dtype), out)) as pool:
        dask.compute(*tasks, scheduler="threads", pool=pool)
    return out


def _window_chunks(windows: WindowGrid) -> Chunks:
    """Return chunks that start where the windows do."""
    chunks = []
    for stretches, size in zip(windows.stretches, windows.shape, strict=True):
        starts = [stretch.start for stretch in stretches]
        chunks.append(tuple(np.diff(starts, append=size).tolist()))
    return tuple(chunks)


def _map_windows(
    data: dsa.Array, companions: Companions, windows: WindowGrid, period: Any
) -> dsa.Array:
    """Build a task for each window, and one for each chunk that joins the windows over it.

    The data are in chunks of whole series. `map_overlap` would tie the windows to the chunks, and
    could not fade them into each other.
    """
    arrays = [data, *companions]
    token = tokenize(*arrays, windows.axis, windows.across, windows.job, period)
    window_name = f"window-{token}"
    template = dsa.map_blocks(
        _join,
        data,
        token,
        chunks=replace_at(data.chunks, windows.axis, (windows.job.width,)),
        meta=np.empty((0,) * data.ndim, float_type(data.dtype)),
    )
    name = _key_name(template)
    gatherers = [None if array is None else _gatherer(array, windows.axis) for array in arrays]
    dependencies: list[Any] = [array for array in arrays if array is not None]
    if isinstance(period, Delayed):
        dependencies.append(period)
        period = period.key
    final = (functools.partial(_with_period, windows), period)
    graph: dict[Any, Any] = {}
    for index in windows:
        region = windows.region(index)
        inputs = [None if gatherer is None else gatherer(region) for gatherer in gatherers]
        graph[window_name, *index] = (denoise_window, final, *inputs)
    slices = _chunk_slices(data.chunks)
    for chunk in np.ndindex(data.numblocks):
        region = _chunk_region(slices, chunk)
        indexes = list(reaching(windows.stretches, region))
        keys = [(window_name, *index) for index in indexes]
        graph[name, *chunk] = (functools.partial(_join, region, indexes), final, *keys)
    return _with_tasks(template, graph, dependencies)


def _with_period(windows: WindowGrid, period: float | None) -> WindowGrid:
    if period == windows.job.settings.period:
        return windows
    return dataclasses.replace(windows, job=windows.job.with_period(period))


def _key_name(array: dsa.Array) -> str:
    """Return the name in the keys of its chunks. With query planning, `array.name` is another."""
    return next(flatten(array.__dask_keys__()))[0]


def _chunk_slices(chunks: Chunks) -> list[list[slice]]:
    """Return, for each axis, the part of it that each chunk has."""
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    return [[slice(*pair) for pair in itertools.pairwise(each)] for each in edges]


def _chunk_region(slices: list[list[slice]], chunk: Index) -> Region:
    return tuple(each[k] for each, k in zip(slices, chunk, strict=True))


def _gatherer(array: dsa.Array, axis: int) -> Callable[[Region], Any]:
    """Return a maker of tasks that put a region together from the chunks that it touches."""
    name = _key_name(array)
    slices = _chunk_slices(array.chunks)

    def task(region: Region) -> Any:
        region = _before_broadcast(region, array.shape)
        chunks = list(reaching(slices, region))
        places = [_chunk_region(slices, chunk) for chunk in chunks]
        keys = [(name, *chunk) for chunk in chunks]
        return (functools.partial(_gather, region, places, axis), *keys)

    return task


def _gather(region: Region, places: list[Region], axis: int, *chunks: Array) -> Array:
    out = np.empty(extent(region), chunks[0].dtype)
    for place, chunk in zip(places, chunks, strict=True):
        in_out, in_chunk = common(region, place, axis)
        out[in_out] = chunk[in_chunk]
    return out


def _join(region: Region, indexes: list[Index], windows: WindowGrid, *parts: Array) -> Array:
    by_index = dict(zip(indexes, parts, strict=True))
    return windows.join(region, lambda index: by_index[index])


# Results


def unfold(field: Any, axis: int, shape: tuple[int, ...]) -> Any:
    """Return a field, lazy or not, with its `axis` moved to the end and given this shape."""
    others = [k for k in range(field.ndim) if k != axis]
    moved = field.transpose((*others, axis))
    if not isinstance(moved, dsa.Array):
        return moved.reshape(*moved.shape[:-1], *shape)
    # Dask's `reshape` fails on an empty array of several chunks, and under query planning.
    ndim = len(others) + len(shape)
    return moved.map_blocks(
        functools.partial(unfold, axis=len(others), shape=shape),
        new_axis=list(range(moved.ndim, ndim)),
        chunks=(*moved.chunks[:-1], *((size,) for size in shape)),
        meta=np.empty((0,) * ndim, field.dtype),
    )


# Values that are themselves lazy


def map_blocks(function: Callable[..., Array], *arguments: Any, **options: Any) -> dsa.Array:
    """Call Dask's `map_blocks`, with arguments that may be `Delayed`, under query planning too."""
    lazy = [isinstance(argument, Delayed) for argument in arguments]
    if any(lazy):
        function = functools.partial(_with_items, function, lazy)
    arrays = [scalar(a, object) if isinstance(a, Delayed) else a for a in arguments]
    result: dsa.Array = dsa.map_blocks(function, *arrays, **options)
    return result


def _with_items(function: Callable[..., Array], lazy: list[bool], *blocks: Any) -> Array:
    pairs = zip(blocks, lazy, strict=True)
    return function(*(block.item() if is_scalar else block for block, is_scalar in pairs))


def scalar(value: Delayed, dtype: type) -> dsa.Array:
    """Return a lazy value as an array of no dimensions. Query planning lacks `from_delayed`."""
    # The template is named after its content, since query planning ignores a given name.
    template = dsa.from_array(np.array(str(value.key)), chunks=()).astype(dtype)
    task = (functools.partial(_boxed, dtype), value.key)
    return _with_tasks(template, {(_key_name(template),): task}, [value])


def _boxed(dtype: type, value: Any) -> Array:
    box: Array = np.empty((), dtype)
    box[()] = value
    return box


def _with_tasks(template: dsa.Array, tasks: dict[Any, Any], dependencies: list[Any]) -> dsa.Array:
    """Return an array with the template's keys, chunks and type, and these tasks for its own."""
    # Dask's collection protocol, which serves both of its array classes.
    rebuild, arguments = template.__dask_postpersist__()
    graph = HighLevelGraph.from_collections(_key_name(template), tasks, dependencies)
    return rebuild(graph, *arguments)


# Parts and threads


def _before_broadcast(region: Region, shape: tuple[int, ...]) -> Region:
    """Return the region in an array of this shape, whose axes of length 1 are broadcast."""
    return tuple(s if n > 1 else slice(0, 1) for s, n in zip(region, shape, strict=True))


def _part(companion: Array | None, region: Region) -> Array | None:
    return None if companion is None else companion[_before_broadcast(region, companion.shape)]


def _threads() -> int:
    return dask.config.get("num_workers", None) or workers.cores()


def _threads_that_fit(bytes_each: int, out: Array) -> int:
    return max(min(_threads(), (memory.available() - out.nbytes) // bytes_each), 1)
