"""Units, as UDUNITS, pint and careless hands spell them. Offsets are ignored, as for a spread.

A factor is given only where it is sure. A word that is not known equals only itself, and a text
that can be read in two ways is converted only if no two readings give different factors.
"""

import collections
import functools
import itertools
import math
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

# The spellings of each prefix, and its power of ten.
_PREFIXES = {
    "P peta": 15,
    "T tera": 12,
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
# The spellings of each unit, and its definition. A base unit has none.
_UNITS = {
    "m meter metre": "",
    "ft foot feet": "0.3048 m",
    "in inch inches": "0.0254 m",
    "mile": "5280 ft",
    "l L liter litre": "dm3",
    "g gram": "",
    "s sec second": "",
    "min minute": "60 s",
    "h hr hour": "3600 s",
    "d day": "24 h",
    "week": "7 day",
    "Hz hertz": "1/s",
    "month mon": "",  # no number of seconds, since months differ in length
    "yr year common_year": "12 month",
    "kt KT kn knot": "1852 m/h",
    "mph": "mile/h",
    "K C ℃ kelvin celsius": "",
    "℉ fahrenheit": "5 K/9",
    "N newton": "kg m/s2",
    "Pa pascal": "N/m2",
    "bar": "1e5 Pa",
    "mb": "mbar",
    "atm atmosphere": "101325 Pa",
    "J joule": "N m",
    "W watt": "J/s",
    "V volt": "",
    "A ampere": "",
    "S siemens": "",
    "T tesla": "",
    "mol mole": "",
    "% percent": "",  # not a hundredth: it is as often a share of the value itself
    "ppm": "",  # not a millionth: it may be by mass or by volume
    "ppb": "ppm/1000",
    "count": "",
    "#": "1",
    "degree deg arcdeg arc_degree angular_degree °": "",
    "arcmin arc_minute arcminute": "°/60",
    "arcsec arc_second arcsecond": "°/3600",
    "grade gon": "0.9 °",
    "turn circle": "360 °",
    "rad radian": f"turn/{math.tau}",
}
_SPELLINGS = {word: spellings for spellings in _UNITS for word in spellings.split()}
_POWERS_OF_TEN = {"": 0} | {
    prefix: power for spellings, power in _PREFIXES.items() for prefix in spellings.split()
}
_LONGEST_SYMBOL = 4  # letters with its prefix, as in Mohm; a longer word is a name
# No unit goes beyond these, and exact arithmetic would take long there.
_LARGEST_EXPONENT = 99
_LARGEST_FACTOR = 1e99

_UNSTATED = r"|-+|~|\?|n[./]?a\.?|none|null|unknown|no units?|index"
_NONE = re.compile(rf"1|1\.0*|(unit|dimension)less|non-?dim\w*|{_UNSTATED}")
_SALINITY = re.compile(r"psu|pss(-?78)?|practical salinity.*", re.I)
_DEGREE = r"(?:[°º˚]|deg(?:ree)?s?)"
# Degrees with any remark on where they count from, unless that makes them a rate or a sum.
_ANGLE = re.compile(
    rf"(?:(?:decimal|compass|true|arc|angular)[ _]?)?{_DEGREE}(?:true|[tnewm])?(?![a-z\d])"
    r"(?!.*(?:(?<!\b[nesw])/|[\^*]|[a-z]-\d|\bx ?10|day|freedom))(?P<remark>.*)",
    re.I,
)
_LOGARITHM = re.compile(r"(?<![a-z])(log|lg|ln|exp)(?![a-z])|logarithm|\bdb ?(\(|re)", re.I)

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WORD = r"[^\W\d]+"
_OFFSET = re.compile(
    rf"\s*@\s*[-+]?{_NUMBER}(?=\s*\))|(\s*@|\s+(since|after|from|ref)\s)\s*[-+]?\.?\d.*"
)
_SUPERSCRIPTS = "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_PLAIN_CHARACTERS = str.maketrans(
    "[{<]}>\N{MINUS SIGN}\N{EN DASH}·⋅\N{MULTIPLICATION SIGN}\0" + _SUPERSCRIPTS,
    "((()))--*** +-0123456789",
)
# Patterns with their replacements, which are made in this order and ignore capitals.
_RESPELLINGS = {
    r"\$(.+?)\$": r"\1",  # LaTeX
    r"""^(['"])(.+)\1$""": r"\2",
    r"\(?(?<![\d.])0 ?- ?1(?![\d.])\)?|(?<=%) ?\(0 ?- ?100\)": " 1 ",  # the range of a fraction
    rf"{_DEGREE} ?\((c|k|f|celsius|centigrade|kelvin|fahrenheit)\)": r"deg\1",
    rf"(?:delta_)?{_DEGREE}[ _.]*(?:celsius|centigrade|kelvin|c|k)(?![^\W\d])": "K",
    rf"(?:delta_)?{_DEGREE}[ _.]*(?:fahrenheit|f)(?![^\W\d])": "fahrenheit",
    r"\bper\b|_per_": "/",
    r"\s*(\*\*|\^)\s*": "^",
    rf"\b(?:square[ _]root(?: of)?|sqrt|root)[ _]?({_WORD}|\([^()]*\))": r"(\1)^0.5",
    rf"√({_WORD}|\([^()]*\))": r"(\1)^0.5",
    rf"\b(?:square|sq\.?)[ _]({_WORD})": r"\1^2",
    rf"\bcubic[ _]({_WORD})": r"\1^3",
    r"[ _]squared\b": "^2",
    r"[ _]cubed\b": "^3",
    r"\b(inverse|reciprocal)[ _]": "/",
    r"(?<=[a-z)]) -(?=\d)": "-",
}
# What a careless writer may have meant, where UDUNITS would read a factor.
_CARELESS_RESPELLINGS = {
    r"(?<=[a-z)]) ([23])(?![\w.])": r"^\1",  # m 2
    r"(?<=[a-z)])\^?(-?\d/[234])(?![\w.])": r"^(\1)",  # m2/3
    rf"(?<=[a-z\d] )(\d+ ?{_WORD})(?=\^?-\d)": r"(\1)",  # mm 3h-1
}
_EXPONENT = r"[-+]?(?:\d+(?:\.\d+)?|(?<=[-+^(])\.\d+)"
_TOKEN = re.compile(
    r"(?P<mark>[/(])"
    r"|(?P<times>[\s*;:]|,(?!\d)|\.(?!\d)|(?<=[^\W\d])\.|(?<=[\w)])-(?![\d.]))"
    rf"|(?:(?P<number>{_NUMBER})|(?P<word>{_WORD}|[^-+^=|\\,]))"
    rf"(?:\^?(?P<exponent>{_EXPONENT})|\^\( ?(?P<bracketed>{_EXPONENT}|-?\d+/[1-9]) ?\))?"
    r"|(?P<stray>.)"
)


class Unit(NamedTuple):
    """A size, times a power of each base unit."""

    size: Fraction
    powers: dict[str, Fraction]

    @classmethod
    def base(cls, name: str) -> "Unit":
        return cls(Fraction(1), {name: Fraction(1)})

    def times(self, other: "Unit", exponent: Fraction) -> "Unit":
        """Return this unit times a power of another."""
        powers = collections.defaultdict(Fraction, self.powers)
        for base, power in other.powers.items():
            powers[base] += power * exponent
        size = self.size * Fraction(other.size**exponent)
        return Unit(size, {base: power for base, power in powers.items() if power})


_ONE = Unit(Fraction(1), {})


def is_none(units: str) -> bool:
    """Return whether the text is one of the ways to say that there are no units."""
    return bool(_NONE.fullmatch(_bare(units)))


def _bare(units: str) -> str:
    return units.lower().strip("[]() ")


def is_duration(units: str) -> bool:
    return parse(units).powers in ({"s": 1}, {"month": 1})


def ratio(units: str, target: str) -> Fraction | None:
    """Return how many of `target` make one of `units`; None unless they are surely of one kind."""
    if _SALINITY.fullmatch(units):
        return Fraction(1) if _labels_salinity(target) else None
    if _SALINITY.fullmatch(target):
        return ratio(target, units)
    factors = set()
    for careless in (False, True):
        own = parse(_OFFSET.sub("", units), careless)
        wanted = parse(_OFFSET.sub("", target), careless)
        if own.powers == wanted.powers:
            factors.add(own.size / wanted.size)
    if any(re.fullmatch(_UNSTATED, _bare(text)) for text in (units, target)):
        factors &= {Fraction(1)}  # "unknown" is not a thousand times g/kg
    return factors.pop() if len(factors) == 1 else None


def _labels_salinity(units: str) -> bool:
    """The numbers of practical salinity are labelled 1, 1e-3 or g/kg as well."""
    return bool(_SALINITY.fullmatch(units)) or is_none(units) or parse(units) == parse("1e-3")


@functools.cache
def parse(units: str, careless: bool = False) -> Unit:
    """Read units by the grammar of UDUNITS, or else as a careless writer may have meant them.

    To such a writer, a slash divides by all that follows it, as in "W/m2 sr".
    """
    if is_none(units):
        return _ONE
    text = _respelled(units)
    if _is_angle(text):
        return Unit.base("degree")
    if careless:
        text = _substituted(_without_restatement(text), _CARELESS_RESPELLINGS)
    depths = itertools.accumulate({"(": 1, ")": -1}.get(character, 0) for character in text)
    if min(depths, default=0) < 0:  # a bracket closes that was never opened
        return Unit.base(text)
    tokens = list(_TOKEN.finditer(text))
    unit, _ = _product(iter(tokens), careless)
    if _LOGARITHM.search(text) or any(map(_is_unclear, tokens)):
        # Nothing says how a change of scale within it would change the whole.
        return Unit.base(repr((unit.size, sorted(unit.powers.items()))))
    return unit


def _respelled(units: str) -> str:
    text = re.sub(f"[{_SUPERSCRIPTS}]+", r"^\g<0>", units).translate(_PLAIN_CHARACTERS)
    return _substituted(text.strip(), _RESPELLINGS)


def _substituted(text: str, replacements: dict[str, str]) -> str:
    for pattern, replacement in replacements.items():
        text = re.sub(pattern, replacement, text, flags=re.I)
    return text


def _is_angle(text: str) -> bool:
    match = _ANGLE.fullmatch(text)
    if match is None:
        return False
    remark = match["remark"].strip(" .")
    is_compass_point = remark.upper() in ("N", "E", "S", "W", "T", "M")  # or true, or magnetic
    return is_compass_point or _known(remark) is None  # but "degree km" is a product


def _without_restatement(text: str) -> str:
    """Drop a last bracket that says the same again, as in "metres (m)"."""
    match = re.fullmatch(r"(.+)\((.+)\)", text)
    if match and parse(match[1]) == parse(match[2]) and not match[1].strip().endswith(("/", "*")):
        return match[1]
    return text


def _product(tokens: Iterator[re.Match[str]], careless: bool) -> tuple[Unit, Fraction]:
    """Multiply the factors up to a closing bracket. Return that bracket's exponent too."""
    product = _ONE
    divides = False
    for token in tokens:
        if token["mark"] == "/":
            divides = True
            continue
        if token["times"]:
            continue
        if token["word"] == ")":
            return product, _exponent(token)
        if token["mark"] == "(":
            factor, exponent = _product(tokens, careless)
        else:
            factor, exponent = _factor(token)
        product = product.times(factor, -exponent if divides else exponent)
        if not careless:
            divides = False
    return product, Fraction(1)


def _exponent(token: re.Match[str]) -> Fraction:
    return Fraction(token["exponent"] or token["bracketed"] or 1)


def _is_unclear(token: re.Match[str]) -> bool:
    """Return whether a token is an operator out of place, a range, or no factor that units have."""
    if token["stray"]:
        return True
    if not token["number"]:
        return False
    is_range = token["exponent"] and token["number"] != "10" and "^" not in token[0]  # as in 1-5
    return bool(is_range) or not 1 / _LARGEST_FACTOR < float(token["number"]) < _LARGEST_FACTOR


def _factor(token: re.Match[str]) -> tuple[Unit, Fraction]:
    """Return a number or a word, and its exponent."""
    exponent = _exponent(token)
    if _is_unclear(token) or abs(exponent) > _LARGEST_EXPONENT:
        return Unit.base(token[0]), Fraction(1)
    if token["number"]:
        return Unit(Fraction(token["number"]), {}), exponent
    word = token["word"]
    if exponent != 1 and re.fullmatch(r"\w[mg]s", word):  # cms-1 is cm/s, and no plural of cm
        return Unit.base(token[0]), Fraction(1)
    return _known(word) or _unknown(word), exponent


def _known(word: str) -> Unit | None:
    """Look a unit up. Capitals matter in a symbol, and not in a name."""
    forms = [word]
    if len(word) > 2:  # a name, which may be a plural
        forms += [word.lower(), word.lower().removesuffix("s")]
    for prefix, power_of_ten in _POWERS_OF_TEN.items():
        for form in forms:
            spellings = _SPELLINGS.get(form.removeprefix(prefix))
            if spellings and form.startswith(prefix):
                definition = _UNITS[spellings]
                unit = parse(definition) if definition else Unit.base(spellings.split()[0])
                return Unit(unit.size * Fraction(10) ** power_of_ten, unit.powers)
    return None


def _unknown(word: str) -> Unit:
    """Return a unit that equals itself in any capitals, but for the M that tells MeV from meV."""
    may_be_mega = word.startswith("M") and 1 < len(word) <= _LONGEST_SYMBOL
    in_capitals = word.isupper() and len(word) > 2
    if may_be_mega and not in_capitals:
        return Unit.base(word.capitalize())
    return Unit.base(word.lower())
