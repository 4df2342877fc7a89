"""Quality flags: which belong to a variable, and which of their values call a sample bad.

A flag is read by what it states: CF's `flag_meanings` with `flag_values` or `flag_masks` (section
3.5), ARM's assessments, or the name of a scale that Argo, OceanSITES or QARTOD has fixed.
"""

import dataclasses
import enum
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xgeb.cf.attributes import Attributes, text, words
from xgeb.cf.conditions import Condition, as_number, as_text
from xgeb.cf.decoding import stored_attributes
from xgeb.cf.missing import declared_markers, marker_names
from xgeb.cf.packing import effective_dtype, reinterpreted, scale_and_offset

# How the conventions name the flag of a variable {0}.
_CONVENTIONAL_NAMES = r"qc_{0}|{0}_(qc|qc_agg|quality_control|qartod\w*)|qartod_{0}_\w+_flag"
_PLAIN_NAMES = r"{0}_(quality_)?flags?"

# Argo's and OceanSITES' table 2 and QARTOD agree on these: 3 is probably bad or suspect, 4 is bad,
# and 9 is missing. Argo's table 2a is another scale, which grades whole profiles with letters.
_BAD_ON_THE_SCALE = (3, 4, 9)
_SCALE = re.compile(r"(argo|oceansites) reference table 2\b|qartod", re.IGNORECASE)
_FILES_ON_THE_SCALE = re.compile(r"\b(argo|oceansites)", re.IGNORECASE)

_GOOD = r"good|ok|okay|pass(ed)?|valid|best|excellent|acceptable|accepted|usable|reliable"
_BAD = (
    r"bad|fail\w*|suspect|suspicious|questionable|doubtful|dubious|invalid|incorrect|erroneous"
    r"|errors?|faults?|faulty|reject\w*|unusable|unreliable|missing|no ?data|do not use"
)
_ABSENT = r"missing|no ?data"  # bad, but at neither end of a scale of quality
_NOT = r"no|not|non|none|never|without|zero|free (of|from)"
_NOT_AFTER = r"free|absent|none|false|not (detected|found|present|set)"  # as in "error_free"
# Meanings that pass no judgement: the sample was not tested, or somebody has put it right.
_NEUTRAL = (
    r"unknown|un(checked|tested|evaluated|assessed|used)|raw|nominal|changed|corrected|adjusted"
    r"|calibrated|interpolated|estimated|indeterminate|no (qc|quality)"
    r"|not (yet )?(used|evaluated|tested|checked|assessed|applied|performed)"
)


FILL_MEANINGS = "not_filled filled"  # of xgeb's own flag, NAME_filled


class Verdict(enum.Enum):
    """What one meaning says of a sample."""

    GOOD = enum.auto()
    BAD = enum.auto()
    NEUTRAL = enum.auto()
    UNCLEAR = enum.auto()


@dataclasses.dataclass(frozen=True)
class Reading:
    """The conditions that a trusted sample meets, and what could not be understood."""

    conditions: tuple[Condition, ...] = ()
    doubt: str = ""  # it completes "... is not followed, since"


def is_named_for(flag: Hashable, name: Hashable) -> bool:
    """Return whether a name is that of the variable's flag, as TEMP_QC or qc_temp is."""
    pattern = f"{_CONVENTIONAL_NAMES}|{_PLAIN_NAMES}".format(re.escape(str(name)))
    return bool(re.fullmatch(pattern, str(flag), re.IGNORECASE))


def has_conventional_name(flag: Hashable) -> bool:
    """Return whether a flag's name says what it judges, which may be no variable: POSITION_QC."""
    return bool(re.fullmatch(_CONVENTIONAL_NAMES.format(".+"), str(flag), re.IGNORECASE))


def marks_fills(attrs: Attributes) -> bool:
    """Return whether a variable is the flag of the values that an earlier run filled in."""
    return "xgeb" in attrs and as_text(attrs.get("flag_meanings", "")) == FILL_MEANINGS


def states_meanings(flag: xr.Variable) -> bool:
    return bool(_meanings(flag) or _assessments(flag.attrs, "(bit|flag)"))


def holds_classes(flag: xr.Variable) -> bool:
    """Return whether no meaning judges a sample, but for its absence: "ocean land missing"."""
    meanings = _meanings(flag, "flag_assessments") or _meanings(flag)
    present = [meaning for meaning in meanings if not re.search(_ABSENT, words(meaning))]
    return bool(meanings) and {Verdict.GOOD, Verdict.BAD}.isdisjoint(map(_verdict, present))


def values_by_meaning(flag: xr.Variable) -> dict[str, Any]:
    """Return the value of each meaning, for a flag whose values exclude each other."""
    values = _listed(flag, "flag_values")
    meanings = _meanings(flag)
    if len(values) != len(meanings) or "flag_masks" in flag.attrs:
        return {}
    return dict(zip(meanings, _unpacked(flag, values), strict=True))


def fill_among_values(flag: xr.Variable, condition: Condition) -> float:
    """Return a marker that decoding has made NaN, if the condition or the flag lists it."""
    attrs = stored_attributes(flag)
    markers = _unpacked(flag, declared_markers(attrs, marker_names(attrs)))
    listed = _unpacked(flag, _listed(flag, "flag_values"))
    if condition.bits is None and not condition.is_ordering:
        listed = [*condition.values, *listed]
    return next((value for value in listed if value in markers), np.nan)


def read(name: str, flag: xr.Variable, file_attrs: Attributes) -> Reading:
    """Return what a flag says of the samples to trust."""
    if marks_fills(flag.attrs):
        return _excluding(name, [1])
    by_arm = _read_assessments(name, flag, file_attrs)
    if by_arm is not None:
        return by_arm
    meanings = _meanings(flag)
    values = _listed(flag, "flag_values")
    masks = _listed(flag, "flag_masks")
    verdicts = [_verdict(meaning) for meaning in meanings]
    assessments = _meanings(flag, "flag_assessments")  # ARM's, for meanings that describe a test
    if assessments:
        verdicts = [_verdict(assessment) for assessment in assessments]
        meanings = assessments

    if masks and len(masks) == len(verdicts) and len(values) in (0, len(masks)):
        return _read_bits(name, flag, masks, values, meanings, verdicts)
    if values and not masks and len(values) == len(verdicts):
        return _read_values(name, flag, values, meanings, verdicts)
    if not masks and _is_on_the_scale(name, flag, file_attrs, values, verdicts):
        return _excluding(name, list(_BAD_ON_THE_SCALE))
    if meanings:
        return Reading(doubt="its meanings and its values do not pair up")
    return Reading(doubt="it does not say what its values mean")


def _verdict(meaning: str) -> Verdict:
    phrase = words(meaning)
    phrase = re.sub(
        rf"\b(({_NOT}) ({_BAD})|(?!{_ABSENT})({_BAD}) ({_NOT_AFTER}))\b", "good", phrase
    )
    phrase = re.sub(rf"\b({_NOT}) ({_GOOD})\b", "bad", phrase)
    # From further off, a negation may reach a word or not: "no_sensor_fault", "no_fix_bad_signal".
    phrase = re.sub(rf"(?<!do )\b({_NOT}) (?!data (or|and) ).*\b({_GOOD}|{_BAD})\b", "", phrase)
    is_good = re.search(rf"\b({_GOOD})\b", phrase)
    if re.search(rf"\b({_BAD})\b", phrase):
        return Verdict.UNCLEAR if is_good else Verdict.BAD
    if is_good and not re.search(r"\b(out|outside|below|above|beyond) ", phrase):  # "valid range"
        return Verdict.GOOD
    return Verdict.NEUTRAL if re.search(rf"\b({_NEUTRAL})\b", phrase) else Verdict.UNCLEAR


def _read_values(
    name: str, flag: xr.Variable, values: list[Any], meanings: list[str], verdicts: list[Verdict]
) -> Reading:
    """Values exclude each other. So one that ranks below every good value is not good."""
    if Verdict.GOOD not in verdicts and Verdict.BAD not in verdicts:
        return Reading(doubt="none of its meanings is good or bad")
    if set(verdicts) == {Verdict.BAD} and len(values) > 1 and 0 in values:  # "low_error high_error"
        return Reading(doubt="all of its meanings sound bad")
    worse = _worse_than_good(meanings, verdicts)
    bad = []
    unclear = []
    for k, verdict in enumerate(verdicts):
        if verdict is Verdict.BAD or (verdict is Verdict.UNCLEAR and k in worse):
            bad.append(values[k])
        elif verdict is Verdict.UNCLEAR and Verdict.GOOD in verdicts:
            unclear.append(meanings[k])
    doubt = f"it does not say whether {', '.join(unclear)} is bad" if unclear else ""
    return Reading(_excluding(name, _unpacked(flag, bad)).conditions, doubt)


def _worse_than_good(meanings: list[str], verdicts: list[Verdict]) -> range:
    """Return the places on the bad side of the good meanings, if their order shows that side."""
    good = [k for k, verdict in enumerate(verdicts) if verdict is Verdict.GOOD]
    if not good:
        return range(0)
    ranked = [
        k
        for k, meaning in enumerate(meanings)
        if verdicts[k] is not Verdict.NEUTRAL and not re.search(_ABSENT, words(meaning))
    ]
    bad = [k for k in ranked if verdicts[k] is Verdict.BAD]
    if bad and bad[-1] < good[0]:
        return range(good[0])
    # With no bad meaning, a list that starts with the good one goes on to what can be wrong.
    is_best_first = bad[0] > good[0] if bad else all(k >= good[0] for k in ranked)
    return range(good[-1] + 1, len(verdicts)) if is_best_first else range(0)


def _excluding(name: str, bad: list[Any]) -> Reading:
    return Reading((Condition(name, "not in", tuple(bad)),)) if bad else Reading()


def _read_bits(
    name: str,
    flag: xr.Variable,
    masks: list[Any],
    values: list[Any],
    meanings: list[str],
    verdicts: list[Verdict],
) -> Reading:
    """A meaning holds where a bit of its mask is set, or where those bits equal its value."""
    span = 256 ** _stored_type(flag).itemsize  # the highest bit of a signed type is negative
    conditions = []
    bad_bits = 0
    for k, verdict in enumerate(verdicts):
        if verdict is not Verdict.BAD:
            continue
        mask = int(masks[k]) % span
        if values:
            conditions.append(Condition(name, "!=", (int(values[k]) % span,), mask))
        else:
            bad_bits |= mask
    if bad_bits:
        conditions.append(Condition(name, "==", (0,), bad_bits))
    unclear = [
        m for m, verdict in zip(meanings, verdicts, strict=True) if verdict is Verdict.UNCLEAR
    ]
    if unclear:
        return Reading(tuple(conditions), f"it does not say whether {', '.join(unclear)} is bad")
    if not conditions and Verdict.GOOD in verdicts:
        return Reading(doubt="none of its bits means bad")
    return Reading(tuple(conditions))


def _read_assessments(name: str, flag: xr.Variable, file_attrs: Attributes) -> Reading | None:
    """ARM assesses each bit or value as Bad or Indeterminate: in the flag, or once in the file."""
    values = _assessments(flag.attrs, "flag")
    if values:
        return _excluding(name, [k for k, verdict in values.items() if verdict is Verdict.BAD])
    bits = _assessments(flag.attrs, "bit")
    if not bits and name.rpartition("/")[2].startswith("qc_") and not _meanings(flag):
        bits = _assessments(file_attrs, "qc_bit")
    if not bits:
        return None
    mask = sum(
        1 << (k - 1) for k, verdict in bits.items() if verdict is Verdict.BAD and 0 < k <= 64
    )
    return Reading((Condition(name, "==", (0,), mask),)) if mask else Reading()


def _assessments(attrs: Attributes, prefix: str) -> dict[int, Verdict]:
    found = {}
    for attribute, assessment in attrs.items():
        match = re.fullmatch(rf"{prefix}_(?P<number>\d+)_assessment", str(attribute))
        if match:
            found[int(match["number"])] = _verdict(as_text(assessment))
    return found


def _is_on_the_scale(
    name: str, flag: xr.Variable, file_attrs: Attributes, values: list[Any], verdicts: list[Verdict]
) -> bool:
    """Return whether a flag names that scale, or its incomplete meanings start as Argo's do."""
    if verdicts:
        start = [Verdict.NEUTRAL, Verdict.GOOD, Verdict.GOOD, Verdict.BAD, Verdict.BAD]
        return verdicts[:5] == start and values[:5] in ([], [0, 1, 2, 3, 4])
    stated = " ".join(text(flag, key) for key in ("conventions", "Conventions"))
    if stated.strip():
        return bool(_SCALE.search(stated))
    if _SCALE.search(f"{name} {text(flag, 'long_name')} {text(flag, 'references')}"):
        return True
    conventions = as_text(file_attrs.get("Conventions", ""))
    return name.upper().endswith("_QC") and bool(_FILES_ON_THE_SCALE.search(conventions))


def _meanings(flag: xr.Variable, attribute: str = "flag_meanings") -> list[str]:
    """CF separates meanings by blanks. Files also use commas, or a list of texts."""
    stated = flag.attrs.get(attribute, "")
    if isinstance(stated, list | tuple | np.ndarray) and len(stated) > 1:
        return [as_text(meaning) for meaning in stated]
    joined = " ".join(map(as_text, np.ravel(stated)))
    parts = joined.split("," if "," in joined else None)
    return [part.strip() for part in parts if part.strip()]


def _stored_type(flag: xr.Variable) -> np.dtype[Any]:
    stored = np.dtype(flag.encoding.get("dtype", flag.dtype))
    return stored if stored.kind in "iu" else np.dtype(np.int64)


def _listed(flag: xr.Variable, attribute: str) -> list[Any]:
    """Return `flag_values` or `flag_masks`, which may be text such as "0, 1, 2" or "1b 2b"."""
    listed = []
    for item in np.ravel(flag.attrs.get(attribute, [])).tolist():
        if not isinstance(item, str | bytes):
            listed.append(item)
            continue
        for part in re.findall(r"[^\s,;\[\]]+", as_text(item)):
            number = as_number(re.sub(r"(?<=\d)u?[bsl]$", "", part, flags=re.IGNORECASE))
            listed.append(part if number is None else number)
    is_text = any(isinstance(item, str) for item in listed)
    if is_text and (attribute == "flag_masks" or flag.dtype.kind in "fiu"):
        return []
    return listed


def _unpacked(flag: xr.Variable, values: list[Any]) -> list[Any]:
    """Return stored values as they are after decoding."""
    if any(isinstance(value, str) for value in values):
        return values
    stored = _stored_type(flag)
    effective = effective_dtype(stored_attributes(flag), stored)
    if effective != stored:
        values = [reinterpreted(value, stored, effective) for value in values]
    scale, offset = scale_and_offset(flag.encoding)
    unpacked = [value * scale + offset for value in values]
    return [int(value) if value.is_integer() else value for value in map(float, unpacked)]
