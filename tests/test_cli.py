import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

import xgeb
from tests.helpers import noisy, read_masked, write_raw
from xgeb.cli import FLAGS, app
from xgeb.options import SettingsOptions

NAME = "été 1.nc"


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = noisy(256, 3).values
    x[:, 1], x[:64, 2] = 5, np.nan
    variables = {
        "x": (("time", "cell"), x, {"units": "[bold]K\x1b[31m"}),
        "wd[red]": (("time",), x[:, 0] % 360, {"units": "deg", "long_name": "wind direction"}),
        "qc_x": (("time",), np.zeros(256, "i1"), {}),
    }
    write_raw(NAME, variables)
    return xr.DataArray(x, dims=("time", "cell"))


def run(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def test_it_says_what_it_chose_and_what_it_left():
    lines = run("denoise", "été*", "-o", "clé an.nc").stdout.splitlines()
    assert lines[1:6] == [
        "To denoise along time (256 samples): x, wd[red]",
        "As directions on a circle, period 360: wd[red]",
        "For x, the flag qc_x is not followed, since it does not say what its values mean.",
        "Say which samples to trust with --where.",
        "To copy, as flags or codes: qc_x",
    ]
    assert lines[6].endswith("3 series denoised, 1 unchanged (1 no measurable noise)")
    assert run("denoise", NAME, "-o", "clé an.nc", "--overwrite", "--quiet").output == ""


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--method sureshrink --levels 2 --invariant",
            {"method": "sureshrink", "levels": 2, "invariant": True},
        ),
        (
            "--wavelet db2 --wavelet haar,sym8 --no-invariant",
            {"wavelet": ["db2", "haar", "sym8"], "invariant": False},
        ),
        (
            "--boundary periodic --noise red --sigma 2",
            {"boundary": "periodic", "noise": "red", "sigma": 2},
        ),
        ("--bounds -1,none --noise varying", {"bounds": (-1, None), "noise": "varying"}),
        ("--period 30 --dim time --workers 1 --memory 1GiB", {"period": 30}),
    ],
)
def test_flags_are_the_librarys_options(source, flags, options):
    assert run("denoise", NAME, "-o", "out.nc", "--var", "x", *flags.split()).exit_code == 0
    assert_array_equal(read_masked("out.nc", "x"), source.geb.denoise("time", **options))
    assert_array_equal(read_masked("out.nc", "wd[red]"), read_masked(NAME, "wd[red]"))


@pytest.mark.slow
def test_it_draws_the_series_that_is_asked_for():
    for name, flags in {"a": [], "b": ["--plot-at", "cell=1"]}.items():
        assert (
            run("denoise", NAME, "-o", f"{name}.nc", "--plot", f"{name}.svg", *flags).exit_code == 0
        )
    assert "no measurable noise" not in Path("a.svg").read_text()
    assert "no measurable noise" in Path("b.svg").read_text()


def test_inspect_reports_in_plain_text_and_writes_nothing():
    output = run("inspect", NAME, "--memory", "1GiB").stdout
    for part in (
        "gaps: 64 (8.3%)",
        r"[bold]K\x1b[31m",
        "1 no measurable noise",
        "blocks: 1 ",
        "of 1 GiB, scratch 0 B",
    ):
        assert part in output
    assert [path.name for path in Path().iterdir()] == [NAME]


def test_inspect_tells_a_log_nothing_of_compiling():
    assert "compile" not in run("inspect", NAME).output


def test_it_says_when_a_result_turns_negative():
    pulses = abs(noisy(2000).values) / 9 + 20 * (np.arange(2000) % 300 < 9)
    write_raw("rain.nc", {"pr": (("time",), pulses, {})})
    paper = "denoise", "rain.nc", "--method", "zhang2005", "-o"
    assert "unlike the input: pr. See --bounds" in run(*paper, "a.nc").stdout
    assert "negative" not in run(*paper, "b.nc", "--bounds", "0,none").stdout
    assert "negative" not in run("denoise", "rain.nc", "-o", "c.nc").stdout


def test_it_counts_the_untrusted_samples(source):
    flags = "--var", "x", "--where", "x > 0", "--where", "qc_x == 0"
    output = run("denoise", NAME, "-o", "out.nc", *flags).stdout
    assert "Trusting the samples where x > 0 and qc_x == 0: x" in output
    assert f"{int((source <= 0).sum())} untrusted samples left as they were" in output
    assert f"untrusted: {int((source <= 0).sum())} (" in run("inspect", NAME, *flags).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.nc"], "absent.nc does not exist"),
        (["*.grib"], "*.grib matches no file"),
        (["table.txt"], "pandas.read_csv('table.txt'"),
        (["junk.nc"], "junk.nc is not NetCDF"),
        (["empty.nc"], "empty.nc is empty"),
        (["."], "lies inside the input"),
        ([NAME, NAME], "--repeats first or --repeats last"),
        ([NAME, "--dim", "depth"], "as in --dim time"),
        ([NAME, "--var", "y"], "No data variable 'y'"),
        ([NAME, "--sigma", "-1"], "--sigma -1.0 must be"),
        ([NAME, "--sigma", "u"], "--sigma u is neither a number nor"),
        ([NAME, "--bounds", "0"], "LOW,HIGH"),
        ([NAME, "--bounds", "5,1"], "--bounds 5.0,1.0 must have its low end below"),
        ([NAME, "--memory", "lots"], "--memory lots is not an amount"),
        ([NAME, "--memory", "10KiB"], "Raise it with --memory"),
        ([NAME, "--memory", "2"], "Give a unit, as in --memory 2GiB"),
        ([NAME, "--across", "cell", "lon"], "as in --across cell --across lon"),
        ([NAME, "--across", "cell,lon"], "--across lon is not a dimension"),
        ([NAME, "--where", "qc_x", "in", "0"], "Quote a condition"),
        (
            [NAME, "--where", "qcx == 0"],
            "--where 'qcx == 0' names no variable. Did you mean 'qc_x'",
        ),
        ([NAME, "--by", "site"], "--by site names no variable"),
        ([NAME, "--dim", "cell"], "as in --dim time"),
        ([NAME, "--period", "2"], "Cycles need no option"),
        ([NAME, "--period", "2", "--var", "x"], "not the length of a cycle"),
        ([NAME, "--workers", "0"], "--workers 0"),
        ([NAME, "--scratch", "absent"], "absent does not exist"),
        ([NAME, "--plot", "a.png", "--plot-at", "cell=3"], "Cannot plot cell=3"),
        ([NAME, "--plot-at", "cell=0"], "Name its file with --plot"),
        ([NAME, "-o", "out.txt"], "End its name in .nc or .zarr"),
        ([NAME, "-o", "absent/out.nc"], "does not exist"),
    ],
)
def test_bad_input_gets_one_line(arguments, message):
    Path("table.txt").write_text("Date,Level\n2020/01/01,1.5\n")
    Path("junk.nc").write_bytes(bytes(range(256)))
    Path("empty.nc").touch()
    before = set(Path().iterdir())
    result = run("denoise", "-o", "out.nc", *arguments)
    (line,) = result.stderr.splitlines()
    assert (result.exit_code, set(Path().iterdir())) == (1, before)
    assert message in line


def test_every_keyword_of_the_library_has_a_flag():
    keywords = {*inspect.signature(xgeb.denoise_files).parameters, *SettingsOptions.__annotations__}
    assert set(FLAGS) == keywords - {"inputs", "options"}


@pytest.mark.slow
def test_the_help_does_not_wait_for_numba():
    code = "import sys, xgeb.cli; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_the_program_runs_and_knows_its_version():
    done = subprocess.run(
        [sys.executable, "-m", "xgeb", "--version"], capture_output=True, text=True
    )
    assert done.stdout == f"xgeb {xgeb.__version__}\n"


@pytest.mark.slow
def test_zarr_is_imported_only_when_it_is_needed():
    code = "import sys, xgeb.archive.commands; sys.exit('zarr' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
