"""What `fill` needs of labelled data: gaps measured along the coordinate, and the result's flag."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from xgeb.cf import flags, units
from xgeb.cf.attributes import VariableLike, text
from xgeb.labelled.layout import Layout, distances, holds_dates, interval_units
from xgeb.series.outputs import GapLimit


def gap_limit(max_gap: float | pd.Timedelta | None, layout: Layout, length: int) -> GapLimit | None:
    """Return `max_gap` and the samples' positions in one unit."""
    if max_gap is None:
        return None
    positions = distances(layout, length)
    if not isinstance(max_gap, pd.Timedelta):
        if holds_dates(layout.coordinate):
            raise ValueError(
                f"max_gap={max_gap:g} has no unit, and {layout.dim!r} holds times. Give a "
                f"duration, such as max_gap='{max_gap:g}D' for days or '{max_gap:g}h' for hours."
            )
        return GapLimit(positions, max_gap)
    unit = interval_units(layout.coordinate)
    seconds = units.ratio(unit, "s") if units.is_duration(unit) else None
    if seconds is None:
        raise ValueError(
            f"max_gap={str(max_gap)!r} is a duration, and {layout.dim!r} is not in a unit of time "
            "of fixed length. Give a number in the coordinate's own units, such as max_gap=5."
        )
    return GapLimit(positions, max_gap.total_seconds() / float(seconds))


def flag_name(name: Hashable) -> str:
    return f"{name}_filled"


def flag_attributes(name: Hashable, result: Any, record: str) -> dict[str, Any]:
    """Return the CF attributes of the flag that marks a result's filled values."""
    attrs = {
        "long_name": f"whether {name} was filled in, and not measured",
        "standard_name": "status_flag",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": flags.FILL_MEANINGS,
        "xgeb": record,
    }
    return attrs | {
        k: result.attrs[k] for k in ("coordinates", "grid_mapping") if k in result.attrs
    }


def check_name_is_free(name: Hashable, earlier: Any) -> None:
    """Refuse to overwrite a variable that has the flag's name, unless an earlier run wrote it."""
    if earlier is not None and not flags.marks_fills(earlier.attrs):
        raise ValueError(
            f"The data already have a variable {flag_name(name)}, and fill=True needs that name "
            "for the flag of the filled values. Rename it."
        )


def linked(source: VariableLike, *names: str) -> str:
    """Return `ancillary_variables` with these companions, beside the source's own."""
    return " ".join(dict.fromkeys([*text(source, "ancillary_variables").split(), *names]))
