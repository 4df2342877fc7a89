"""Conditions on a variable's values, such as "quality_level >= 4". They are parsed, never run."""

import dataclasses
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from xgeb.arrays import Array
from xgeb.cf.packing import NOT_PACKED

Value = int | float | str

_FORM = re.compile(
    r"(?P<name>[^<>=!&|()]+?)\s*(?:&\s*(?P<bits>\w+)\s*)?"
    r"(?P<operator>[<>=!]=|[<>=]|\s(?:not\s+)?in\b)\s*(?P<values>.+)"
)
_BARE_NAME = re.compile(r"[\w./-]+")
_LABEL = re.compile(r"""'(?P<single>[^']*)'|"(?P<double>[^"]*)"|(?P<bare>\w[\w.:+-]*)""")
_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_NEGATIONS = ("!=", "not in")
# In steps of the packing. Unpacking rounds, so that 70 * 0.01 is not 0.7; this close, it counts so.
_UNPACKING_ERROR = 0.01


@dataclasses.dataclass(frozen=True)
class Condition:
    """NAME OPERATOR VALUES, or NAME & BITS OPERATOR VALUES.

    A missing value is unequal to everything, as NaN is, and has no bit set.
    """

    name: str
    operator: str  # "" for a variable of booleans, which is a condition by itself
    values: tuple[Value, ...] = ()
    bits: int | None = None
    packing: tuple[float, float] = NOT_PACKED  # that the values have been unpacked by
    missing: float = math.nan  # a fill value that is also one of a flag's values

    def __str__(self) -> str:
        subject = self.name if self.bits is None else f"{self.name} & {self.bits}"
        return f"{subject} {self.operator} {','.join(map(str, self.values))}".strip()

    @property
    def compares_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)

    @property
    def is_ordering(self) -> bool:
        return self.operator in _ORDERINGS

    def holds(self, values: Array) -> Array:
        """Return where it is true of numbers with NaN at their gaps, or of text."""
        if values.dtype.kind in "fiub":
            return self._of_numbers(values)
        # Text has few distinct values, so each is judged once.
        if values.dtype.kind == "O":
            codes, labels = pd.factorize(values.ravel(), use_na_sentinel=False)
            return self._of_labels(labels)[codes].reshape(values.shape)
        labels = np.unique(values)
        return np.asarray(np.isin(values, labels[self._of_labels(labels)]))

    def _of_labels(self, labels: Array) -> Array:
        texts = [as_text(label) for label in labels]
        if not self.compares_text:  # such as Argo's flags, which are digits
            numbers = [as_number(text) for text in texts]
            return self._of_numbers(np.array(numbers, float))
        wanted = set(map(str, self.values))
        found = np.array([text in wanted for text in texts], bool)
        return ~found if self.operator in _NEGATIONS else found

    def _of_numbers(self, values: Array) -> Array:
        if not self.operator:
            return np.asarray(values == 1)
        scale, offset = self.packing
        if values.dtype.kind == "f" and not math.isnan(self.missing):
            values = np.where(np.isnan(values), self.missing, values)
        if self.bits is not None:
            if values.dtype.kind == "f":
                values = np.rint(np.where(np.isfinite(values), (values - offset) / scale, 0))
            values = values.astype(np.int64).astype(np.uint64) & np.uint64(self.bits)
        numbers: tuple[Any, ...] = self.values
        with np.errstate(over="ignore"):  # a limit may be too large for a float32
            if self.bits is None and self.packing != NOT_PACKED:
                for number in numbers:
                    is_close = abs(values - number) <= _UNPACKING_ERROR * abs(scale)
                    values = np.where(is_close, number, values)
            if self.is_ordering:
                return np.asarray(_ORDERINGS[self.operator](values, numbers[0]))
            found = np.zeros(values.shape, bool)
            for number in numbers:
                found |= values == number
        return np.asarray(~found) if self.operator in _NEGATIONS else found


def as_text(label: object) -> str:
    return (label.decode("latin-1") if isinstance(label, bytes) else str(label)).strip()


def as_number(text: str) -> int | float | None:
    """Read a decimal, hexadecimal or binary number; None for anything else."""
    for read in (int, lambda digits: int(digits, 0), float):
        try:
            number: int | float = read(text)
        except ValueError:
            continue
        return None if math.isnan(number) else number
    return None


def parse(text: str) -> list[Condition]:
    """Return a condition, or several that "and" joins."""
    found = [_parse_one(part.strip()) for part in re.split(r"\s+and\s+", text)]
    conditions = [condition for condition in found if condition is not None]
    if len(conditions) < len(found):
        raise ValueError(
            f"where={text!r} is not a condition. Give a variable's name, one of ==, !=, <, <=, >, "
            ">=, in and not in, and a value, as in 'quality_level >= 4', 'PSAL_QC in 1,2' or, for "
            "bits, 'qc_temp & 7 == 0'. Join several with 'and'."
        )
    return conditions


def _parse_one(text: str) -> Condition | None:
    if _BARE_NAME.fullmatch(text):
        return Condition(text, "")
    match = _FORM.fullmatch(text)
    if match is None:
        return None
    operator = " ".join(match["operator"].split())
    if operator == "=":
        operator = "=="
    items = [match["values"]]
    if operator.endswith("in"):
        items = match["values"].strip("()[]{}").split(",")
    found = [_parse_value(item.strip()) for item in items]
    values = tuple(value for value in found if value is not None)
    if len(values) < len(found):
        return None
    if match["bits"] is None:
        return Condition(match["name"], operator, values)
    bits = as_number(match["bits"])
    if not isinstance(bits, int) or bits >= 2**64 or not all(isinstance(v, int) for v in values):
        return None
    return Condition(match["name"], operator, values, bits)


def _parse_value(text: str) -> Value | None:
    number = as_number(text)
    if number is not None:
        return number
    match = _LABEL.fullmatch(text)
    return None if match is None else match[match.lastgroup or 0]
