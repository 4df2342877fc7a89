"""Each convention's way to say what is bad, and the rule that is read from it."""

import numpy as np
import pytest
import xarray as xr

from xgeb.cf import flags

OCEANSITES = (
    "unknown good_data probably_good_data potentially_correctable_bad_data bad_data nominal_value "
    "interpolated_value missing_value"
)


def read(attrs, name="q", file_attrs=None):
    reading = flags.read(name, xr.Variable("t", np.zeros(3, "i1"), attrs), file_attrs or {})
    return " and ".join(map(str, reading.conditions)), reading.doubt


@pytest.mark.parametrize(
    ("values", "meanings", "bad"),
    [
        ([0, 1, 2, 3, 4, 7, 8, 9], OCEANSITES, "3,4,9"),
        ("0b, 1b, 2b, 3b, 4b, 7b, 8b, 9b", OCEANSITES.replace(" ", ", "), "3,4,9"),
        (range(10), OCEANSITES, "3,4,9"),  # it lacks the meanings of unused values
        ([1, 2, 3, 4, 9], "PASS NOT_EVALUATED SUSPECT FAIL MISSING", "3,4,9"),
        ([0, 1, 2], "quality_good sensor_nonfunctional outside_valid_range", "1,2"),
        ([0, 1], ["no errors", "not usable"], "1"),
        ([0, 1, 2], "day night invalid", "2"),
        ([0, 1], "no_sensor_fault sensor_fault", "1"),
        ([0, 1], "no_tests_failed one_or_more_tests_failed", "1"),
        ([0, 1], "no_known_errors errors_detected", "1"),
        ([0, 1], "no_data_missing data_missing", "1"),
        ([0, 1], "error_free error", "1"),
        ([0, 1], "fault_not_detected fault_detected", "1"),
        ([0, 1], "without_errors with_errors", "1"),
        ([0, 1, 2], "all_tests_passed not_all_tests_passed no_fix_bad_signal", "1,2"),
        ([0, 1, 2], "day no_data_or_invalid do_not_use_bad_data", "1,2"),
        ([0, 1, 2], "missing good spike", "0,2"),
        (
            range(6),
            "no_data bad_data worst_quality low_quality acceptable_quality best_quality",
            "0,1,2,3",
        ),
    ],
)
def test_values(values, meanings, bad):
    assert read({"flag_values": values, "flag_meanings": meanings}) == (f"q not in {bad}", "")


@pytest.mark.parametrize(
    ("attrs", "rule"),
    [
        ({"conventions": "Argo reference table 2"}, "q not in 3,4,9"),
        ({"long_name": "QARTOD spike test"}, "q not in 3,4,9"),
        ({"flag_masks": np.int8([1, -128]), "flag_meanings": "raw failed"}, "q & 128 == 0"),
        (
            {"flag_masks": [12, 12], "flag_values": [4, 8], "flag_meanings": "good bad"},
            "q & 12 != 8",
        ),
        ({"bit_1_assessment": "Indeterminate", "bit_3_assessment": "Bad"}, "q & 4 == 0"),
        ({"flag_1_assessment": "Indeterminate", "flag_3_assessment": "Bad"}, "q not in 3"),
        (
            {
                "flag_masks": [1, 2],
                "flag_meanings": ["below fail_min", "below warn_min"],
                "flag_assessments": ["Bad", "Indeterminate"],
            },
            "q & 1 == 0",
        ),
    ],
)
def test_scales_bits_and_assessments(attrs, rule):
    assert read(attrs) == (rule, "")


@pytest.mark.parametrize(
    ("meanings", "rule", "unclear"),
    [
        ("normal usable_with_caution bad", "q not in 2", "normal"),
        ("bad marginal good superb", "q not in 0,1", "superb"),
        ("best high good low bad", "q not in 3,4", "high"),
        ("measured good_quality_gapfill medium poor", "", "measured, medium, poor"),
        ("missing measured good_gapfill", "q not in 0", "measured"),
    ],
)
def test_a_meaning_that_may_be_better_than_good_is_mentioned(meanings, rule, unclear):
    attrs = {"flag_values": range(len(meanings.split())), "flag_meanings": meanings}
    assert read(attrs) == (rule, f"it does not say whether {unclear} is bad")


def test_the_file_may_state_it_once():
    assert read({}, "qc_x", {"qc_bit_2_assessment": "Bad"}) == ("qc_x & 2 == 0", "")
    assert read({}, "X_QC", {"Conventions": "OceanSITES-1.3"}) == ("X_QC not in 3,4,9", "")


@pytest.mark.parametrize(
    "attrs",
    [
        {},
        {"flag_values": [1, 4]},
        {"conventions": "Argo reference table 2a"},
        {"flag_values": [0, 1], "flag_meanings": "land sea"},
        {"flag_values": [0, 1, 2], "flag_meanings": "good bad"},
        {"flag_values": [0, 1], "flag_meanings": "low_error high_error"},
        {"flag_masks": [1, 2], "flag_meanings": "ice lake"},
        {"flag_masks": [1], "flag_meanings": "no_sensor_fault"},
    ],
)
def test_what_is_unclear_is_not_guessed(attrs):
    rule, doubt = read(attrs)
    assert not rule
    assert doubt
