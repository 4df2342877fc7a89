"""What each variable becomes in the output: its type, its attributes and where its values are."""

import dataclasses
import datetime
import math
from typing import Any

import numpy as np

from xgeb.archive.formats.data_model import Key, Variable
from xgeb.archive.joining.multifile import MultiFileDataset
from xgeb.archive.joining.source import Source
from xgeb.archive.planning.blocks import Shape, ceil_div, clipped
from xgeb.archive.planning.storage import CHUNK_BYTES
from xgeb.arrays import Bounds, fit_shape, rounded_inwards
from xgeb.cf import missing, packing, time_units
from xgeb.labelled import analysis, filled
from xgeb.labelled.selection import label
from xgeb.labelled.variable import RECORD, CheckedVariable, result_attributes
from xgeb.version import VERSION

FEWEST_IN_A_CHUNK = 1024  # values; smaller chunks take longer to look up than to read
_STORAGE = (*packing.PACKING, *packing.RANGES, "_Unsigned")


def valid_range(joined: MultiFileDataset, key: Key) -> Bounds:
    """Return the range that holds every file's valid range."""
    each = [packing.valid_range(part.attrs, part.dtype) for part in joined.parts(key)]
    low = min(low for low, _ in each)
    high = max(high for _, high in each)
    return None if math.isinf(low) else low, None if math.isinf(high) else high


def _without_storage(source: dict[str, Any]) -> dict[str, Any]:
    stale = (*_STORAGE, *missing.marker_names(source))
    return {k: v for k, v in source.items() if k not in stale and not packing.describes_rounding(k)}


def _unpacked_attributes(joined: MultiFileDataset, key: Key, fill: Any) -> dict[str, Any]:
    """Return the attributes for values in physical units, with one marker for the missing."""
    source = joined.described(key).attrs
    dtype = fill.dtype
    attrs = _without_storage(source)
    attrs["_FillValue"] = fill
    if not np.isnan(fill):
        attrs |= dict.fromkeys(missing.marker_names(source), fill)
    valid = valid_range(joined, key) if joined.retiming(key) is None else (None, None)
    ends = rounded_inwards(valid, dtype)
    if "valid_range" in source and None not in valid:
        return attrs | {"valid_range": np.array(ends)}
    limits = zip(("valid_min", "valid_max"), ends, valid, strict=True)
    return attrs | {name: end for name, end, declared in limits if declared is not None}


def copied(joined: MultiFileDataset, key: Key) -> tuple[Variable, Source]:
    """Return a variable that is carried over: as it is stored, wherever the files allow."""
    variable = joined.described(key)
    parts = joined.parts(key)
    attrs = dict(variable.attrs)
    source = joined.stored(key)
    if variable.dtype.kind in "fiu" and variable.user_type is None:
        attrs, source = _copied_numbers(joined, key)
        if len({str(part.attrs.get("actual_range")) for part in parts}) > 1:
            attrs.pop("actual_range", None)
    codecs = variable.codecs
    if codecs is not None and (
        source.dtype != variable.dtype or not _filters_still_apply(source, parts)
    ):
        codecs = {k: v for k, v in codecs.items() if k not in ("filters", "fill_value")}
    chunks = _copy_chunks(variable, source)
    copy = dataclasses.replace(
        variable, dtype=source.dtype, attrs=attrs, chunks=chunks, codecs=codecs
    )
    return copy, source


def _filters_still_apply(source: Source, parts: list[Variable]) -> bool:
    """Return whether Zarr's filters, which may round, get just the values that they gave."""
    filters = {str((part.codecs or {}).get("filters")) for part in parts}
    return len(filters) == 1 and all(piece.recode is None for piece in source.pieces)


def _copied_numbers(joined: MultiFileDataset, key: Key) -> tuple[dict[str, Any], Source]:
    """Return a numeric variable's attributes and values, recoded only where the files differ."""
    attrs = dict(joined.described(key).attrs)
    parts = joined.parts(key)
    markers = [_markers(part) for part in parts]

    source = joined.retimed(key)
    if source is not None:  # the files count time from different epochs
        attrs = _without_storage(attrs)
        if any(not math.isnan(marker) for own in markers for marker in own):
            no_time = time_units.NO_TIME if source.dtype.kind == "i" else np.nan
            attrs["_FillValue"] = source.dtype.type(no_time)
        return attrs, source

    if len(set(map(_meaning, parts))) > 1:  # they are packed differently
        source = joined.decoded(key, check_range=False)
        return _unpacked_attributes(joined, key, source.dtype.type(np.nan)), source

    source = joined.stored(key)
    marker_sets = {frozenset(map(str, own)) for own in markers}  # as text, since NaN != NaN
    if len(marker_sets) > 1 or len(marker_sets.pop()) > 1:  # there are several markers
        marker = _one_marker(markers, source.dtype, attrs)
        attrs |= dict.fromkeys(["_FillValue", *missing.marker_names(attrs)], marker)
        return attrs, joined.stored(key, marker)
    if "_FillValue" in attrs and markers[0]:
        attrs["_FillValue"] = markers[0][0]
    return attrs, source


def _one_marker(markers: list[list[Any]], dtype: np.dtype[Any], attrs: dict[str, Any]) -> Any:
    """Return a marker that all files have; else one at the type's end, since 0 may be data."""
    shared = [marker for marker in markers[0] if all(marker in own for own in markers)]
    if shared or dtype.kind == "f":
        return dtype.type(shared[0] if shared else np.nan)
    meant = packing.effective_dtype(attrs, dtype)
    return meant.type(missing.default_fill(meant)).astype(dtype)


def _meaning(variable: Variable) -> tuple[Any, ...]:
    """Return what must agree between files for their stored numbers to mean the same."""
    attrs = variable.attrs
    dtype = variable.dtype
    scale = packing.scale_and_offset(attrs)
    valid = packing.valid_range(attrs, dtype)
    meant = packing.effective_dtype(attrs, dtype)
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
    shards = (variable.codecs or {}).get("shards")
    if shards:  # each is one file, so is written whole
        return clipped(shards, source.shape)
    if variable.chunks is not None and math.prod(source.chunks) >= FEWEST_IN_A_CHUNK:
        return clipped(source.chunks, source.shape)
    return tuple(fit_shape(source.shape, CHUNK_BYTES // source.dtype.itemsize))


def denoised(
    joined: MultiFileDataset, checked: CheckedVariable, source: Source, chunks: Shape, block: Shape
) -> Variable:
    """Return a result in these chunks, which is written in blocks of that shape."""
    variable = joined.described(source.key)
    fill = missing.fill_value(variable.attrs, source.dtype, checked.job.settings.bounds)
    attrs = _unpacked_attributes(joined, source.key, fill)
    attrs[RECORD] = result_attributes(attrs, checked.record)[RECORD]
    codecs = variable.codecs
    if codecs:
        is_sharded = "shards" in codecs
        codecs = {"compressors": codecs["compressors"]}
        if is_sharded:  # then a block, rounded up to whole chunks, is one shard
            sizes = zip(block, chunks, strict=True)
            codecs["shards"] = tuple(ceil_div(max(n, 1), chunk) * chunk for n, chunk in sizes)
    return dataclasses.replace(
        variable,
        dtype=source.dtype,
        attrs=attrs,
        chunks=chunks,
        codecs=codecs,
        user_type=None,
    )


def with_ancillary(result: Variable, checked: CheckedVariable, names: list[str]) -> Variable:
    """Return the result with links to its companions, beside the input's own links."""
    if not names:
        return result
    links = {"ancillary_variables": filled.linked(checked.variable, *names)}
    return dataclasses.replace(result, attrs=result.attrs | links)


def fill_flag(name: str, result: Variable, checked: CheckedVariable) -> Variable:
    """Return the description of the flag that marks a result's filled values."""
    attrs = filled.flag_attributes(name, result, checked.record)
    return dataclasses.replace(result, dtype=np.dtype(np.int8), attrs=attrs)


def standard_error(result: Variable, checked: CheckedVariable) -> Variable:
    """Return the description of a result's standard error."""
    attrs = analysis.attributes("stderr", checked.variable)
    attrs |= {k: result.attrs[k] for k in ("coordinates", "grid_mapping") if k in result.attrs}
    attrs |= {"_FillValue": result.dtype.type(np.nan), RECORD: checked.record}
    return dataclasses.replace(result, attrs=attrs)


def history(earlier: Any, chosen: dict[Key, CheckedVariable], notes: list[str]) -> str:
    """Return the history with one more line."""
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    names = ", ".join(map(label, chosen))
    methods = ", ".join(dict.fromkeys(c.job.settings.method.name for c in chosen.values()))
    dims = ", ".join(dict.fromkeys(str(checked.dim) for checked in chosen.values()))
    line = f"{now}: xgeb {VERSION} denoised {names} along {dims}, method {methods}"
    if notes:
        line += ". " + " ".join(notes)
    return "\n".join([*_entries(earlier), line])


def _entries(history: Any) -> list[str]:
    """Return a history's entries. The attribute may be absent, text, bytes or a list."""
    if history is None:
        return []
    if isinstance(history, bytes):
        history = history.decode("latin-1")
    if not isinstance(history, list):
        history = [history]
    entries = [str(entry).rstrip("\n") for entry in history]
    return [entry for entry in entries if entry]
