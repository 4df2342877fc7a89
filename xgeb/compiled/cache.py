"""What tells this source's compiled kernels from another's, and the removal of those.

Numba notices a change only in a kernel's own file, and neither pip nor git removes its cache files.
"""

import contextlib
import hashlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# Imports point down, so no kernel is built from these upper layers.
WITHOUT_KERNELS = {
    *("accessor", "archive", "cf", "chunked", "cli"),
    *("labelled", "plotting", "theory", "workers"),
}


def _fingerprint() -> str:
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
