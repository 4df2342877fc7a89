"""The part of the data that `isel` chooses by index, as for a trial run."""

import dataclasses
import numbers
from collections.abc import Mapping
from pathlib import Path

from xgeb.archive.formats.data_model import File, Key, Reader, Tree, keys, owner
from xgeb.archive.joining import template
from xgeb.archive.joining.source import Run
from xgeb.arrays import Array, Region

Ranges = Mapping[str, slice]


def resolve(isel: Ranges, tree: Tree) -> dict[Key, slice]:
    """Return the start and stop along each dimension that is named, in whichever groups."""
    known = sorted({name for group in tree.values() for name in group.dims})
    found = {}
    for name, part in isel.items():
        if name not in known:
            raise ValueError(f"isel= names {name!r}, and the dimensions are: {', '.join(known)}.")
        if name in _ragged_dimensions(tree):
            raise ValueError(
                f"isel= cannot cut {name}, by which a ragged array is indexed. Leave it out."
            )
        for path, group in tree.items():
            if name in group.dims:
                found[path, name] = _range(name, part, group.dims[name])
    return found


def _ragged_dimensions(tree: Tree) -> set[str]:
    found = set()
    for dataset in template.datasets(tree).values():
        for variable in dataset.variables.values():
            for link in ("sample_dimension", "instance_dimension"):
                if link in variable.attrs:
                    found.add(str(variable.attrs[link]))
                    found.update(map(str, variable.dims))
    return found


def _range(name: str, part: object, size: int) -> slice:
    if not (
        isinstance(part, slice)
        and part.step in (None, 1)
        and all(end is None or isinstance(end, numbers.Integral) for end in (part.start, part.stop))
    ):
        raise ValueError(
            f"isel= has {part!r} for {name}. Give a range of indexes, such as slice(0, 100)."
        )
    start, stop, _ = part.indices(size)
    if start >= stop:
        raise ValueError(f"isel= leaves nothing of {name}, which has {size:,} indexes. Widen it.")
    return slice(start, stop)


def trim(runs: list[Run], part: slice) -> list[Run]:
    """Cut a joined dimension. Files outside keep an empty run, so that units stay the whole's."""
    trimmed = []
    before = 0
    for run in runs:
        start = max(run.start + part.start - before, run.start)
        stop = min(run.start + part.stop - before, run.stop)
        trimmed.append(Run(run.file, start, stop) if start < stop else Run(run.file, 0, 0))
        before += run.stop - run.start
    return trimmed


@dataclasses.dataclass(frozen=True)
class _CroppedReader:
    """Reads each variable as if it began at these indexes."""

    read: Reader
    starts: dict[Key, list[int]]

    def __call__(self, path: Path, key: Key, region: Region) -> Array:
        pairs = zip(region, self.starts[key], strict=True)
        shifted = tuple(slice(part.start + start, part.stop + start) for part, start in pairs)
        return self.read(path, key, shifted)


def cropped(file: File, parts: dict[Key, slice]) -> File:
    """Return a view of a file that holds only these parts of its dimensions."""
    starts = {}
    variables = {}
    for path, name in keys(file.tree):
        variable = file.variable((path, name))
        sizes = zip(variable.dims, variable.shape, strict=True)
        region = [parts.get(owner(file.tree, path, dim), slice(0, size)) for dim, size in sizes]
        shape = tuple(part.stop - part.start for part in region)
        variables[path, name] = dataclasses.replace(variable, shape=shape)
        starts[path, name] = [part.start for part in region]
    dims = {dim: part.stop - part.start for dim, part in parts.items()}
    return file.view(_CroppedReader(file.read, starts), variables, dims)
