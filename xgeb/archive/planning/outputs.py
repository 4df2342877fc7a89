"""What each variable becomes in the output: its type, its attributes and where its values are."""

import dataclasses
import datetime
import math
from typing import Any

import numpy as np

from xgeb.archive.formats.model import Key, Variable
from xgeb.archive.joining.record import Record
from xgeb.archive.joining.source import Source
from xgeb.arrays import Bounds, fit_shape, rounded_inwards
from xgeb.cf import missing, packing, ranges
from xgeb.cf.attributes import text
from xgeb.labelled import analysis, metadata
from xgeb.labelled.checking import CheckedVariable
from xgeb.version import VERSION

CHUNK_BYTES = 1 << 20
_STORAGE = (*missing.MARKERS, *packing.PACKING, *ranges.RANGES, "_Unsigned")
_ROUNDING = ("least_significant_digit", "quantization", "_Quantize", "_ChunkSizes")


def valid_range(record: Record, key: Key) -> Bounds:
    """Return the range that holds every file's valid range."""
    each = [ranges.valid_range(part.attrs, part.dtype) for part in record.parts(key)]
    low, high = min(low for low, _ in each), max(high for _, high in each)
    return None if math.isinf(low) else low, None if math.isinf(high) else high


def _unpacked_attributes(
    record: Record, key: Key, dtype: np.dtype[Any], bounds: Bounds
) -> dict[str, Any]:
    """Return the attributes for values in physical units, with one marker for the missing."""
    source = record.first.variable(key).attrs
    attrs = {k: v for k, v in source.items() if k not in _STORAGE and not k.startswith(_ROUNDING)}
    attrs["_FillValue"] = missing.fill_value(source, dtype, bounds)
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
        meanings = set(map(_meaning, parts))
        markers = [sorted(set(map(str, _markers(part)))) for part in parts]
        if len(meanings) > 1 or not record.agree_on_units(key):
            source = record.decoded(key, check_range=False)
            attrs = _unpacked_attributes(record, key, source.dtype, (None, None))
            attrs.pop("missing_value", None)
            attrs["_FillValue"] = source.dtype.type(np.nan)
        elif len(markers[0]) > 1 or any(other != markers[0] for other in markers):
            marker = source.dtype.type(next(m for part in parts for m in _markers(part)))
            attrs |= {
                name: marker for name in missing.MARKERS if name in attrs or name == "_FillValue"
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


def _meaning(variable: Variable) -> tuple[Any, ...]:
    """Return what must agree between files for their stored numbers to mean the same."""
    attrs, dtype = variable.attrs, variable.dtype
    scale, valid = packing.scale_and_offset(attrs), ranges.valid_range(attrs, dtype)
    return dtype.kind, scale, valid, str(attrs.get("_Unsigned"))


def _markers(variable: Variable) -> list[Any]:
    """Return the declared markers that the variable's type can hold."""
    declared = np.array(missing.declared_markers(variable.attrs), object)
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
    record: Record, checked: CheckedVariable, source: Source, columns: tuple[int, ...]
) -> Variable:
    """Return a result, in chunks that lie within the blocks that are denoised."""
    attrs = _unpacked_attributes(record, source.key, source.dtype, checked.job.settings.bounds)
    attrs[metadata.RECORD] = metadata.result_attributes(attrs, checked.record)[metadata.RECORD]
    chunks, length = list(columns), max(source.shape[checked.axis], 1)
    chunks[checked.axis] = 1
    chunks[checked.axis] = fit_shape(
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


def standard_error(name: str, result: Variable, checked: CheckedVariable) -> Variable:
    """Return the companion of a result, and link the result to it."""
    linked = text(checked.variable, "ancillary_variables").split()
    result.attrs["ancillary_variables"] = " ".join(dict.fromkeys([*linked, f"{name}_stderr"]))
    attrs = analysis.attributes("stderr", checked.variable)
    attrs |= {k: result.attrs[k] for k in ("coordinates", "grid_mapping") if k in result.attrs}
    attrs |= {"_FillValue": result.dtype.type(np.nan), metadata.RECORD: checked.record}
    return dataclasses.replace(result, attrs=attrs)


def history(earlier: Any, names: list[str], chosen: list[CheckedVariable], notes: list[str]) -> str:
    """Return the history with one more line."""
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    methods = ", ".join(dict.fromkeys(checked.job.settings.method.name for checked in chosen))
    dims = ", ".join(dict.fromkeys(str(checked.dim) for checked in chosen))
    line = f"{now}: xgeb {VERSION} denoised {', '.join(names)} along {dims}, method {methods}"
    line = ". ".join([line, " ".join(notes)] if notes else [line])
    earlier = earlier.decode("latin-1") if isinstance(earlier, bytes) else earlier
    lines = [] if earlier is None else earlier if isinstance(earlier, list) else [earlier]
    return "\n".join(filter(None, [*(str(old).rstrip("\n") for old in lines), line]))
