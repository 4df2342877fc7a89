"""An epoch means the same in every calendar."""

import datetime
import zoneinfo
from pathlib import Path

import cftime
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xgeb.cf.time_units import TimeUnits, date_text

CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day", "tai"]


def seconds_between(early, late, calendar):
    _, shift = TimeUnits(f"s since {late}", calendar).to(TimeUnits(f"s since {early}", calendar))
    return shift


@pytest.mark.parametrize("calendar", [*CALENDARS, "utc"])
@pytest.mark.parametrize(
    ("epoch", "hours"),
    [
        ("2000", 0),
        ("2000-01", 0),
        ("2000-1-1 12", 12),
        ("2000-01-01T12Z", 12),
        ("2000-01-01 1230", 12.5),
        ("20000102T063000", 30.5),
        ("2000010206", 30),
        ("2000/01/02 06.30.00", 30.5),
        ("2000-01-01_24:00:00", 24),
        ("2000-01-01 12 -6", 18),
        ("2000-01-01 -6:00", 6),
        ("2000-01-01 06:00:00.0 0:00", 6),
        ("2000-01-01 12:00 530", 6.5),
        ("2000-01-01 12:00-0:30", 12.5),
        ("2000-01-01 12:00:00 UTC+2", 10),
        ("2000-01-01  3: 0: 0 (GMT)", 3),
        ("2000-01-01 3:00 PM", 15),
        ("2000-01-01 12:30 am", 0.5),
        ("2-Jan-2000 06:00", 30),
        ("13/1/2000", 12 * 24),
    ],
)
def test_forms_of_an_epoch(epoch, hours, calendar):
    assert seconds_between("2000-01-01 00:00:00", epoch, calendar) == 3600 * hours


@given(
    st.sampled_from(CALENDARS[:-1]),
    st.lists(st.integers(0, 3000 * 360 * 86400), min_size=2, max_size=2),
)
def test_days_are_counted_as_in_cftime(calendar, seconds):
    origin = "seconds since 0001-01-01"
    first, second = map(str, cftime.num2date(seconds, origin, calendar))
    assert seconds_between(first, second, calendar) == seconds[1] - seconds[0]
    assert date_text(seconds[0], TimeUnits(origin, calendar)) == first


def test_leap_seconds_are_those_of_the_time_zone_database():
    tables = [Path(folder, "leapseconds") for folder in zoneinfo.TZPATH]
    table = next(filter(Path.exists, tables), None)
    if table is None:
        pytest.skip("this system has no table of leap seconds")
    rows = [line.split() for line in table.read_text().splitlines() if line.startswith("Leap")]
    days = [datetime.datetime.strptime(" ".join(row[1:4]), "%Y %b %d").date() for row in rows]
    for day in days:
        assert seconds_between(day, day + datetime.timedelta(1), "utc") == 86401
    span = ("1972-01-01", "2027-06-01")
    assert seconds_between(*span, "utc") - seconds_between(*span, "tai") == len(days)


def test_a_leap_second_has_a_name():
    own = TimeUnits("seconds since 2016-12-31 23:59:59", "utc")
    assert date_text(1.5, own) == "2016-12-31 23:59:60.500000"
    assert date_text(2, own) == "2017-01-01 00:00:00"
    assert seconds_between("2016-12-31 23:59:60", "2017-01-01 01:00 +1", "utc") == 1


def test_words_that_all_epochs_share_cancel():
    assert seconds_between("2000-01-01 00:00 EST", "2000-01-01 01:00 EST", "standard") == 3600
    assert TimeUnits("s since 1970-01-01 00:01 EST", "standard").to_unix_microseconds()[1] == 6e7


@pytest.mark.parametrize(
    ("early", "late", "calendar", "reason"),
    [
        ("2000-01-01", "2000-01-02 00:00 EST", "standard", "what 'EST' does to the time"),
        ("2000-01-01", "05-01-2000", "standard", "the day or the month first"),
        ("2000-01-01", "2000-01-02 12.5", "standard", "no date of the form"),
        ("2000-01-01", "2000-01-02 12:75", "standard", "no valid time of day"),
        ("2000-01-01", "2000-02-29", "noleap", "no date of the calendar 'noleap'"),
        ("2000-01-01", "2000-01-02", "none", "cannot count the days"),
        ("1970-01-01", "2000-01-01", "utc", "no whole leap seconds before 1972"),
        ("2099-06-30", "2099-07-01", "utc", "does not know UTC's leap seconds"),
    ],
)
def test_a_refusal_gives_its_reason(early, late, calendar, reason):
    with pytest.raises(ValueError, match=reason):
        seconds_between(early, late, calendar)
