"""What each variable becomes in the output: its type, its attributes and where its values are."""

import dataclasses
import datetime
import math
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import Key, Variable
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.joining.source import Source
from xgeb.archive.planning.blocks import Shape
from xgeb.archive.planning.storage import CHUNK_BYTES
from xgeb.arrays import Bounds, fit_shape, rounded_inwards
from xgeb.cf import missing, packing, time_units
from xgeb.cf.attributes import text
from xgeb.labelled import analysis
from xgeb.labelled.variable import RECORD, CheckedVariable, result_attributes
from xgeb.version import VERSION

_STORAGE = (*packing.PACKING, *packing.RANGES, "_Unsigned")


def valid_range(record: MultiFileDataset, key: Key) -> Bounds:
    """Return the range that holds every file's valid range."""
    each = [packing.valid_range(part.attrs, part.dtype) for part in record.parts(key)]
    low = min(low for low, _ in each)
    high = max(high for _, high in each)
    return None if math.isinf(low) else low, None if math.isinf(high) else high


def _without_storage(source: dict[str, Any]) -> dict[str, Any]:
    stale = (*_STORAGE, *missing.marker_names(source))
    return {k: v for k, v in source.items() if k not in stale and not packing.describes_rounding(k)}


def _unpacked_attributes(record: MultiFileDataset, key: Key, fill: Any) -> dict[str, Any]:
    """Return the attributes for values in physical units, with one marker for the missing."""
    source = record.described(key).attrs
    dtype = fill.dtype
    named = [] if np.isnan(fill) else missing.marker_names(source)
    attrs = _without_storage(source) | dict.fromkeys(["_FillValue", *named], fill)
    valid = valid_range(record, key) if record.retiming(key) is None else (None, None)
    ends = rounded_inwards(valid, dtype)
    if "valid_range" in source and None not in valid:
        return attrs | {"valid_range": np.array(ends)}
    limits = zip(("valid_min", "valid_max"), ends, valid, strict=True)
    return attrs | {name: end for name, end, declared in limits if declared is not None}


def copied(record: MultiFileDataset, key: Key) -> tuple[Variable, Source]:
    """Return a variable that is carried over: as it is stored, wherever the files allow."""
    variable = record.described(key)
    parts = record.parts(key)
    attrs = dict(variable.attrs)
    source = record.stored(key)
    if variable.dtype.kind in "fiu" and variable.user_type is None:
        attrs, source = _copied_numbers(record, key)
        if len({str(part.attrs.get("actual_range")) for part in parts}) > 1:
            attrs.pop("actual_range", None)
    codecs = variable.codecs
    if codecs is not None and (source.dtype != variable.dtype or not _is_plain(source, parts)):
        codecs = {k: v for k, v in codecs.items() if k not in ("filters", "fill_value")}
    chunks = _copy_chunks(variable, source)
    changes = {"dtype": source.dtype, "attrs": attrs, "chunks": chunks, "codecs": codecs}
    return dataclasses.replace(variable, **changes), source  # type: ignore[arg-type]


def _is_plain(source: Source, parts: list[Variable]) -> bool:
    """Return whether Zarr's filters, which may round, get just the values that they gave."""
    filters = {str((part.codecs or {}).get("filters")) for part in parts}
    return len(filters) == 1 and all(piece.recode is None for piece in source.pieces)


def _copied_numbers(record: MultiFileDataset, key: Key) -> tuple[dict[str, Any], Source]:
    attrs = dict(record.described(key).attrs)
    parts = record.parts(key)
    markers = [_markers(part) for part in parts]
    if (source := record.retimed(key)) is not None:
        fill = source.dtype.type(time_units.NO_TIME if source.dtype.kind == "i" else np.nan)
        marked = any(marker == marker for own in markers for marker in own)
        return _without_storage(attrs) | ({"_FillValue": fill} if marked else {}), source
    if len(set(map(_meaning, parts))) > 1:
        source = record.decoded(key, check_range=False)
        return _unpacked_attributes(record, key, source.dtype.type(np.nan)), source
    source = record.stored(key)
    spelled = {frozenset(map(str, own)) for own in markers}
    if len(spelled) > 1 or len(spelled.pop()) > 1:
        marker = _one_marker(markers, source.dtype, attrs)
        attrs |= dict.fromkeys(["_FillValue", *missing.marker_names(attrs)], marker)
        return attrs, record.stored(key, marker)
    if "_FillValue" in attrs and markers[0]:
        attrs["_FillValue"] = markers[0][0]
    return attrs, source


def _one_marker(markers: list[list[Any]], dtype: np.dtype[Any], attrs: dict[str, Any]) -> Any:
    """Return a marker that all files have; else one at the type's end, since 0 may be data."""
    shared = [marker for marker in markers[0] if all(marker in own for own in markers)]
    if shared or dtype.kind == "f":
        return dtype.type(shared[0] if shared else np.nan)
    meant = packing.meant_type(attrs, dtype)
    return meant.type(missing.default_fill(meant)).astype(dtype)


def _meaning(variable: Variable) -> tuple[Any, ...]:
    """Return what must agree between files for their stored numbers to mean the same."""
    attrs = variable.attrs
    dtype = variable.dtype
    scale = packing.scale_and_offset(attrs)
    valid = packing.valid_range(attrs, dtype)
    meant = packing.meant_type(attrs, dtype)
    return dtype.kind, scale, valid, None if meant == dtype else meant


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
    if shards := (variable.codecs or {}).get("shards"):  # each is one file, so is written whole
        return tuple(max(min(pair), 1) for pair in zip(shards, source.shape, strict=True))
    if variable.chunks is not None and math.prod(source.chunks) >= 1024:
        return tuple(max(min(pair), 1) for pair in zip(source.chunks, source.shape, strict=True))
    return tuple(fit_shape(source.shape, CHUNK_BYTES // source.dtype.itemsize))


def denoised(
    record: MultiFileDataset, checked: CheckedVariable, source: Source, chunks: Shape, block: Shape
) -> Variable:
    """Return a result in these chunks, which is written in blocks of that shape."""
    variable = record.described(source.key)
    fill = missing.fill_value(variable.attrs, source.dtype, checked.job.settings.bounds)
    attrs = _unpacked_attributes(record, source.key, fill)
    attrs[RECORD] = result_attributes(attrs, checked.record)[RECORD]
    codecs = variable.codecs and {"compressors": variable.codecs["compressors"]}
    if codecs and "shards" in (variable.codecs or {}):  # then a block is one shard
        codecs["shards"] = tuple(-(-max(n, 1) // k) * k for n, k in zip(block, chunks, strict=True))
    return dataclasses.replace(
        variable,
        dtype=source.dtype,
        attrs=attrs,
        chunks=chunks,
        codecs=codecs,
        user_type=None,
    )


def standard_error(name: str, result: Variable, checked: CheckedVariable) -> Variable:
    """Return the companion of a result, and link the result to it."""
    linked = text(checked.variable, "ancillary_variables").split()
    result.attrs["ancillary_variables"] = " ".join(dict.fromkeys([*linked, f"{name}_stderr"]))
    attrs = analysis.attributes("stderr", checked.variable)
    attrs |= {k: result.attrs[k] for k in ("coordinates", "grid_mapping") if k in result.attrs}
    attrs |= {"_FillValue": result.dtype.type(np.nan), RECORD: checked.record}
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
