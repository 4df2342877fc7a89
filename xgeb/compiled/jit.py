"""How kernels are compiled: on first use, for the types that they are called with."""

import contextlib
import functools
import gc
import multiprocessing
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np

from xgeb.compiled import cache

ZERO: Any = np.int64(0)  # for a literal 0, Numba would compile a helper once more
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels are serial: Dask supplies the threads, and Numba's own would abort under them.
# "nnan" turns a minimum into one instruction, but makes every test for NaN false: a function
# that can meet a NaN must be compiled as strict, without fast math.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "nnan"},
    "no_cfunc_wrapper": True,
}
_STRICT = _FLAGS | {"fastmath": False}
# A helper that is left as a call runs its own machine code in the process that compiled it, and the
# kernel's copy once that is cached. Unless strict, the two may add in different orders.
_HELPER: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}

_LOCK = threading.Lock()
KERNELS: list["Kernel"] = []  # of the modules that have been imported
_only_exact_types = threading.Event()

NOTICE = "xgeb is compiling its code for this machine. That happens once, and takes up to a minute."
NOTICE_WITHOUT_CACHE = (
    "xgeb is compiling its code for this machine, which takes up to a minute. It has nowhere to "
    "keep the code. Set NUMBA_CACHE_DIR to a folder that you can write, or it compiles every time."
)
notice_spent = threading.Event()  # set once it has been given, or by a job that is to be quiet


def _give_notice() -> None:
    """Explain the wait to someone who watches a terminal or a notebook. Logs are spared."""
    is_terminal = sys.__stderr__ is not None and sys.__stderr__.isatty()
    is_watched = is_terminal or "ipykernel" in sys.modules
    is_worker = multiprocessing.parent_process() is not None
    if is_watched and not is_worker and not notice_spent.is_set():
        notice_spent.set()
        notice = NOTICE if cache.writable_folder() else NOTICE_WITHOUT_CACHE
        print(notice, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Compile one kernel at a time, without the garbage collector, which adds a seventh."""
    with _LOCK:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


@contextlib.contextmanager
def exact_types() -> Iterator[None]:
    """Compile for every call's own types, though a kernel that is loaded could take them.

    Code for strided arrays takes contiguous ones too. But a later process that starts with the
    contiguous ones looks for just those in the cache.
    """
    with _LOCK:
        _only_exact_types.set()
        for each in KERNELS:
            each._dispatcher = None
    try:
        yield
    finally:
        _only_exact_types.clear()


class Kernel:
    """A function that is compiled, or loaded from the cache, when it is called with new types."""

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.flags = flags
        self._by_signature: dict[tuple[Any, ...], Any] = {}
        self._dispatcher: Any = None  # for all of them at once, which spares finding the types
        KERNELS.append(self)

    def __call__(self, *args: Any) -> Any:
        if self._dispatcher is not None:
            try:
                return self._dispatcher(*args)
            except TypeError:  # raised, before anything runs, for new types
                pass
        signature = tuple(map(numba.typeof, args))
        with _compiling():
            if signature not in self._by_signature:
                self._by_signature[signature] = self._compile(signature)
            compiled = self._by_signature[signature]
            if not _only_exact_types.is_set():
                self._add_to_dispatcher(signature, compiled)
        return compiled(*args)

    def _add_to_dispatcher(self, signature: tuple[Any, ...], compiled: Any) -> None:
        if self._dispatcher is None:
            self._dispatcher = compiled
        elif signature not in self._dispatcher.overloads:
            self._dispatcher.add_overload(compiled.overloads[signature])

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        if numba.config.DISABLE_JIT:
            raise ImportError(
                "NUMBA_DISABLE_JIT is set, and xgeb's kernels are vector code that runs only when "
                "compiled. Unset that environment variable."
            )
        clone = types.FunctionType(self.function.__code__, self.function.__globals__)
        clone.__qualname__ = cache.unique_name(self.function, signature)
        compiled = numba.njit(**self.flags)(clone)
        compiled._cache = cache.KernelCache(clone, on_miss=_give_notice)
        compiled.compile(signature)
        compiled.disable_compile()
        return compiled


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return cast(Function, Kernel(function, _FLAGS))


def strict_kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep its NaNs and its order of arithmetic."""
    return cast(Function, Kernel(function, _STRICT))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_HELPER, **_FLAGS)(function))


def strict_helper(function: Function) -> Function:
    """Compile a function that only kernels call, with its NaNs and its order of arithmetic."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_STRICT)(function))


def inlined(function: Function) -> Function:
    """Paste a function into the kernel that calls it. Used once, that compiles faster."""
    return cast(Function, numba.njit(inline="always", **_FLAGS)(function))
