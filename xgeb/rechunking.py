"""Make each series whole within one chunk, in blocks that the workers have room for."""

import math
from typing import Any

import dask
import dask.array as dsa
from dask.utils import parse_bytes

from xgeb import memory, workers
from xgeb.arrays import cut, extent, replace_at
from xgeb.diagnostics import findings

Chunks = tuple[Any, ...]
Companions = list[dsa.Array | None]  # `sigma` and `trusted`

MERGED_BYTES = 32 << 20  # up to which thin chunks are joined before they are cut
BLOCKS_PER_WORKER = 16  # its own, and those on their way to and from a rechunk
# P2P has ten senders on a worker, and each holds on to its last chunk until the transfer is over.
# Chunks of this share of the worker's memory keep all ten within a sixth of it.
SENT_SHARE = 1 / 64
ASSUMED_WORKER = workers.Worker(1 << 30, 1)  # where none has started, and the cluster does not say


def largest_chunk(data: dsa.Array) -> tuple[int, ...]:
    return tuple(int(max(sizes)) for sizes in data.chunks)


def _step_bytes(data: dsa.Array, axis: int) -> int:
    """Return the bytes of one step along `axis` in the largest chunk."""
    return max(math.prod(replace_at(largest_chunk(data), axis, 1)) * data.dtype.itemsize, 1)


def block_bytes(what: str, least: int, working: int) -> int:
    """Return the size of a block: Dask's chunk size, or less if a cluster's workers are small.

    A task needs `least` bytes for the smallest block, and `working` beside a large one.
    """
    limit: int = parse_bytes(dask.config.get("array.chunk-size"))
    client = workers.active_client()
    if client is None:
        return limit
    worker = workers.smallest(client)
    if worker is not None and least > worker.room:
        raise worker.too_small(what, least)
    room = (worker or ASSUMED_WORKER).room
    # `working` is an upper estimate, so the blocks get a quarter of the room in any case.
    return min(limit, max(room - working, room // 4) // BLOCKS_PER_WORKER)


def rechunk_inputs(
    data: dsa.Array, companions: list[Any], chunks: Chunks, axis: int, limit: int
) -> tuple[dsa.Array, Companions]:
    """Return the data, and what broadcasts against them, in chunks that hold whole series."""
    if data.numblocks[axis] > 1:
        _warn_if_rechunk_cannot_fit(data, axis)
    data = _rechunk(data, chunks, axis, limit)

    def alike(array: Any) -> dsa.Array:
        own = tuple(c if n > 1 else (n,) for c, n in zip(data.chunks, array.shape, strict=True))
        return _rechunk(dsa.asarray(array), own, axis, limit)

    return data, [None if array is None else alike(array) for array in companions]


def _rechunk(data: dsa.Array, chunks: Chunks, axis: int, limit: int) -> dsa.Array:
    """Return the array in new chunks, by the method that suits its size and the scheduler."""
    data = _join_thin_chunks(data, axis, min(limit, MERGED_BYTES))
    client = workers.active_client()
    is_large = data.size * data.dtype.itemsize > BLOCKS_PER_WORKER * limit
    method = None
    if _plans_queries():  # which has no P2P
        method = "tasks"
    elif client is not None and is_large and data.numblocks[axis] > 1:
        method = "p2p"  # Dask would take tasks for a few large chunks, and hold them all at once
        data = _ready_to_send(data, axis, client)
    # Without the limit, P2P would first join chunks up to Dask's own chunk size.
    return data.rechunk(chunks, block_size_limit=limit, method=method)


def _plans_queries() -> bool:
    is_enabled = getattr(dsa, "array_expr_enabled", None)  # older versions of Dask lack it
    return is_enabled is not None and is_enabled()


def _join_thin_chunks(data: dsa.Array, axis: int, most_bytes: int) -> dsa.Array:
    """Join chunks along the series, since cutting each would take a task for every piece."""
    sizes = data.chunks[axis]
    group = most_bytes // (_step_bytes(data, axis) * max(*sizes, 1))
    if group <= 1 or len(sizes) == 1:
        return data
    merged = tuple(sum(sizes[k : k + group]) for k in range(0, len(sizes), group))
    return data.rechunk({axis: merged}, method="tasks")


def _ready_to_send(data: dsa.Array, axis: int, client: Any) -> dsa.Array:
    """Bound the memory that a P2P transfer takes, and that Dask neither counts nor can spill."""
    worker = workers.smallest(client)
    if worker is None or not worker.memory:
        return data
    workers.limit_first_chunk_caches(client, worker)
    data = data.map_blocks(workers.limit_chunk_caches, memory=worker.memory, meta=data)
    # Cuts along other axes would make many transfers, each with senders of its own.
    most_steps = max(int(SENT_SHARE * worker.memory) // _step_bytes(data, axis), 1)
    pieces = [piece for size in data.chunks[axis] for piece in cut(0, size, most_steps)]
    return data.rechunk({axis: extent(tuple(pieces))}, method="tasks")


def _warn_if_rechunk_cannot_fit(data: dsa.Array, axis: int) -> None:
    # No series is whole until every chunk that it crosses has been read, and is held.
    held = _step_bytes(data, axis) * data.shape[axis]
    free = memory.available()
    if workers.active_client() is None and 2 * held > free:  # the chunks, and their new form
        findings.warn(
            f"Each series crosses {data.numblocks[axis]} chunks. Making them whole holds "
            f"{memory.format_bytes(held)} or more at once, and {memory.format_bytes(free)} is "
            "available. Use `xgeb denoise` or xgeb.denoise_files, which stage through disk; or "
            "start a distributed.Client before this call, for its P2P rechunk; or open the data "
            "with smaller chunks along the other dimensions."
        )
