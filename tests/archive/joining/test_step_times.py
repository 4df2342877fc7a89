"""Files are joined by their true times, which come through exactly."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xgeb
from tests.helpers import noisy, read_masked, write_raw

T = ("time",)
X = noisy(60).values
HOURS = pd.date_range("1999-12-30 13:00", periods=60, freq="h")


def join(*parts, **options):
    """Write each part's variables, give the files in reverse, and return the undecoded result."""
    names = [f"{k}.nc" for k in range(len(parts))]
    for name, variables in zip(names, parts, strict=True):
        xr.Dataset(variables).to_netcdf(name)
    xgeb.denoise_files(names[::-1], "out.nc", overwrite=True, **options)
    return xr.load_dataset("out.nc", decode_times=False)


def timed(steps, time, **attrs):
    return {"x": (T, X[steps]), "time": (T, time, attrs)}


EPOCHS = [
    "2000-01-01", "2000-1-1 6:30", "1999-12-31T23:59:59.5Z", "20000102", "2000/01/03 01:00:00",
    "2000-01-01 00:00:00 +05:30", "2000-01-01 00:00:00 UTC", "1970-01-01 00:00:00.000000001",
    "Jan 5 2000", "2000-01", "1900-01-01T00:00:00-06:00",
]  # fmt: skip
STEPS = ["days", "Hours", "minutes", "second", "milliseconds", "nanoseconds"]
UNITS = st.builds("{} since {}".format, st.sampled_from(STEPS), st.sampled_from(EPOCHS))


@pytest.mark.slow
@given(UNITS, UNITS, st.sampled_from(["i4", "i8", "f8"]))
def test_times_and_their_bounds_decode_as_those_of_the_inputs(first, second, dtype):
    parts = []
    for units, start in ((first, 0), (second, 30)):
        steps = np.arange(start, start + 30)
        edges = np.c_[steps, steps + 1].astype(dtype)
        parts.append(
            timed(steps, edges[:, 0], units=units, bounds="b") | {"b": ((*T, "nv"), edges)}
        )
    inputs = xr.concat([xr.decode_cf(xr.Dataset(part)) for part in parts], "time")
    result = xr.decode_cf(join(*parts, repeats="first", variables="x", quiet=True))
    assert_array_equal(np.unique(result.time), np.unique(inputs.time))
    assert set(map(tuple, result.b.values)) <= set(map(tuple, inputs.b.values))


def test_fractions_of_a_day_become_whole_minutes():
    part = np.arange(30) / 144
    result = join(*(timed(slice(30), part, units=f"days since {y}-01-01") for y in (1950, 2020)))
    assert result.time.units == "minutes since 1950-01-01"
    assert_array_equal(
        xr.decode_cf(result).time[30:], pd.date_range("2020", periods=30, freq="10min")
    )


@pytest.mark.parametrize(
    ("first", "second", "calendar", "shift"),
    [
        ("months since 2000-01-15", "months since 2002-07-15", "standard", 30),
        ("days since 2000-01-01", "days since 2001-01-01", "360_day", 360),
        ("hours since 1-1-1 00:00:0.0", "hours since 0001-01-03", "noleap", 48),
        ("s since 2000-01-01 06:00:00 0:00", "sec after 2000-01-01 01:01:00 -5:00", "standard", 60),
    ],
)
def test_epochs_in_other_calendars_and_spellings(first, second, calendar, shift):
    steps = np.arange(30.0)
    result = join(*(timed(slice(30), steps, units=u, calendar=calendar) for u in (first, second)))
    assert_array_equal(result.time, np.r_[steps, shift + steps])
    assert result.time.units == first


def test_months_are_not_taken_for_days():
    units = ("months since 2000-01-01", "days since 2003-01-01")
    with pytest.raises(ValueError, match="months differ in length"):
        join(*(timed(slice(30), np.arange(30.0), units=u) for u in units))


def digits(times, form):
    return times.strftime(form).astype(int).values


def cmaq(t):
    flags = np.c_[digits(t, "%Y%j"), digits(t, "%H%M%S")][:, None]
    return {"TFLAG": ((*T, "VAR", "DATE-TIME"), flags, {"units": "<YYYYDDD,HHMMSS>"})}


CLOCKS = {
    "characters": lambda t: {"xtime": (T, np.array(t.strftime("%Y-%m-%d_%H:%M:%S  "), "S"))},
    "zoned text": lambda t: {
        "time": (
            T,
            np.array(
                (t + pd.Timedelta(hours=t[0].hour)).strftime(f"%Y-%m-%dT%H:%M+{t[0].hour:02}:00"),
                "U",
            ),
        )
    },
    "two texts": lambda t: {
        "Date": (T, np.array(t.strftime("%Y/%m/%d"), "U")),
        "Clock_time": (T, np.array(t.strftime("%H:%M"), "U")),
    },
    "digits": lambda t: {"date": (T, digits(t, "%Y%m%d%H"))},
    "absolute": lambda t: {
        "time": (T, digits(t, "%Y%m%d") + t.hour.values / 24, {"units": "day as %Y%m%d.%f"})
    },
    "date and seconds": lambda t: {
        "date": (T, digits(t, "%Y%m%d")),
        "datesec": (T, 3600 * t.hour.values),
    },
    "columns": lambda t: {k: (T, getattr(t, k).values) for k in ("year", "month", "day", "hour")},
    "julian": lambda t: {
        "time": (T, np.int32(t.normalize().to_julian_date() + 0.5), {"units": "True Julian Day"}),
        "time2": (T, 3600_000 * t.hour.values, {"units": "msec since 0:00 GMT"}),
    },
    "base and offset": lambda t: {
        "base_time": ((), int(t[0].timestamp()), {"units": "seconds since 1970-1-1 0:00:00 0:00"}),
        "time_offset": (T, 60.0 * np.arange(t.size), {"units": "min"}),
    },
    "flags": cmaq,
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_any_clock_orders_the_files_and_shows_their_repeats(clock):
    parts = [clock(HOURS[steps]) | {"x": (T, X[steps])} for steps in (slice(35), slice(30, 60))]
    with pytest.raises(ValueError, match=r"repeat 5 time steps: 1999-12-31.19:00.*repeats='first'"):
        join(*parts)
    result = join(*parts, repeats="first", sigma=0)
    assert_array_equal(result.x, X)


def test_the_clock_that_tells_most_steps_apart_gives_the_order():
    halves = (slice(30), slice(30, 60))
    numbered = [timed(s, np.arange(30)) | CLOCKS["characters"](HOURS[s]) for s in halves]
    assert_array_equal(join(*numbered).x, noisy(60).geb.denoise())
    dated = [timed(s, np.arange(60)[s]) | {"year": (T, np.full(30, 2000))} for s in halves]
    assert_array_equal(join(*dated).x, noisy(60).geb.denoise())


def test_native_dates_order_zarr_stores():
    for k, unit in enumerate(("s", "ms")):
        group = zarr.open_group(f"{k}.zarr", mode="w", zarr_format=2)
        for name, values in {"time": HOURS.as_unit(unit).values, "x": X}.items():
            data = values[30 * k :][:30]
            attributes = {"_ARRAY_DIMENSIONS": T}
            group.create_array(name, shape=30, dtype=data.dtype, attributes=attributes)[:] = data
    xgeb.denoise_files(["1.zarr", "0.zarr"], "out.zarr")
    assert_array_equal(zarr.open_array("out.zarr/time")[:], HOURS)


@pytest.mark.parametrize(
    ("ticks", "unit"),
    [(2**60 + np.arange(60), "nanoseconds"), (1.6e9 + 5e-7 * np.arange(60), "seconds")],
)
def test_close_times_are_no_repeats(ticks, unit):
    parts = (
        timed(s, ticks[s], units=f"{unit} since 1970-01-01") for s in (slice(30), slice(30, 60))
    )
    assert_array_equal(join(*parts, repeats="last").time, ticks)


@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_a_coarse_clock_loses_no_steps(dtype, capsys):
    days = (58000 + np.arange(60) / (1440 if dtype == "f4" else 8)).astype(dtype)
    units = "days since 1858-11-17"
    early, late, overlapping = (
        timed(s, days[s], units=units) for s in (slice(29), slice(29, 60), slice(9, 60))
    )
    assert_array_equal(join(early, late, sigma=0).x, X)
    assert "coarser than the steps" in capsys.readouterr().out
    with pytest.raises(
        ValueError, match=r"too coarse to tell steps apart. Give each step its own.$"
    ):
        join(early, overlapping)
    if dtype == "f4":
        with pytest.raises(ValueError, match="would drop distinct ones"):
            join(early, late, repeats="first")


def test_a_clock_of_which_only_the_year_is_understood_loses_no_steps(capsys):
    early, late = (
        {"x": (T, X[s]), "YEAR": (T, [2020] * 30), "DY": (T, np.arange(60)[s])}
        for s in (slice(30), slice(30, 60))
    )
    assert_array_equal(join(late, early, sigma=0).x, X)
    assert "in the order given" in capsys.readouterr().out
    with pytest.raises(ValueError, match="would drop distinct ones"):
        join(early, late, repeats="first")


def test_repeats_are_not_advised_for_steps_that_may_differ():
    steps, units = np.arange(30.0), "days since 2000-01-01"
    tied = np.r_[29, 30, 30, 32:59]
    cases = {
        "may start again": [timed(slice(30), steps, units="s")] * 2,
        "may be distinct": [timed(slice(30), t, units=units) for t in (steps, tied)],
        "different grids": [timed(slice(30), steps, units=units) | {"lat": k} for k in (1, 2)],
    }
    for message, parts in cases.items():
        with pytest.raises(ValueError, match=message) as caught:
            join(*parts)
        assert "repeats=" not in str(caught.value)


@pytest.mark.parametrize("own", ["days since {}-01-01", "days"])
def test_bounds_inherit_the_calendar_and_the_epoch(own):
    parts = []
    for year in (2000, 2001):
        units, days = f"days since {year}-01-01", np.arange(30.0)
        time = timed(slice(30), days, units=units, calendar="noleap", bounds="edges")["time"]
        edges = ((*T, "nv"), np.c_[days, days + 1], {"units": own.format(year)})
        parts.append(write_raw(f"{year}.nc", {"x": (T, X[:30], {}), "time": time, "edges": edges}))
    xgeb.denoise_files(parts, "out.nc")
    assert_array_equal(read_masked("out.nc", "edges")[:, 0], read_masked("out.nc", "time"))


@pytest.mark.parametrize(
    ("calendar", "seconds"), [("noleap", 86400), ("tai", 86400), ("utc", 86401)]
)
def test_an_epoch_of_an_hour_alone_across_a_leap_second(calendar, seconds):
    steps = np.arange(30)
    out = join(
        timed(steps, steps, units="seconds since 2016-12-31 06", calendar=calendar),
        timed(steps + 30, steps, units="seconds since 2017-01-01 18", calendar=calendar),
    )
    assert_array_equal(out.time, np.r_[steps, steps + seconds + 12 * 3600])
