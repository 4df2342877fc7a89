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
_DEFAULT_COMPLEVEL = {"zlib": 1, "zstd": 3}
_HIGHEST_COMPLEVEL = {"zlib": 9, "zstd": 19}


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

    def chunks_for(self, dims: tuple[str, ...], blocks: Tiling, itemsize: int) -> Shape:
        """Return chunks of about 1 MiB that hold whole series, but for the sizes asked for."""
        shape = tuple(max(n, 1) for n in blocks.shape)
        axis = blocks.axis
        asked = {k: self.chunks[dim] for k, dim in enumerate(dims) if dim in self.chunks}
        fixed = {k: shape[k] if n == -1 else min(n, shape[k]) for k, n in asked.items()}
        most_values = CHUNK_BYTES // itemsize
        if axis not in fixed:
            fixed[axis] = fit_shape([shape[axis]], most_values)[0]
        room = most_values // math.prod(fixed.values())  # for the other axes
        if asked:
            sizes = fit_shape([1 if k in fixed else n for k, n in enumerate(shape)], room)
            return tuple(fixed.get(k, size) for k, size in enumerate(sizes))
        return replace_at(_dividing(blocks.section, shape, room), axis, fixed[axis])


def _filters(compress: str) -> dict[str, Any]:
    if compress == "none":
        return {}
    name, colon, given = str(compress).partition(":")
    complevel = _DEFAULT_COMPLEVEL.get(name, 0)
    if colon:
        complevel = int(given) if given.isdecimal() else 0
    if not 1 <= complevel <= _HIGHEST_COMPLEVEL.get(name, 0):
        raise ValueError(
            f"compress={compress!r} must be none, zlib or zstd, or have a level: "
            "zlib:1 to zlib:9, or zstd:1 to zstd:19."
        )
    return {"compression": name, "complevel": complevel, "shuffle": True}


def _dividing(block: Shape, shape: Shape, most: int) -> Shape:
    """Cut a block to about `most` cells, so that no chunk lies in two blocks."""
    sizes = list(block)
    for k, size in enumerate(block):
        wanted = fit_shape(sizes[k:], most // math.prod(sizes[:k]))[0]
        is_cut = size < shape[k]
        sizes[k] = _nearest_divisor(size, wanted) if is_cut else wanted
    return tuple(sizes)


def _nearest_divisor(number: int, wanted: int) -> int:
    """Return the divisor that is nearest by ratio; of two, the smaller."""
    small = [n for n in range(1, math.isqrt(number) + 1) if number % n == 0]
    divisors = sorted(small + [number // n for n in small])
    return min(divisors, key=lambda n: abs(math.log(n / wanted)))
