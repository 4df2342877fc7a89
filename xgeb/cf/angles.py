"""Which quantities lie on a circle, and what a full turn is in their units."""

import math
import re
from collections.abc import Hashable

from xgeb.cf.attributes import Variable, text

_DEGREES = re.compile(r"(decimal |compass |arc ?|angular )?(°|deg(s|rees?)?(?![a-z])|degt$)")
_NO_ANGLE = re.compile(
    r"(°|degs?|degrees?)\W*(c|k|f|celsius|kelvin|fahrenheit|e|east|w|west)\b|/|-1|\bper\b"
)
_DIRECTION = re.compile(
    r"direction(?!al)|heading|bearing|azimuth|\b(course|yaw|m?wd\d*)\b|(?<!na)dir\d*\b"
)
_SPREAD = re.compile(
    r"\b(std|stdev|stddev|sd|sigma)\b|deviation|spread|variance|error(?! corr)|uncert|shear"
)


def full_turn(variable: Variable) -> float | None:
    """Return a full turn in the variable's units, if they are those of an angle."""
    units = text(variable, "units").lower().replace("_", " ")
    if units in ("rad", "radian", "radians"):
        return math.tau
    return 360.0 if _DEGREES.match(units) and not _NO_ANGLE.search(units) else None


def direction_period(name: Hashable, variable: Variable) -> float | None:
    """Return the period of a direction or heading; None for all else, such as the spread of one."""
    standard_name = text(variable, "standard_name")
    if standard_name.endswith(("_from_direction", "_to_direction")) and not text(variable, "units"):
        return 360.0  # CF gives these in degrees
    words = f"{name} {standard_name} {text(variable, 'long_name')}".lower().replace("_", " ")
    return full_turn(variable) if _DIRECTION.search(words) and not _SPREAD.search(words) else None
