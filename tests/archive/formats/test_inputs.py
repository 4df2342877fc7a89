from pathlib import Path

import numpy as np
import pytest

import xgeb
from tests.helpers import noisy, write_raw
from xgeb.archive.formats.inputs import expand, open_file


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_a_truncated_file_is_refused_wherever_it_ends(form):
    variables = {
        "odd": (("time", "three"), np.ones((50, 3), "i1"), {"note": "abcde"}),
        "x": (("time",), noisy(50).values, {"sizes": np.int16([1, 2, 3])}),
    }
    data = Path(write_raw("in.nc", variables, form=form)).read_bytes()
    assert open_file("in.nc").variable(("/", "x")).shape == (50,)
    for length in (9, 60, len(data) // 2, len(data) - 1):
        Path("cut.nc").write_bytes(data[:length])
        with pytest.raises(OSError, match=r"cut\.nc is truncated"):
            open_file("cut.nc")


def test_a_damaged_chunk_is_named(years):
    data = bytearray(Path("year1.nc").read_bytes())
    data[len(data) // 2 : len(data) // 2 + 300] = bytes(300)
    Path("year1.nc").write_bytes(data)
    with pytest.raises(OSError, match=r"year1\.nc is truncated or damaged"):
        xgeb.denoise_files("year*.nc", "out.nc")
    assert not Path("out.nc").exists()


def test_a_name_that_exists_is_no_pattern():
    for name in ("a[1].nc", "a1.nc", "a2.nc"):
        Path(name).touch()
    assert expand("a[1].nc") == ["a[1].nc"]
    assert expand([Path("a?.nc")]) == ["a1.nc", "a2.nc"]
