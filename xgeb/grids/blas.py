"""One thread for each window's linear algebra.

Dask supplies the threads. Those of the BLAS library would compete with them for the cores, and
their number would change the last digits of a result.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import threadpoolctl


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep the linear algebra on the calling thread, and restore the user's setting afterwards."""
    # Some libraries have one limit for the process, and others have one for each thread.
    with _process_limit, _libraries().limit(limits=1):
        yield


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _ProcessLimit:
    """The limit for the whole process, from the first caller's entry to the last one's exit.

    threadpoolctl lets only the thread that set OpenBLAS's limit change it, and ignores the others
    silently. The first caller need not be the last, so a thread of its own keeps the limit.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._release = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._release.enter_context(_limit_from_another_thread())
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._release.close()


@contextlib.contextmanager
def _limit_from_another_thread() -> Iterator[None]:
    limit = contextlib.ExitStack()
    with ThreadPoolExecutor(1) as keeper:
        try:
            keeper.submit(lambda: limit.enter_context(_libraries().limit(limits=1))).result()
            yield
        finally:
            keeper.submit(limit.close).result()


_process_limit = _ProcessLimit()
