"""Nothing is lost: the output appears whole or not at all, and never in an input's place."""

import collections
import contextlib
import hashlib
import os
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

from xgeb.archive.formats.data_model import zarr_version
from xgeb.memory import format_bytes

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


def is_zarr(output: Path) -> bool:
    if output.suffix.lower() not in (*NETCDF_SUFFIXES, ".zarr"):
        raise ValueError(f"Cannot tell the format of {output}. End its name in .nc or .zarr.")
    return output.suffix.lower() == ".zarr"


def _within(inner: Path, outer: Path) -> bool:
    """Compare by inode as well as by name, which sees through links and mounts."""
    places = [inner.resolve(), inner.absolute().parent.resolve()]
    above = {folder for place in places for folder in (place, *place.parents)}
    return outer.exists() and any(p.exists() and p.samefile(outer) for p in above)


def check_apart(path: Path, inputs: list[str], role: str) -> None:
    """Refuse a path to be written that is, holds or lies inside an input."""
    for name in inputs:
        if _within(path, Path(name)) or (role != "scratch" and _holds(path, Path(name))):
            raise ValueError(
                f"The {role} {path} is, holds or lies inside the input {name}. Choose another path."
            )


def _holds(path: Path, source: Path) -> bool:
    if not path.exists():
        return False
    # A store can be made of links into another one.
    links = (p for p in source.rglob("*") if p.is_symlink()) if source.is_dir() else ()
    return _within(source, path) or any(_within(link, path) for link in links)


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or whose contents are not to be replaced."""
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist. Create it first.")
    if not path.exists():
        return
    if not overwrite:
        raise FileExistsError(
            f"{path} exists. Replace it with overwrite=True, or choose another name."
        )
    store = path.suffix.lower() == ".zarr" and path.is_dir()
    if not (path.is_file() or (store and (zarr_version(path) or not any(path.iterdir())))):
        raise FileExistsError(
            f"{path} is no earlier output, and will not be replaced. Choose another name."
        )


def check_space(needs: list[tuple[str, Path, int]]) -> None:
    """Refuse needs, each a purpose, a folder and bytes, that their disks cannot meet."""
    by_disk = collections.defaultdict(list)
    for need in needs:
        if need[2]:
            by_disk[need[1].stat().st_dev].append(need)
    for shared in by_disk.values():
        free = shutil.disk_usage(shared[0][1]).free
        if sum(size for _, _, size in shared) > free:
            wanted = " and ".join(
                f"{format_bytes(size)} for {purpose}" for purpose, _, size in shared if size > 0
            )
            raise OSError(
                f"The job needs about {wanted}, and {shared[0][1]} has {format_bytes(free)} of "
                "free space. Make room, or put the output or scratch= on another disk."
            )


@contextlib.contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            f"Cannot write in {folder} ({error.strerror}). Choose another folder."
        ) from None


def hidden_beside(output: Path, purpose: str) -> Path:
    """Return a path that belongs to this output alone, however long its name."""
    digest = hashlib.sha256(os.fsencode(output.name)).hexdigest()[:8]
    return output.with_name(f".xgeb-{purpose}-{output.name[:40]}-{digest}")


@contextlib.contextmanager
def temporary_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder and remove it after. Those of killed runs on this host go first."""
    prefix = f".xgeb-{_host()}-"
    for stale in parent.glob(f"{prefix}*"):
        pid = stale.name.removeprefix(prefix).partition("-")[0]
        if pid.isdigit() and not psutil.pid_exists(int(pid)):
            shutil.rmtree(stale, ignore_errors=True)
    with writing_in(parent):
        folder = Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _host() -> str:
    """Name the set of processes that this one can see: containers may share a host name."""
    space = Path("/proc/self/ns/pid")
    seen = f"{socket.gethostname()} {space.readlink() if space.is_symlink() else ''}"
    return hashlib.sha256(seen.encode()).hexdigest()[:8]


def publish(finished: Path, output: Path) -> None:
    """Rename a finished file or store into place, once it is on the disk."""
    for path in finished.rglob("*") if finished.is_dir() else [finished]:
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
    if not (output.exists() and (finished.is_dir() or output.is_dir())):
        finished.replace(output)
        return
    # A directory cannot be renamed over. The old one waits where no clean-up looks for it.
    earlier = output.with_name(f"{output.name}.earlier-{os.getpid()}")
    try:
        output.rename(earlier)
        finished.rename(output)
    except BaseException:
        if earlier.exists() and not output.exists():
            earlier.rename(output)
        raise
    # It goes with the temporary folder, under a name that a job that resumes does not fill.
    earlier.rename(finished.with_name(f"earlier-{uuid.uuid4().hex}"))
