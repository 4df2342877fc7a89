"""What each variable becomes in the output: its type, its attributes and where its values are."""

import dataclasses
import datetime
import math
from typing import Any

import numpy as np

from xgeb.archive import values
from xgeb.archive.model import Key, Variable
from xgeb.archive.record import Record
from xgeb.archive.source import Source
from xgeb.chunked import fit_shape
from xgeb.labelled import analysis, metadata, roles
from xgeb.labelled.request import Request, version
from xgeb.options import Bounds
from xgeb.series.block import rounded_inwards

CHUNK_BYTES = 1 << 20
_STORAGE = (*metadata.MARKERS, *metadata.PACKING, *metadata.RANGES, "_Unsigned")
_ROUNDING = ("least_significant_digit", "quantization", "_Quantize", "_ChunkSizes")


def valid_range(record: Record, key: Key) -> Bounds:
    """Return the range that holds every file's valid range."""
    lows, highs = zip(*map(values.valid_range, record.parts(key)), strict=True)
    return None if math.isinf(min(lows)) else min(lows), None if math.isinf(max(highs)) else max(
        highs
    )


def _unpacked_attributes(
    record: Record, key: Key, dtype: np.dtype[Any], bounds: Bounds
) -> dict[str, Any]:
    """Return the attributes for values in physical units, with one marker for the missing."""
    source = record.first.variable(key).attrs
    attrs = {k: v for k, v in source.items() if k not in _STORAGE and not k.startswith(_ROUNDING)}
    attrs["_FillValue"] = metadata.fill_value(source, dtype, bounds)
    if "missing_value" in source and not np.isnan(attrs["_FillValue"]):
        attrs["missing_value"] = attrs["_FillValue"]
    valid = valid_range(record, key) if record.agree_on_units(key) else (None, None)
    ends = rounded_inwards(valid, dtype)
    if "valid_range" in source and None not in valid:
        return attrs | {"valid_range": np.array(ends)}
    named = zip(("valid_min", "valid_max"), ends, valid, strict=True)
    return attrs | {name: end for name, end, declared in named if declared is not None}


def copied(record: Record, key: Key) -> tuple[Variable, Source]:
    """Return a variable that is carried over: as it is stored, wherever the files allow."""
    variable, parts = record.first.variable(key), record.parts(key)
    attrs, source = dict(variable.attrs), record.stored(key)
    if variable.dtype.kind in "fiu" and variable.user_type is None:
        meanings = {
            (p.dtype.kind, values.packing(p), values.valid_range(p), str(p.attrs.get("_Unsigned")))
            for p in parts
        }
        markers = [sorted(set(map(str, _markers(part)))) for part in parts]
        if len(meanings) > 1 or not record.agree_on_units(key):
            source = record.decoded(key, check_range=False)
            attrs = _unpacked_attributes(record, key, source.dtype, (None, None))
            attrs.pop("missing_value", None)
            attrs["_FillValue"] = source.dtype.type(np.nan)
        elif len(markers[0]) > 1 or any(other != markers[0] for other in markers):
            marker = source.dtype.type(next(m for part in parts for m in _markers(part)))
            attrs |= {
                name: marker for name in metadata.MARKERS if name in attrs or name == "_FillValue"
            }
            source = record.stored(key, marker)
        elif "_FillValue" in attrs and markers[0]:
            attrs["_FillValue"] = _markers(variable)[0]
        if len({str(part.attrs.get("actual_range")) for part in parts}) > 1:
            attrs.pop("actual_range", None)
    chunks = _copy_chunks(variable, source)
    return dataclasses.replace(
        variable, shape=source.shape, dtype=source.dtype, attrs=attrs, chunks=chunks
    ), source


def _markers(variable: Variable) -> list[Any]:
    """Return the declared markers that the variable's type can hold."""
    declared = np.array(metadata.markers(variable.attrs), object)
    if variable.dtype.kind in "iu":
        limits = np.iinfo(variable.dtype)
        declared = np.array(
            [m for m in declared if limits.min <= m <= limits.max and m == int(m)], object
        )
    with np.errstate(over="ignore"):
        return list(declared.astype(variable.dtype))


def _copy_chunks(variable: Variable, source: Source) -> tuple[int, ...] | None:
    """Keep the input's chunks, unless they are a few values each, as along an unlimited time."""
    if not variable.dims:
        return None
    if variable.chunks is not None and math.prod(source.chunks) >= 1024:
        return tuple(max(min(pair), 1) for pair in zip(source.chunks, source.shape, strict=True))
    return tuple(fit_shape(source.shape, CHUNK_BYTES // source.dtype.itemsize))


def denoised(
    record: Record, request: Request, source: Source, columns: tuple[int, ...]
) -> Variable:
    """Return a result, in chunks that lie within the blocks that are denoised."""
    attrs = _unpacked_attributes(record, source.key, source.dtype, request.job.plan.bounds)
    attrs[metadata.RECORD] = metadata.result_attributes(attrs, request.record)[metadata.RECORD]
    chunks, length = list(columns), max(source.shape[request.axis], 1)
    chunks[request.axis] = 1
    chunks[request.axis] = fit_shape(
        [length], CHUNK_BYTES // (source.dtype.itemsize * math.prod(chunks))
    )[0]
    return dataclasses.replace(
        record.first.variable(source.key),
        shape=source.shape,
        dtype=source.dtype,
        attrs=attrs,
        chunks=tuple(chunks),
        user_type=None,
    )


def standard_error(name: str, result: Variable, request: Request) -> Variable:
    """Return the companion of a result, and link the result to it."""
    linked = roles.text(request.variable, "ancillary_variables").split()
    result.attrs["ancillary_variables"] = " ".join(dict.fromkeys([*linked, f"{name}_stderr"]))
    attrs = analysis.attributes("stderr", request.variable)
    attrs |= {k: result.attrs[k] for k in ("coordinates", "grid_mapping") if k in result.attrs}
    attrs |= {"_FillValue": result.dtype.type(np.nan), metadata.RECORD: request.record}
    return dataclasses.replace(result, attrs=attrs)


def history(earlier: Any, names: list[str], requests: list[Request], notes: list[str]) -> str:
    """Return the history with one more line."""
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    methods = ", ".join(dict.fromkeys(request.job.plan.method.name for request in requests))
    dims = ", ".join(dict.fromkeys(str(request.dim) for request in requests))
    line = f"{now}: xgeb {version()} denoised {', '.join(names)} along {dims}, method {methods}"
    line = ". ".join([line, " ".join(notes)] if notes else [line])
    earlier = earlier.decode("latin-1") if isinstance(earlier, bytes) else earlier
    lines = [] if earlier is None else earlier if isinstance(earlier, list) else [earlier]
    return "\n".join(filter(None, [*(str(old).rstrip("\n") for old in lines), line]))
