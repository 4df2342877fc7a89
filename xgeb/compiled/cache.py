"""Where compiled kernels are kept, and which of them may be loaded.

Numba's own cache does not suit a package of many files that many people share:

- It notices a change only in a kernel's own file, and neither pip nor git removes its files. Here
  each file is named after a fingerprint of all the source, and those of other sources go.
- It numbers the signatures of a function in one index. Two workers that start cold can take the
  same number, and later load the wrong code. Here each signature and CPU has files of its own.
- It passes over a folder that it cannot write. Here such a folder is still read.

Nothing depends on a file's date or on the package's path, so an installation may be copied.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.registry import cpu_target
from numba.misc.appdirs import AppDirs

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
    "rechunking",
    "theory",
    "workers",
}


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


def _short_hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def target() -> tuple[str, str, str]:
    """Return the system, the CPU and its features that code is made for.

    They are this machine's, unless NUMBA_CPU_NAME or NUMBA_CPU_FEATURES says otherwise.
    """
    return cpu_target.target_context.codegen().magic_tuple()


def unique_name(function: Callable[..., Any], signature: tuple[Any, ...]) -> str:
    """Return a name that differs wherever the machine code may."""
    variant = _short_hash((function.__module__, signature, target(), numba.__version__))
    return f"{function.__qualname__}_{FINGERPRINT}_{variant}"


# Folders

# Installations that share a place have a folder each, so that none removes another's kernels.
_INSTALLATION = f"xgeb_{_short_hash(str(PACKAGE))}"
BESIDE_THE_SOURCE = PACKAGE / "__pycache__"


def preferred_folder() -> Path:
    """Return the folder that other users of this installation look in too."""
    named = numba.config.CACHE_DIR
    return Path(named).absolute() / _INSTALLATION if named else BESIDE_THE_SOURCE


@functools.cache
def writable_folder() -> Path | None:
    """Return the folder for new kernels, or None if there is none."""
    users_own = Path(AppDirs("numba", appauthor=False).user_cache_dir) / _INSTALLATION
    for folder in (preferred_folder(), BESIDE_THE_SOURCE, users_own):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _readable_folders() -> list[Path]:
    """Return the folders that someone else has filled, and then the one for new kernels."""
    folders = []
    if numba.config.CACHE_DIR:  # it may have been filled from another path to the same source
        with contextlib.suppress(OSError):
            folders += sorted(preferred_folder().parent.glob("xgeb_*"))
    if not os.access(BESIDE_THE_SOURCE, os.W_OK):
        folders.append(BESIDE_THE_SOURCE)
    own = writable_folder()
    if own is not None and own not in folders:
        folders.append(own)
    return folders


@functools.cache
def _remove_stale(folder: Path) -> None:
    """Remove other sources' kernels from a cache folder, and from beside the source."""
    for path in [*folder.glob("*.nb[ic]"), *PACKAGE.rglob("*.nb[ic]")]:
        if FINGERPRINT not in path.name:
            with contextlib.suppress(OSError):  # read-only, or another worker was first
                path.unlink()


# Numba's side


def _files_in(folder: Path, function: Callable[..., Any]) -> Any:
    """Return Numba's reader and writer of a function's files, in a folder of our choice."""

    class Locator:
        @classmethod
        def from_function(cls, function: Any, source: str) -> "Locator":
            return cls()

        def get_cache_path(self) -> str:
            return str(folder)

        def ensure_cache_path(self) -> None:
            folder.mkdir(parents=True, exist_ok=True)

        def get_source_stamp(self) -> str:
            return FINGERPRINT

        def get_disambiguator(self) -> str:
            return "0"  # the function's name is unique already

    class Format(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (Locator,)

    class Files(caching.FunctionCache):  # type: ignore[misc]
        _impl_class = Format

    return Files(function)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """The cache of a function with a `unique_name`. It calls `on_miss` before Numba compiles."""

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[], None]) -> None:
        self.function = function
        self.on_miss = on_miss

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _readable_folders():
            # The files may be private to another user, or cut short by a full disk.
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                compiled = _files_in(folder, self.function).load_overload(signature, context)
                if compiled is not None:
                    return compiled
        self.on_miss()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = writable_folder()
        if folder is None:
            return
        _remove_stale(folder)
        try:
            files = _files_in(folder, self.function)
            files.flush()  # an index that could not be loaded would stop the saving
            files.save_overload(signature, compiled)
        except OSError as error:  # such as a full disk; the kernel works all the same
            failed_writes.append(error)


failed_writes: list[OSError] = []
