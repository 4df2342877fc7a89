"""How kernels are compiled and cached.

Numba notices a change only in a kernel's own file, and neither pip nor git removes its cache files.
So each cache file is named after a fingerprint of the source, and those of other sources go.
"""

import contextlib
import functools
import gc
import hashlib
import multiprocessing
import sys
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np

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

PACKAGE = Path(__file__).parents[1]
# Imports point down, so no kernel is built from these upper layers.
WITHOUT_KERNELS = {
    "accessor",
    "api",
    "archive",
    "cf",
    "chunked",
    "cli",
    "labelled",
    "options",
    "plotting",
    "theory",
    "workers",
}

_LOCK = threading.Lock()

NOTICE = "xgeb is compiling its code for this machine. That happens once, and takes up to a minute."
notice_spent = threading.Event()  # set once it has been given, or by a job that is to be quiet


def _give_notice() -> None:
    """Explain the wait to someone who watches a terminal or a notebook. Logs are spared."""
    is_terminal = sys.__stderr__ is not None and sys.__stderr__.isatty()
    is_watched = is_terminal or "ipykernel" in sys.modules
    is_worker = multiprocessing.parent_process() is not None
    if is_watched and not is_worker and not notice_spent.is_set():
        notice_spent.set()
        print(NOTICE, file=sys.stderr, flush=True)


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


class Kernel:
    """A function compiled on first use, with a cache file for each source, signature and CPU.

    Numba's own cache numbers the signatures of a function in one shared index. Two workers that
    start cold can take the same number for different signatures, and later load the wrong code.
    """

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.flags = flags
        self._dispatcher: Any = None

    def __call__(self, *args: Any) -> Any:
        if self._dispatcher is not None:
            try:
                return self._dispatcher(*args)
            except TypeError:  # raised, before anything runs, for new types
                pass
        signature = tuple(map(numba.typeof, args))
        with _compiling():
            if self._dispatcher is None:
                self._dispatcher = self._compile(signature)
            elif signature not in self._dispatcher.overloads:
                self._dispatcher.add_overload(self._compile(signature).overloads[signature])
        return self._dispatcher(*args)

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        if numba.config.DISABLE_JIT:
            raise ImportError(
                "NUMBA_DISABLE_JIT is set, and xgeb's kernels are vector code that runs only when "
                "compiled. Unset that environment variable."
            )
        target = (signature, llvmlite.binding.get_host_cpu_features().flatten())
        digest = hashlib.sha256(repr(target).encode()).hexdigest()[:12]
        clone = types.FunctionType(self.function.__code__, self.function.__globals__)
        clone.__qualname__ = f"{self.function.__qualname__}_{FINGERPRINT}_{digest}"
        try:
            compiled = numba.njit([signature], cache=True, **self.flags)(clone)
        except (RuntimeError, OSError):  # nowhere to write the cache, or no room there
            return numba.njit([signature], **self.flags)(clone)
        if compiled.stats.cache_misses:
            _give_notice()
            remove_stale(Path(compiled.stats.cache_path))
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


def _fingerprint() -> str:
    """Return a hash of every source file that a kernel may be built from."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE).with_suffix("")
        if name.parts[0] not in WITHOUT_KERNELS and path.is_file():
            digest.update(name.as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


# Taken at import, since the files may be upgraded under a process that is running.
FINGERPRINT = _fingerprint()


def remove_stale(folder: Path) -> None:
    """Remove other sources' kernels from a cache folder, and from beside the source."""
    for path in [*folder.glob("*.nb[ic]"), *PACKAGE.rglob("*.nb[ic]")]:
        if FINGERPRINT not in path.name:
            with contextlib.suppress(OSError):  # read-only, or another worker was first
                path.unlink()
