import numpy as np
import pytest

from xgeb.cf import conditions

VALUES = np.array([0, 1, 2, 4, 5, np.nan])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("q >= 4", [4, 5]),
        ("q>4", [5]),
        ("q < 1.5", [0, 1]),
        ("q <= 1e0", [0, 1]),
        ("q = 2", [2]),
        ("q != 2", [0, 1, 4, 5, np.nan]),
        ("q in 1,2", [1, 2]),
        ("q in (1, 2)", [1, 2]),
        ("q not  in [0, 4]", [1, 2, 5, np.nan]),
        ("q & 0x5 == 0", [0, 2, np.nan]),
        ("q & 0b110 in 4", [4, 5]),
        ("q > -1 and q < 2", [0, 1]),
    ],
)
def test_what_a_condition_selects(text, expected):
    parsed = conditions.parse(text)
    holds = np.logical_and.reduce([condition.holds(VALUES) for condition in parsed])
    np.testing.assert_array_equal(VALUES[holds], expected)
    assert conditions.parse(" and ".join(map(str, parsed))) == parsed


@pytest.mark.parametrize("kind", ["S1", "U1", object])
def test_text_is_compared_as_digits_or_as_labels(kind):
    labels = np.array([["1", "4"], [" ", "D"]], kind)
    for text, expected in {"q < 3": ["1"], "q == D": ["D"], "q not in 4,'D'": ["1", " "]}.items():
        (condition,) = conditions.parse(text)
        assert labels[condition.holds(labels)].astype(str).tolist() == expected


@pytest.mark.parametrize(
    "text",
    ["", "q >=", "1 < q < 3", "q in 1,", "q > 1 or q < 0", "q & x == 0", "print(q) == 1", "q => 4"],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"is not a condition.*quality_level >= 4"):
        conditions.parse(text)
