"""Finding a dask.distributed cluster, and handing tasks to it."""

import concurrent.futures
import contextlib
import dataclasses
import socket
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from xgeb import workers
from xgeb.archive.planning.budget import Budget
from xgeb.archive.running.progress import Progress
from xgeb.memory import format_bytes


@contextlib.contextmanager
def connect(scheduler: str | None) -> Iterator[Any]:
    """Yield a client for the address, else the active one, else None.

    A job that is itself a worker's task gives up its thread, which its blocks may need.
    """
    with _client(scheduler) as client:
        if client is not None and _is_in_a_task():
            from distributed import worker_client

            with worker_client():
                yield client
        else:
            yield client


def _is_in_a_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


@contextlib.contextmanager
def _client(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        client = workers.active_client()
        if client is not None and client.asynchronous:
            raise ValueError(
                "denoise_files waits for its work, so it cannot use an asynchronous Client. Call "
                "it in a thread, with the address as scheduler=, or use an ordinary Client."
            )
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "A scheduler needs dask.distributed. Install the extra: pip install '.[cluster]'."
        ) from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address."
        ) from None
    with client:
        yield client


def fit_budget(budget: Budget, client: Any, progress: Progress) -> Budget:
    """Wait for a worker, and keep each task within the room that the smallest has."""
    with _one_line_faults(client):
        started = workers.connected(client)
        while not started:
            progress.say(f"Waiting for workers at {client.scheduler.address}")
            progress.describe("waiting for workers")
            client.submit(int, pure=False).result()  # an adaptive cluster grows only for a task
            started = workers.connected(client)
    smallest = min(started, key=lambda worker: worker.room)
    threads = sum(worker.threads for worker in started)
    line = f"Cluster: {len(started)} worker(s) with {threads} thread(s)"
    if smallest.memory:
        line += f", the smallest of {format_bytes(smallest.memory)}"
    progress.say(line)
    return dataclasses.replace(budget, smallest_worker=smallest)


def run(client: Any, tasks: list[Any], on_done: Callable[[int, Any], None], label: str) -> None:
    """Run the tasks, and pass each one's number and result to `on_done` as it ends."""
    from distributed import as_completed

    verb = label.rpartition(" ")[2]  # Dask's dashboard groups the tasks by it
    name = f"xgeb-{verb}-{uuid.uuid4().hex}"
    with _one_line_faults(client):
        futures = client.map(_on_worker, tasks, key=[(name, k) for k in range(len(tasks))])
        try:
            for future in as_completed(futures, loop=client.loop):
                on_done(future.key[1], future.result())
        finally:
            if client.status == "running":
                client.cancel(futures)


def _on_worker(task: Callable[[], Any]) -> Any:
    """Name the machine if a file fails, since a path may mean another disk there."""
    try:
        return task()
    except OSError as error:
        raise OSError(f"A worker on {socket.gethostname()} failed: {error}") from None


@contextlib.contextmanager
def _one_line_faults(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    address = getattr(client.scheduler, "address", "its address")
    try:
        yield
    except KilledWorker:
        raise MemoryError(
            "Several workers died on the same block, most likely for lack of memory. "
            "Give them more, or make the blocks smaller with memory=."
        ) from None
    except Exception as error:
        cut_off = isinstance(error, concurrent.futures.CancelledError | CommClosedError)
        if not cut_off and client.status == "running":
            raise
        raise OSError(
            f"The Dask scheduler at {address} has gone, or has cancelled the job. Start it "
            "again; with resume=True, a job keeps its finished work."
        ) from None
