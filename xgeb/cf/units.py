"""Units, as UDUNITS, pint and careless hands spell them. Offsets are ignored, as for a spread."""

import collections
import functools
import math
import re
from fractions import Fraction

Powers = dict[str, int]

# The spellings of each prefix, and its power of ten.
_PREFIXES = {
    "G giga": 9,
    "M mega": 6,
    "k kilo": 3,
    "h hecto": 2,
    "d deci": -1,
    "c centi": -2,
    "m milli": -3,
    "u µ μ micro": -6,
    "n nano": -9,
    "p pico": -12,
}
# The spellings of each unit, and what it is: a size, a base unit, and the power of that.
_UNITS: dict[str, tuple[Fraction | int, str, int]] = {
    "m meter metre": (1, "m", 1),
    "ft foot feet": (Fraction("0.3048"), "m", 1),
    "l L liter litre": (Fraction(1, 1000), "m", 3),
    "g gram": (1, "g", 1),
    "s sec second": (1, "s", 1),
    "min minute": (60, "s", 1),
    "h hr hour": (3600, "s", 1),
    "d day": (86400, "s", 1),
    "week": (604800, "s", 1),
    "Hz hertz": (1, "s", -1),
    "month mon": (1, "month", 1),
    "yr year common_year": (12, "month", 1),
    "K C ℃ kelvin celsius": (1, "K", 1),
    "℉ fahrenheit": (Fraction(5, 9), "K", 1),
    "Pa pascal": (1, "Pa", 1),
    "bar": (100000, "Pa", 1),
    "mb": (100, "Pa", 1),
    "W watt": (1, "W", 1),
    "J joule": (1, "J", 1),
    "V volt": (1, "V", 1),
    "A ampere": (1, "A", 1),
    "S siemens": (1, "S", 1),
    "T tesla": (1, "T", 1),
    "mol mole": (1, "mol", 1),
    "% percent": (1, "%", 1),  # not a hundredth: it is as often a share of the value itself
    "count": (1, "count", 1),
    "deg degree arcdeg arc_degree angular_degree °": (1, "degree", 1),
    "arcmin arc_minute arcminute": (Fraction(1, 60), "degree", 1),
    "arcsec arc_second arcsecond": (Fraction(1, 3600), "degree", 1),
    "grade gon": (Fraction(9, 10), "degree", 1),
    "turn circle": (360, "degree", 1),
    "rad radian": (360 / Fraction(math.tau), "degree", 1),
}
_KNOWN = {word: unit for spellings, unit in _UNITS.items() for word in spellings.split()}
_EXPONENTS = {"": 0} | {
    prefix: exponent for spellings, exponent in _PREFIXES.items() for prefix in spellings.split()
}
_NONE = re.compile(
    r"1?|1\.0*|-+|~|\?|n[./]?a\.?|none|null|unknown|no units?"
    r"|(unit|dimension)less|non-?dim\w*|index"
)

_DEGREE = r"(?:[°º˚]|deg(?:ree)?s?)"
_KELVIN = re.compile(rf"(?:delta_)?{_DEGREE}[ _.(]*(?:celsius|centigrade|kelvin|c|k)\b\)?", re.I)
_FAHRENHEIT = re.compile(rf"(?:delta_)?{_DEGREE}[ _.(]*(?:fahrenheit|f)\b\)?", re.I)
_KNOT = re.compile(r"\b(?:kts?|kn|[Kk]nots?|KTS?|KNOTS?)\b")
_SALINITY = re.compile(r"psu|pss(-?78)?|practical salinity.*", re.I)
# Degrees with any remark on where they count from, unless that makes them a rate or a sum.
_ANGLE = re.compile(
    rf"(?:(?:decimal|compass|true|arc|angular)[ _]?)?{_DEGREE}(?:true|[tnewm])?"
    r"(?![a-z\d])(?!.*(?:(?<!\b[nesw])/|[\^*]|[a-z]-\d|\bper\b|day|freedom)).*",
    re.I,
)
_TERM = re.compile(r"([/()])|(\d+\.?\d*(?:[eE][-+]?\d+)?|[^\W\d]+|[%°℃℉])(?:\^?([-+]?\d+))?")


def is_none(units: str) -> bool:
    """Return whether the text is one of the ways to say that there are no units."""
    return bool(_NONE.fullmatch(units.lower().strip("[]() ")))


def _word(word: str) -> tuple[Fraction, str, int]:
    """Look a unit up. Capitals matter in a symbol, and not in a name."""
    forms = [word]
    if len(word) > 2:  # a name, which may be a plural
        forms += [word.lower(), word.lower().removesuffix("s")]
    for prefix, exponent in _EXPONENTS.items():
        for form in forms:
            if form.startswith(prefix) and form[len(prefix) :] in _KNOWN:
                size, base, power = _KNOWN[form[len(prefix) :]]
                return size * Fraction(10) ** exponent, base, power
    return Fraction(1), word.lower(), 1  # it still equals itself


def _respelled(units: str) -> str:
    units = _KELVIN.sub("K", units)
    units = _FAHRENHEIT.sub("fahrenheit", units)
    units = _KNOT.sub("(1852 m/h)", units)
    if _ANGLE.fullmatch(units):
        return "degree"
    units = units.translate(str.maketrans("⁻¹²³", "-123")).replace(" per ", "/")
    return re.sub(r"\s*(\*\*|\^)\s*", "^", units)


@functools.cache
def parse(units: str) -> tuple[Fraction, Powers]:
    """Return the size of a product of units, and the power of each base unit in it."""
    size = Fraction(1)
    if is_none(units):
        return size, {}
    powers = collections.Counter[str]()
    signs = [1]  # of the exponents, within each open bracket
    after_slash = False
    for mark, term, written_exponent in _TERM.findall(_respelled(units)):
        sign = -signs[-1] if after_slash else signs[-1]
        after_slash = mark == "/"
        if mark == "(":
            signs.append(sign)
        elif mark == ")":
            signs = signs[:-1] or [1]
        elif term:
            exponent = sign * int(written_exponent or 1)
            if term[0].isdigit():
                size *= Fraction(Fraction(term) or 1) ** exponent
            else:
                factor, base, power = _word(term)
                size *= factor**exponent
                powers[base] += power * exponent
    return size, {base: power for base, power in powers.items() if power}


def ratio(units: str, target: str) -> Fraction | None:
    """Return how many of `target` make one of `units`; None if they are not of one kind."""
    if _SALINITY.fullmatch(target):
        units, target = target, units
    if _SALINITY.fullmatch(units):  # the same numbers are labelled 1, 1e-3 or g/kg as well
        return Fraction(1) if _SALINITY.fullmatch(target) or not parse(target)[1] else None
    size, powers = parse(units)
    target_size, target_powers = parse(target)
    return size / target_size if powers == target_powers else None


def is_duration(units: str) -> bool:
    _, powers = parse(units)
    return powers in ({"s": 1}, {"month": 1})
