import pint
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xgeb
from tests.helpers import noisy, read_masked
from xgeb.cf import units

REGISTRY = pint.UnitRegistry()


@pytest.mark.parametrize(
    ("own", "target"),
    [
        ("mm", "meters"),
        ("hPa", "dbar"),
        ("cm/s", "km / hour"),
        ("g/(m**2*day)", "kilogram / meter ** 2 / second"),
        ("umol/L", "mol/m^3"),
        ("mS/cm", "S/m"),
        ("msec", "min"),
        ("arcmin", "radian"),
        ("delta_degree_Fahrenheit", "mK"),
        ("nT", "microtesla"),
        ("knots", "cm/s"),
        ("kt", "knot"),
        ("inch", "mm"),
        ("mph", "m/s"),
        ("atm", "hPa"),
        ("N/m**2", "mbar"),
        ("mW*h", "J"),
        ("cubic centimeter", "liter"),
        ("cm per second squared", "m/s**2"),
    ],
)
def test_ratios_are_pints(own, target):
    expected = REGISTRY.Quantity(1, own).to(target).magnitude
    assert float(units.ratio(own, target)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("own", "target", "ratio"),
    [
        ("m s-1", "m/s", 1),
        ("kg.m-2.s-1", "kg m**-2 s**-1", 1),
        ("degrees_Celsius", "K", 1),
        ("W/m2", "mW m⁻²", 1000),
        ("PSU", "psu", 1),
        ("10^-4sr^-1", "1e-5 sr-1", 10),
        ("(cm/s)2", "m2 s-2", 1e-4),
        ("[cm/s]^2", "m^{2} s$^{-2}$", 1e-4),
        (".5 m", "m", 0.5),
        ("5.m", "m", 5),
        ("m2.s", "s cm2", 1e4),
        ("10³ kg", "kg", 1000),
        ("10-3", "1.0E-006", 1000),
        ("mm (3h)-1", "mm/h", 1 / 3),
        ("(degC)/km", "deg (K) m-1", 1e-3),
        ("m^0.5", "cm^(1/2)", 10),
        ("nV/sqrt(Hz)", "nV kHz^-.5", 1000**0.5),
        ("K @ 273.15", "mK", 1000),
        ("s", "minutes since 2000-01-01", 1 / 60),
        ("per km", "per m", 1e-3),
        ("g m -2", "g cm -2", 1e-4),
        ("mm/3h", "mm/h", 1 / 3),
        ("mW/m2 sr", "W/m2 sr", 1e-3),
        ("W/m2 sr", "W m-2 sr-1", 1),
        ("mg Chl m-3", "g chl/m3", 1e-3),
        ("#/cm3", "m-3", 1e6),
        ("(0 - 1)", "1", 1),
        ("ppb", "ppm", 1e-3),
        ("dB/km", "dB/m", 1e-3),
        ("log10(mg/m3)", "log10(mg m-3)", 1),
        ("degrees clockwise from north", "arcmin", 60),
        ("Kelvin (K)", "mK", 1000),
        ("m", "m s-1", None),
        ("%", "1", None),
        ("degree", "degC", None),
    ],
)
def test_spellings_of_udunits(own, target, ratio):
    assert units.ratio(own, target) == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("own", "target"),
    [
        ("mW/m2 sr nm", "W/m2 sr um"),
        ("m2/3 s-1", "cm2/3 s-1"),
        ("m 2", "cm 2"),
        ("mm 3h-1", "mm h-1"),
        ("cms-1", "mms-1"),
        ("millimeter (mm)", "meter (m)"),
        ("log10(mg/m3)", "log10(g/m3)"),
        ("dB re 1 uPa", "dB re 1 Pa"),
        ("cm^a", "m^a"),
        ("1,5 m", "2,5 m"),
        ("0-100", "1"),
        ("1-5", "1"),
        ("m) km", "m"),
        ("‰", "1"),
        ("meV", "MeV"),
        ("unknown", "g/kg"),
        ("psu", "kg/kg"),
        ("degree km", "degree"),
        ("deg s⁻¹", "degree"),
        ("10^99999999999 m", "m"),
    ],
)
def test_what_is_not_surely_understood_equals_only_itself(own, target):
    assert units.ratio(own, target) is None
    assert units.ratio(target, own) is None
    assert units.ratio(own, own) == 1


# Within a kind, any two convert. Each is (a spelling of UDUNITS, pint's name).
KINDS = [
    [("m", "m"), ("km", "km"), ("Meters", "m"), ("µm", "um"), ("ft", "ft")],
    [("s", "s"), ("h", "hour"), ("days", "day"), ("msec", "ms")],
    [("kg", "kg"), ("mg", "mg"), ("gram", "g")],
    [("K", "K"), ("degC", "K"), ("°C", "K"), ("degrees_F", "delta_degF"), ("mK", "mK")],
    [("hPa", "hPa"), ("dbar", "dbar"), ("atm", "atm")],
    [("1", "1"), (".5", "0.5"), ("2.5", "2.5"), ("1e-3", "0.001"), (".1E2", "10")],
]
SUPERSCRIPTS = str.maketrans("-123", "⁻¹²³")
SHAPES = st.recursive(
    st.sampled_from(range(len(KINDS))),
    lambda inner: st.lists(
        st.tuples(inner, st.sampled_from([1, 1, 2, 3, -1, -2])), min_size=1, max_size=3
    ),
    max_leaves=5,
)


def spelled(shape, draw):
    """Spell a kind, or a product of powers of shapes, at random. Return pint's quantity too."""
    if isinstance(shape, int):
        text, name = draw(st.sampled_from(KINDS[shape]))
        return text, REGISTRY.Quantity(name) * 1.0
    factors = []
    product = REGISTRY.Quantity(1.0)
    for inner, power in shape:
        text, quantity = spelled(inner, draw)
        product = product * quantity**power
        if not isinstance(inner, int) or not text[-1].isalpha():
            text = draw(st.sampled_from(["({})", "[{}]", "( {} )"])).format(text)
        forms = [f"{text}{mark}{power}" for mark in ("", "^", "**", " ** ")]
        forms += [f"{text}^({power})", text + str(power).translate(SUPERSCRIPTS)]
        if power < 0:
            forms += [f"(1/{text}^{-power})", f"(1 per {text}{-power})"]
        factors.append(draw(st.sampled_from(forms)))
    return draw(st.sampled_from([" ", ".", "*", " * ", "·"])).join(factors), product


@settings(max_examples=150)
@given(SHAPES, st.data())
def test_any_spelling_converts_as_in_pint(shape, data):
    own, own_quantity = spelled(shape, data.draw)
    target, target_quantity = spelled(shape, data.draw)
    expected = (own_quantity / target_quantity).to("dimensionless").magnitude
    assert float(units.ratio(own, target)) == pytest.approx(expected, rel=1e-9, abs=0)


@settings(max_examples=200)
@given(st.text("mskK10.9e-+^*/() ,²@%", max_size=10))
def test_any_text_equals_itself(text):
    assert units.ratio(text, text) == 1


def test_sigma_is_converted_or_refused(tmp_path):
    level = noisy(200).assign_attrs(units="m")
    error = xr.full_like(level, 1500).assign_attrs(units="mm")
    expected = level.geb.denoise(sigma=error.drop_attrs() / 1000)
    assert_allclose(level.geb.denoise(sigma=error), expected)
    xr.Dataset({"x": level, "u": error}).to_netcdf(tmp_path / "in.nc")
    for sigma in ("u", error):
        path = xgeb.denoise_files(
            tmp_path / "in.nc", tmp_path / "out.nc", variables="x", sigma=sigma, overwrite=True
        )
        assert_allclose(read_masked(path, "x"), expected)
    with pytest.raises(ValueError, match="sigma is in 'm2', which cannot be converted to the 'm'"):
        level.geb.denoise(sigma=error.assign_attrs(units="m2"))


@pytest.mark.parametrize("other", ["1e-3", "1", "g/kg", "PSS-78"])
def test_practical_salinity_is_the_same_number_under_any_label(other):
    assert units.ratio("PSU", other) == units.ratio(other, "psu") == 1
