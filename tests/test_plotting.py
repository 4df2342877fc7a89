import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib import colors
from numpy.testing import assert_allclose, assert_array_equal

import xgeb
from tests import reference
from tests.grids.fields import ACROSS, weather, with_noise
from tests.helpers import METHODS, noisy, normal


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("method", [*METHODS, "zhang2005-irregular"])
def test_it_draws_the_data_the_estimate_and_the_residual(method):
    array = noisy().assign_attrs(long_name="costs $a$", units="K")
    array.time.attrs["units"] = "s"
    figure = array.geb.plot(method=method)
    figure.canvas.draw()
    top, below, *curves = figure.axes
    estimate = array.geb.denoise(method=method)
    assert_array_equal([line.get_ydata() for line in top.lines], [array, estimate])
    assert_allclose(below.lines[0].get_ydata(), array - estimate)
    assert (top.get_ylabel(), below.get_xlabel()) == (r"costs \$a\$ [K]", "time [s]")
    assert len(curves[0].lines) == 1 + array.geb.analyze(method=method).sizes["level"]


def test_the_curves_are_the_rules():
    _, *levels = xgeb.plot(noisy(), method="universal").axes[2].lines
    x, y = levels[0].get_data()
    assert_allclose(y, reference.soft(x, np.sqrt(2 * np.log(512))), atol=1e-9)


@pytest.mark.parametrize(
    ("freq", "tick"), [("MS", "2010"), ("D", "2000-01-01"), ("min", "2000-01-01\n00:00")]
)
def test_cftime_axes_show_dates(freq, tick):
    time = xr.date_range("2000", periods=512, freq=freq, calendar="360_day", use_cftime=True)
    _, ax = plt.subplots()
    figure = noisy().assign_coords(time=time).geb.plot(ax=ax)
    figure.canvas.draw()
    assert figure.axes == [ax]
    assert "360_day" in ax.get_xlabel()
    assert tick in [label.get_text() for label in ax.get_xticklabels()]


def test_a_grid_needs_a_selection_and_computes_only_that():
    def only_the_last(block, block_id=None):
        assert block_id[1] == 2
        return block

    array = noisy(300, 3).assign_coords(cell=[10.0, 20, 30])
    lazy = array.copy(
        data=array.chunk(cell=1).data.map_blocks(only_the_last, meta=array.values[:0])
    )
    for where in ({"isel": {"cell": 2}}, {"sel": {"cell": 28}}):
        top = lazy.geb.plot("time", sigma=xr.ones_like(array), **where).axes[0]
        assert_array_equal(top.lines[0].get_ydata(), array[:, 2])
        assert top.get_title("left") == "cell = 30"
    with pytest.raises(ValueError, match=r"isel=\{'cell': 0\}"):
        lazy.geb.plot("time")


@pytest.mark.parametrize(
    ("value", "title"), [(1.0, "no measurable noise"), (np.nan, "all missing")]
)
def test_an_unchanged_series_says_why(value, title):
    figure = xr.full_like(noisy(), value).geb.plot()
    figure.canvas.draw()
    assert title in figure.axes[0].get_title("left")


def shown(figure):
    return [ax.collections[0].get_array().filled(np.nan) for ax in figure.axes[:3]]


@pytest.mark.parametrize("options", [{}, {"across": ACROSS}])
def test_a_step_gives_maps_of_the_data_the_estimate_and_what_was_removed(options):
    grid = with_noise(weather((32, 8, 9))).assign_coords(time=np.arange(32) * 10.0)
    grid[:, 0, 0] = np.nan
    figure = grid.geb.plot(sel={"time": 52}, **options)
    figure.canvas.draw()
    estimate = grid.geb.denoise(**options)
    assert_allclose(shown(figure), [grid[5], estimate[5], (grid - estimate)[5]])
    assert "time = 50" in figure.get_suptitle()


def test_an_image_gives_maps_and_given_axes_the_estimate_alone():
    image = with_noise(weather((1, 20, 30)))[0]
    estimate = image.geb.denoise("x", across="y")
    assert_array_equal(shown(image.geb.plot("x", across="y"))[1], estimate)
    _, ax = plt.subplots()
    image.geb.plot("x", across="y", ax=ax)
    assert_array_equal(ax.collections[0].get_array(), estimate)


def test_a_series_is_drawn_with_the_help_of_its_neighbours():
    grid = with_noise(weather((32, 8, 9)))
    top, _ = grid.geb.plot(across=ACROSS, isel={"y": 2, "x": 3}).axes
    assert_array_equal(top.lines[1].get_ydata(), grid.geb.denoise(across=ACROSS)[:, 2, 3])
    with pytest.raises(ValueError, match=r"pick a step, as in isel=\{'time': 0\}"):
        grid.geb.plot(across=ACROSS)


def section(values, **calendar):
    time = xr.date_range("2021-09-09", periods=len(values), freq="5min", **calendar)
    return xr.DataArray(values, {"time": time, "height": np.arange(values.shape[1])}, name="beta")


@pytest.mark.parametrize("calendar", [{}, {"calendar": "noleap", "use_cftime": True}])
@pytest.mark.parametrize("order", [("time", "height"), ("height", "time")])
def test_time_runs_along_the_bottom_with_dates_that_do_not_overlap(order, calendar):
    field = section(normal(288, 12), **calendar)
    figure = field.transpose(*order).geb.plot("time", across="height")
    figure.canvas.draw()
    assert_array_equal(shown(figure)[0], field.T)
    for ax in figure.axes[:3]:
        assert ax.get_xlabel().startswith("time")
        labels = ax.get_xticklabels()
        assert any(":00" in label.get_text() for label in labels)
        boxes = [label.get_window_extent() for label in labels]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_profiles_stand_at_their_times_with_depth_downwards_and_outages_blank():
    hours = np.r_[0:10, 30:40].astype("m8[h]")
    coords = {
        "time": ("profile", np.datetime64("2020-01-01", "ns") + hours),
        "depth": ("depth", np.arange(64.0), {"positive": "down"}),
    }
    casts = xr.DataArray(normal(20, 64), coords, ("profile", "depth"))
    figure = casts.geb.plot("depth", across="profile")
    assert figure.axes[0].get_xlabel() == "time"
    assert figure.axes[0].yaxis_inverted()
    assert_array_equal(shown(figure)[0], np.insert(casts.values.T, [10, 10], np.nan, axis=1))


@pytest.mark.parametrize(
    ("profile", "noise", "scale"),
    [
        (np.linspace(0, 10, 40), 0.1, colors.Normalize),
        (np.geomspace(1e-2, 1e-6, 40), 1e-7, colors.LogNorm),
        (np.r_[np.zeros(37), 1, 100, 1], 0.1, colors.SymLogNorm),
    ],
)
def test_data_that_span_decades_get_a_logarithmic_colour_scale(profile, noise, scale):
    figure = section(profile + noise * normal(64, 40)).geb.plot("time", across="height")
    figure.canvas.draw()
    data, estimate = (ax.collections[0] for ax in figure.axes[:2])
    assert type(data.norm) is scale
    assert estimate.norm is data.norm
    assert not np.ma.is_masked(data.norm(np.array([-1.0])))  # or it would look like a gap
