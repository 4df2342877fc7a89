import pint
import pytest
import xarray as xr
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
        ("m", "m s-1", None),
        ("%", "1", None),
        ("degree", "degC", None),
    ],
)
def test_spellings_of_udunits(own, target, ratio):
    assert units.ratio(own, target) == ratio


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
