"""Tables whose rows are no series, and the series that only resemble them."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xgeb
from tests.helpers import noisy, normal, read_masked

N = 100
EACH = noisy(N, 3).values + np.array([0, 20, 40])
HOURS = {"units": "hours since 2000-01-01"}
NORTH = {"units": "degrees_north"}
UP = {"units": "m"}
ROWS = np.arange(3.0 * N)


def table(x=None, time=ROWS, **others):
    columns = {name: ("row", *given) for name, given in others.items()}
    x = EACH.ravel() if x is None else x
    return xr.Dataset({"x": ("row", x, {"units": "K"}), "time": ("row", time, HOURS), **columns})


TOWER = table(time=ROWS // 3, inlet=(np.tile(["low", "mid", "top"], N),))
PRESSURES = (np.arange(N) + np.random.default_rng(0).integers(0, 4, (60, 1))) * 25.0
MIXED = {
    "by='inlet'": TOWER,
    "times in time repeat throughout, with unlike values of x": TOWER.drop_vars("inlet"),
    "height jumps.*by='height'": table(height=(np.tile([2.0, 5, 8], N), UP)),
    "lat jumps.*by='site'": table(
        lat=(np.tile([50.0, 55, 52], N), NORTH), site=(ROWS % 3 > 9,)
    ).assign(site=("row", np.tile([7, 8, 9], N))),
    "lat jumps.*Name the variable": table(lat=(50 + 5 * normal(3 * N), NORTH)),
    "lat jumps from one row to the next": table(
        normal(3 * N) + ROWS / 50, lat=(50 + normal(3 * N) / 5, NORTH)
    ),
    "by='time'": table(np.tile(np.arange(25.0), 12) + normal(3 * N) / 9, time=ROWS // 25),
    "p jumps.*dim='level'": xr.Dataset(
        {
            "x": (("time", "level"), PRESSURES / 100),
            "p": (("time", "level"), PRESSURES, {"units": "dbar", "axis": "Z"}),
        }
    ),
}
ONE = noisy(3 * N).values
SERIES = {
    "a coarse clock": table(ONE, time=ROWS // 10, rounded=(np.round(normal(3 * N)), UP)),
    "a ship": table(ONE, lat=(np.cumsum(normal(3 * N)) / 5, NORTH)),
    "a buoy's jitter": table(ONE, lat=(50 + normal(3 * N) / 1000, NORTH)),
    "a rounded depth": table(ONE, depth=(np.round(20 + normal(3 * N) / 3), UP)),
    "a cloud's height": table(ONE, height=(900 + 40 * normal(3 * N), UP | {"axis": "Z"})),
}
DOWN = {"units": "m", "positive": "down"}
KNOCKED_DOWN = 500 + 30 * np.sin(2 * np.pi * ROWS * 3 / 12.42) ** 2
JITTER = np.random.default_rng(5).normal(size=3 * N)
# Each shows a sign of a table, which its values do not bear out.
DOUBTFUL = {
    "a mooring in the tide": table(ONE, depth=(KNOCKED_DOWN, DOWN)).set_coords("depth"),
    "values that follow the tide": table(
        ONE - KNOCKED_DOWN, depth=(KNOCKED_DOWN.round(), DOWN)
    ).set_coords("depth"),
    "a poor depth sensor": table(ONE, depth=(500 + 20 * JITTER, DOWN)).set_coords("depth"),
    "poor fixes": table(ONE, lat=(50 + JITTER / 10, NORTH)),
    "very poor fixes": table(ROWS / 20 + normal(3 * N), lat=(50 + 2 * JITTER, NORTH)),
    "a counter within the second": table(ONE, time=ROWS // 10, sample=(ROWS % 10,)),
    "a daily cycle under dates": table(ONE + 300 * np.sin(np.pi * ROWS / 12), time=ROWS // 24 * 24),
    "dates and hours": table(
        ONE + 30 * np.cos(np.pi * ROWS / 2), time=ROWS // 4 * 24, hour=(ROWS % 4 * 6,)
    ),
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("message", MIXED)
def test_a_guess_is_refused_and_a_named_dimension_gets_a_warning(message, capsys):
    dataset = MIXED[message]
    dim = dataset.x.dims[0]
    dataset.to_netcdf("in.nc")
    for data in (dataset, xr.decode_cf(dataset).chunk()):
        with pytest.raises(ValueError, match=message):
            data.geb.denoise()
    with pytest.raises(ValueError, match=message):
        xgeb.denoise_files("in.nc", "out.nc")
    assert dataset.geb.inspect().action["x"] == "refuse"
    with pytest.warns(UserWarning, match=message):
        dataset.geb.denoise(dim)
    xgeb.denoise_files("in.nc", "out.nc", dim=dim)
    assert "Warning: The rows along" in capsys.readouterr().out


@pytest.mark.parametrize("name", SERIES)
def test_one_series_is_not_refused(name):
    assert "xgeb" in SERIES[name].geb.denoise().x.attrs


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_sign_that_the_values_do_not_bear_out_only_warns(name, capsys):
    dataset = DOUBTFUL[name]
    message = "are denoised as one series, though"
    for data in (dataset, dataset.chunk()):
        with pytest.warns(UserWarning, match=message):
            assert not data.geb.denoise().x.equals(dataset.x)
    dataset.to_netcdf("in.nc")
    xgeb.denoise_files("in.nc", "out.nc")
    assert message in capsys.readouterr().out


@pytest.mark.parametrize("labels", [["low", "mid", "top"], [b"a", b"bb", b"c"], [2.5, 10, 30]])
def test_by_denoises_each_series_in_the_order_of_its_times(labels, nothing_computes):
    order = np.random.default_rng(0).permutation(3 * N)
    tower = TOWER.assign(inlet=("row", np.tile(labels, N), UP)).isel(row=order)
    tower.to_netcdf("in.nc")
    expected = xr.DataArray(EACH, dims=("time", "inlet")).geb.denoise().values.ravel()[order]
    with nothing_computes():
        lazy = tower.chunk(row=70).geb.denoise(by="inlet")
    for result in (tower.geb.denoise(by="inlet"), lazy):
        assert_allclose(result.x, expected, atol=1e-9)
        assert result.inlet.identical(tower.inlet)
        assert result.x.xgeb.endswith("by='inlet'")
    xgeb.denoise_files("in.nc", "out.nc", by="inlet", quiet=True)
    assert_allclose(read_masked("out.nc", "x"), expected, atol=1e-9)


def test_analyze_and_plot_take_each_series_by_its_label():
    array = TOWER.set_coords(["inlet", "time"]).x
    report = array.geb.analyze(by="inlet")
    alone = array[1::3].geb.analyze()
    for name in ("sigma", "kappa", "cycle_amplitude"):
        assert_allclose(report[name].sel(series="mid"), alone[name], atol=1e-9)
    with pytest.raises(ValueError, match=r"sel=\{'inlet': 'low'\}"):
        array.geb.plot(by="inlet")
    figure, ax = plt.subplots()
    array.geb.plot(by="inlet", sel={"inlet": "top"}, ax=ax)
    assert ax.get_ylim()[0] > 25
    plt.close(figure)


def test_a_misspelt_by_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'inlet'"):
        TOWER.geb.denoise(by="inlt")


def test_casts_with_levels_of_their_own_are_denoised_along_them():
    casts = MIXED["p jumps.*dim='level'"].copy().assign_attrs(cdm_data_type="Profile")
    casts["p"] = casts.p.assign_attrs(standard_name="sea_water_pressure")
    casts["p_adjusted"] = casts.p.dims, PRESSURES, {"standard_name": "sea_water_pressure"}
    assert casts.geb.inspect().action.tolist() == ["denoise along level", "copy", "copy"]
