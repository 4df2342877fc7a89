"""Keep the linear algebra on the calling thread: Dask supplies the others."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_lock = threading.Lock()
_holders: list[Any] = []  # an entry for each running thread; the first can restore the setting


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """The limit holds for the whole process, so the last thread to leave lifts it."""
    with _lock:
        _holders.append(None if _holders else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _holders.pop()) is not None:
                limit.restore_original_limits()
