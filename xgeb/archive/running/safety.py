"""Nothing is lost: the output appears whole or not at all, and never in an input's place."""

import collections
import dataclasses
import os
import shutil
import stat
import uuid
from pathlib import Path

from xgeb.archive.formats.data_model import zarr_version
from xgeb.archive.running.workdir import owner
from xgeb.memory import format_bytes

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")


def check_suffix(output: Path) -> None:
    if output.suffix.lower() not in (*NETCDF_SUFFIXES, ".zarr"):
        raise ValueError(f"Cannot tell the format of {output}. End its name in .nc or .zarr.")


def is_zarr(output: Path) -> bool:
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
    if not _is_replaceable(path):
        raise FileExistsError(
            f"{path} is no earlier output, and will not be replaced. Choose another name."
        )
    if not _may_remove(path.resolve()):
        raise PermissionError(
            f"{path} belongs to {owner(path)}, and you may not replace it. Choose another name."
        )


def _may_remove(path: Path) -> bool:
    """In a folder with the sticky bit, such as /tmp, only an owner or root may remove a file."""
    folder = path.parent.stat()
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, folder.st_uid, path.stat().st_uid):
        return False
    return not path.is_dir() or os.access(path, os.W_OK)


def _is_replaceable(path: Path) -> bool:
    """Return whether it is a file, a Zarr store, or an empty folder with a store's name."""
    if path.is_dir() and is_zarr(path):
        return zarr_version(path) is not None or not any(path.iterdir())
    return path.is_file()


@dataclasses.dataclass(frozen=True)
class SpaceNeeded:
    purpose: str
    folder: Path
    size: int  # negative if an earlier attempt's files hold more than is needed


def check_space(*needs: SpaceNeeded) -> None:
    """Refuse needs that their disks cannot meet."""
    by_disk = collections.defaultdict(list)
    for need in needs:
        if need.size:
            by_disk[need.folder.stat().st_dev].append(need)
    for on_disk in by_disk.values():
        folder = on_disk[0].folder
        free = shutil.disk_usage(folder).free
        if sum(need.size for need in on_disk) > free:
            wanted = " and ".join(
                f"{format_bytes(need.size)} for {need.purpose}" for need in on_disk if need.size > 0
            )
            raise OSError(
                f"The job needs about {wanted}, and {folder} has {format_bytes(free)} of "
                "free space. Make room, or put the output or scratch= on another disk."
            )


def publish(finished: Path, output: Path) -> None:
    """Rename a finished file or store into place, once it is on the disk."""
    contents = finished.rglob("*") if finished.is_dir() else [finished]
    for path in contents:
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
