"""Reads which samples of a variable in files are trusted, a region at a time."""

import dataclasses
import functools
import posixpath

import numpy as np
import xarray as xr

from xgeb.archive.joining import characters
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.joining.source import Recode, Source
from xgeb.archive.planning.file_sigma import with_axes
from xgeb.arrays import Array, Region, extent
from xgeb.cf.conditions import Condition
from xgeb.labelled.trust import Criterion
from xgeb.labelled.variable import CheckedVariable


@dataclasses.dataclass(frozen=True)
class _CriterionReader:
    values: Source | xr.Variable  # of booleans, or of text
    axes: tuple[int, ...]  # the data's axis for each of its own
    of_text: Condition | None = None

    def read(self, region: Region) -> Array:
        own = tuple(region[axis] for axis in self.axes)
        if isinstance(self.values, xr.Variable):
            holds = np.asarray(self.values[own])
        elif self.of_text is None:
            holds = self.values.read(own)
        else:
            holds = self.of_text.holds(read_text(self.values, own))
        return with_axes(holds, self.axes, len(region))


@dataclasses.dataclass(frozen=True)
class TrustReader:
    """Reads booleans, of the shape of the region that is asked for."""

    criteria: tuple[_CriterionReader, ...]

    @classmethod
    def of(cls, joined: MultiFileDataset, checked: CheckedVariable) -> "TrustReader | None":
        """Return None if every sample is trusted."""
        readers = [_reader(joined, each, checked.variable) for each in checked.trust.criteria]
        return cls(tuple(readers)) if readers else None

    @property
    def chunk_bytes(self) -> int:
        """The largest disk chunk that it inflates."""
        sources = [each.values for each in self.criteria if isinstance(each.values, Source)]
        return max((source.chunk_bytes for source in sources), default=0)

    def read(self, region: Region) -> Array:
        trusted = np.ones(extent(region), bool)
        for criterion in self.criteria:
            trusted &= criterion.read(region)
        return trusted


def read_text(source: Source, region: Region) -> Array:
    """Read text, whose characters may lie along one more dimension than the region has."""
    if len(source.shape) == len(region):
        return source.read(region)
    return characters.as_text(source.read((*region, slice(0, source.shape[-1]))))


def _reader(joined: MultiFileDataset, criterion: Criterion, data: xr.Variable) -> _CriterionReader:
    axes = data.get_axis_num(criterion.variable.dims)
    condition = criterion.condition
    if condition is None or criterion.key is None:
        return _CriterionReader(criterion.variable, axes)
    path = criterion.key[0]
    name = str(criterion.key[1])
    while name not in joined.first.tree[path].variables:  # a coordinate that the group inherits
        path = posixpath.dirname(path)
    source = joined.stored((path, name))
    if source.dtype.kind not in "fiub":
        return _CriterionReader(source, axes, condition)
    if source.dtype.kind != "b" and not criterion.needs_integers:
        source = joined.decoded((path, name), check_range=False)
    # As a step of the decoding, it needs no array of floats as large as the region.
    pieces = tuple(
        dataclasses.replace(piece, recode=functools.partial(_holds, condition, piece.recode))
        for piece in source.pieces
    )
    return _CriterionReader(dataclasses.replace(source, dtype=np.dtype(bool), pieces=pieces), axes)


def _holds(condition: Condition, decode: Recode | None, raw: Array) -> Array:
    return condition.holds(raw if decode is None else decode(raw))
