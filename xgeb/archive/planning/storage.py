"""How the output is compressed, and cut into chunks."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

from xgeb.archive.formats.data_model import Variable
from xgeb.archive.planning.blocks import Shape, Tiling
from xgeb.arrays import fit_shape, replace_at

CHUNK_BYTES = 1 << 20
_LEVELS = {"zlib": (1, 9), "zstd": (3, 19)}  # the default, and the highest


@dataclasses.dataclass(frozen=True)
class Storage:
    """What the user has asked of the output."""

    filters: dict[str, Any] | None  # None keeps the input's
    chunks: dict[str, int]

    @classmethod
    def of(cls, compress: str | None, chunks: Mapping[str, int] | None) -> "Storage":
        if not isinstance(chunks, Mapping | None):
            raise TypeError(f"chunks= takes a size for each dimension's name, not {chunks!r}.")
        for dim, size in (chunks or {}).items():
            if not isinstance(size, numbers.Integral) or not (int(size) > 0 or size == -1):
                raise ValueError(
                    f"chunks= has {size!r} for {dim}. Give a whole number above 0, or -1 for all."
                )
        sizes = {dim: int(size) for dim, size in (chunks or {}).items()}
        return cls(None if compress is None else _filters(compress), sizes)

    def check_dimensions(self, known: set[str]) -> None:
        if unknown := set(self.chunks) - known:
            raise ValueError(
                f"chunks= names {', '.join(sorted(map(str, unknown)))}, and the denoised "
                f"variables lie along: {', '.join(sorted(known))}."
            )

    def compressed(self, variable: Variable, zarr_format: int | None) -> Variable:
        if self.filters is None or not variable.dims:
            return variable
        codecs = variable.codecs
        if codecs is not None:
            from xgeb.archive.formats import zarr_layout  # Zarr is slow to import

            codecs = codecs | {"compressors": zarr_layout.compressor(self.filters, zarr_format)}
        return dataclasses.replace(variable, filters=self.filters, codecs=codecs)

    def chunks_for(self, dims: tuple[str, ...], columns: Tiling, itemsize: int) -> Shape:
        """Return chunks of about 1 MiB that hold whole series, but for the sizes asked for."""
        shape = tuple(max(n, 1) for n in columns.shape)
        axis = columns.axis
        asked = {k: self.chunks[dim] for k, dim in enumerate(dims) if dim in self.chunks}
        fixed = {k: shape[k] if n == -1 else min(n, shape[k]) for k, n in asked.items()}
        most = CHUNK_BYTES // itemsize
        fixed.setdefault(axis, fit_shape([shape[axis]], most)[0])
        most //= math.prod(fixed.values())
        if asked:
            sizes = fit_shape([1 if k in fixed else n for k, n in enumerate(shape)], most)
            return tuple(fixed.get(k, size) for k, size in enumerate(sizes))
        return replace_at(_dividing(columns.across, shape, most), axis, fixed[axis])


def _filters(compress: str) -> dict[str, Any]:
    if compress == "none":
        return {}
    name, colon, given = str(compress).partition(":")
    level, highest = _LEVELS.get(name, (0, 0))
    if colon:
        level = int(given) if given.isdecimal() else 0
    if not 1 <= level <= highest:
        raise ValueError(
            f"compress={compress!r} must be none, zlib or zstd, or have a level: "
            "zlib:1 to zlib:9, or zstd:1 to zstd:19."
        )
    return {"compression": name, "complevel": level, "shuffle": True}


def _dividing(block: Shape, shape: Shape, most: int) -> Shape:
    """Cut a block to about `most` cells, so that no chunk lies in two blocks."""
    sizes = list(block)
    for k, size in enumerate(block):
        wanted = fit_shape(sizes[k:], most // math.prod(sizes[:k]))[0]
        if size < shape[k]:
            low = [n for n in range(1, math.isqrt(size) + 1) if size % n == 0]
            divisors = [*low, *(size // n for n in low)]
            wanted = min((abs(math.log(n / wanted)), n) for n in divisors)[1]
        sizes[k] = wanted
    return tuple(sizes)
