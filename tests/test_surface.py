"""What a release made public works for good. A new release adds to this file, and rewrites nothing.

These tests ask that each call can still be made, not that nothing was added to it.
"""

import inspect
import tomllib
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import xgeb
from tests.helpers import noisy, write_raw
from xgeb.cli import app

# Release 0.1
SIGNATURES_0_1 = {
    "denoise": "obj, dim=None, *, method='geb', wavelet=None, levels=None, invariant=None, "
    "boundary='reflect', noise=..., sigma=None, bounds=None, period=None, variables=None",
    "analyze": "array, dim=None, **options",
    "plot": "array, dim=None, *, sel=None, isel=None, ax=None, **options",
    "shrink": "x, sigma=1.0, *, method='geb', blocks=None",
    "denoise_files": "inputs, output, *, memory=None, dim=None, variables=None, sigma=None, "
    "stderr=False, repeats=None, workers=None, scratch=None, scheduler=None, overwrite=False, "
    "quiet=False, plot=None, plot_at=None, **options",
    "Zhang2005": "*, j_star=6, rho0=0.4, eta=0.0, b0=2.0, A0=0.0, hybrid=True, james_stein=False, "
    "irregular=False",
    "oracle_rule": "x, theta",
    "ideal_risk": "theta",
    "besov_norm": "beta, alpha, p, q",
}
KEYWORDS_0_1 = (  # what **options stood for, beside sigma
    "method='geb', wavelet=None, levels=None, invariant=None, boundary='reflect', noise=..., "
    "bounds=None, period=None"
)
OPTIONS_0_1 = [
    *(
        {"method": m}
        for m in ("geb", "zhang2005", "zhang2005-irregular", "sureshrink", "universal")
    ),
    *({"noise": noise} for noise in ("white", "red", "varying")),
    {"method": xgeb.Zhang2005(j_star=4)},
    {"wavelet": "haar", "levels": 3, "invariant": True, "boundary": "periodic"},
    {"wavelet": ["haar", "sym8"], "invariant": False, "boundary": "reflect"},
    {"sigma": 1.0, "bounds": (-50, None), "period": 360},
]
RESULTS_0_1 = "denoised residual stderr status sigma risk residual_autocorrelation kappa branch"
SHARED_FLAGS_0_1 = [
    "--var x --dim time --method geb --wavelet haar --wavelet sym8 --levels 3 --invariant",
    "--no-invariant --boundary periodic --noise red --sigma 1 --bounds -50,none --period 360",
    "--stderr --repeats first --memory 2GiB --workers 1",
]
DENOISE_FLAGS_0_1 = [
    "--scratch . --plot x.png --plot-at cell=1 --overwrite --quiet",
    "-q --output other.zarr",
    "--version",
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy(300, 2).to_netcdf("in.nc")


@pytest.mark.parametrize("name", SIGNATURES_0_1)
def test_the_signatures_of_0_1_still_take_every_call(name):
    assert_takes_every_call(name, SIGNATURES_0_1[name].replace("**options", KEYWORDS_0_1))


def assert_takes_every_call(name, signature):
    """A default of ... is one that may become more accurate."""
    if "*," not in signature:
        signature = signature.replace("method='geb'", "*, method='geb'")
    if "sigma" not in signature and "wavelet" in signature:
        signature += ", sigma=None"
    old = inspect.signature(eval(f"lambda {signature}: 0")).parameters.values()
    new = inspect.signature(getattr(xgeb, name, None) or getattr(xgeb.theory, name)).parameters
    for place, was in enumerate(old):
        now = new[was.name]
        assert now.kind == was.kind
        assert was.default in (..., now.default)
        assert was.kind != was.POSITIONAL_OR_KEYWORD or list(new).index(was.name) == place
    added = set(new) - {was.name for was in old}
    assert all(new[extra].default is not inspect.Parameter.empty for extra in added)


@pytest.mark.parametrize("options", OPTIONS_0_1, ids=str)
def test_every_option_works_in_every_function(options):
    import matplotlib.pyplot as plt

    array = xr.load_dataarray("in.nc")
    expected = xgeb.denoise(array, "time", **options)
    assert 0.05 < ((expected - array + 180) % 360).std() < 1.5
    assert_array_equal(array.to_dataset().geb.denoise(variables="x", **options).x, expected)
    assert_array_equal(xr.DataTree(array.to_dataset()).geb.denoise(**options).x, expected)
    report = array.geb.analyze("time", **options)
    assert_allclose(report.denoised, expected, atol=1e-9)
    assert set(report) >= set(RESULTS_0_1.split())
    assert set(report.coords) >= {"wavelet", "level", "scale"}
    assert "phi" in report or options.get("noise") != "red"
    assert "local_sigma" in report or options.get("noise") != "varying"
    assert report.status.flag_meanings.startswith("denoised all_missing too_short no_measurable_")
    written = xgeb.denoise_files("in.nc", "out.nc", quiet=True, **options)
    assert_allclose(xr.load_dataarray(written), expected, atol=1e-9)
    figure, ax = plt.subplots()
    assert array.geb.plot(isel={"cell": 0}, ax=ax, **options) is figure
    plt.close(figure)


@pytest.mark.parametrize(
    "command",
    [f"inspect in.nc {flags}" for flags in SHARED_FLAGS_0_1]
    + [f"denoise in.nc -o out.nc {flags}" for flags in SHARED_FLAGS_0_1 + DENOISE_FLAGS_0_1]
    + ["--version", "-h", "denoise --help"],
)
def test_every_flag_works(command):
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 0, result.output


def test_the_scheduler_flag_is_known():  # archive/running/test_cluster.py runs it
    assert "--scheduler" in CliRunner().invoke(app, ["denoise", "--help"]).output


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("zhang2005", [1.43554766399, 1.50610507025, 4.43103054311, 5.77581592155]),
        ("zhang2005-irregular", [0.95747090587, 3.49810355175, 5.08511224169, 5.32870688775]),
    ],
)
def test_the_numbers_of_the_paper_stay(method, expected):
    t = np.arange(1024)
    values = 5 * np.sin(t / 40) + 4 * (t > 600) + np.random.RandomState(0).standard_normal(1024)
    values[100:130] = np.nan
    result = xr.DataArray(values, {"time": t}).geb.denoise(method=method)
    assert_allclose(result[[0, 99, 600, 1023]], expected, rtol=0, atol=1e-9)


RECORD_0_1 = (
    "xgeb 0.1.0: dim='time', method='geb', wavelet=('haar', 'sym8'), invariant=True, "
    "boundary='reflect', levels=None, noise='white', sigma=None"
)
HISTORY_0_1 = "2026-01-01T00:00:00Z: xgeb 0.1.0 denoised x along time, method geb"


@pytest.mark.parametrize("stderr", [False, True])
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_an_output_of_format_1_is_an_input(suffix, stderr):
    values, errors = noisy(300).values, np.full(300, 0.25)
    shared = {"units": "K", "_FillValue": np.nan, "xgeb": RECORD_0_1}
    variables = {
        "x": (("time",), values, shared | {"ancillary_variables": "x_stderr"}),
        "x_stderr": (("time",), errors, shared),
    }
    with netCDF4.Dataset(write_raw("old.nc", variables), "a") as file:
        file.history = HISTORY_0_1
    old = xr.load_dataset("old.nc")
    if suffix == ".zarr":
        old.to_zarr("old.zarr", zarr_format=2)
    new = xr.load_dataset(xgeb.denoise_files(f"old{suffix}", "new.nc", stderr=stderr, quiet=True))
    assert set(new) == {"x", "x_stderr"}
    assert new.x.ancillary_variables == "x_stderr"
    assert new.history.splitlines()[:-1] == [HISTORY_0_1]
    assert (new.x_stderr == 0.25).all() != stderr
    again = old.geb.denoise()
    assert_allclose(new.x, again.x, atol=1e-9)
    assert again.x_stderr.identical(old.x_stderr)
    assert new.x.xgeb.splitlines()[:-1] == again.x.xgeb.splitlines()[:-1] == [RECORD_0_1]


def test_the_version_is_that_of_the_package():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    assert xgeb.__version__ == project["project"]["version"]


# Release 0.2
KEYWORDS_0_2 = KEYWORDS_0_1 + ", despike=False, cycles=None, across=None"
SIGNATURES_0_2 = SIGNATURES_0_1 | {
    "denoise": "obj, dim=None, *, variables=None, **options",
    "denoise_files": SIGNATURES_0_1["denoise_files"].replace(
        "**options", "resume=False, isel=None, compress=None, chunks=None, **options"
    ),
}
OPTIONS_0_2 = [
    *({"noise": noise} for noise in (None, "auto", "counts")),
    {"despike": True, "cycles": False},
    {"method": "zhang2005", "cycles": True},
    {"across": "cell"},
]
RESULTS_0_2 = (
    "local_sigma spike rounding_step correlation spikes markers advice cycle_period cycle_amplitude"
)


@pytest.mark.parametrize("name", SIGNATURES_0_2)
def test_the_signatures_of_0_2_still_take_every_call(name):
    assert_takes_every_call(name, SIGNATURES_0_2[name].replace("**options", KEYWORDS_0_2))


def test_the_names_of_0_2():
    names = "Zhang2005 analyze denoise denoise_files plot shrink theory"
    assert set(xgeb.__all__) >= set(names.split())


@pytest.mark.parametrize("options", OPTIONS_0_2, ids=str)
def test_the_options_of_0_2_work_in_every_function(options):
    array = np.round(noisy(300, 2) + 20).assign_attrs(units="K")
    array.to_netcdf("in.nc")
    expected = array.geb.denoise("time", **options)
    assert 0.3 < (expected - array).std() < 1.5
    assert_allclose(array.geb.analyze("time", **options).denoised, expected, atol=1e-9)
    written = xgeb.denoise_files("in.nc", "out.nc", quiet=True, **options)
    assert_allclose(xr.load_dataarray(written), expected, atol=1e-9)


@pytest.mark.parametrize("command", ["inspect in.nc", "denoise in.nc -o out.nc"])
@pytest.mark.parametrize("flags", ["--despike --no-cycles --noise auto", "--cycles --across cell"])
def test_the_flags_of_0_2_work(command, flags):
    result = CliRunner().invoke(app, f"{command} {flags}".split())
    assert result.exit_code == 0, result.output


def test_the_file_options_of_0_2():
    options = {
        "resume": True,
        "isel": {"time": slice(0, 200)},
        "compress": "zlib:4",
        "chunks": {"time": 50},
    }
    xgeb.denoise_files("in.nc", "a.nc", quiet=True, **options)
    flags = "--resume --isel time=0:200 --compress zlib:4 --chunks time=50"
    assert CliRunner().invoke(app, f"denoise in.nc -o b.nc {flags}".split()).exit_code == 0
    for written in map(xr.load_dataarray, ("a.nc", "b.nc")):
        assert_allclose(written, noisy(300, 2)[:200].geb.denoise("time"), atol=1e-9)
        assert (written.encoding["complevel"], written.encoding["chunksizes"][0]) == (4, 50)


def test_the_results_of_0_2():
    report = noisy(300).geb.analyze(despike=True)
    assert set(report) >= set(RESULTS_0_2.split())
    assert report.advice.flag_meanings.startswith("none red despike counts")


# Release 0.3
KEYWORDS_0_3 = KEYWORDS_0_2 + ", where=None, by=None, fill=False, max_gap=None"
SIGNATURES_0_3 = SIGNATURES_0_2 | {"inspect": "obj, dim=None, *, variables=None, **options"}


@pytest.mark.parametrize("name", SIGNATURES_0_3)
def test_the_signatures_of_0_3_still_take_every_call(name):
    assert_takes_every_call(name, SIGNATURES_0_3[name].replace("**options", KEYWORDS_0_3))


def test_the_table_of_0_3():
    array = noisy(300)
    for data in (array, array.to_dataset(), xr.DataTree(array.to_dataset())):
        table = data.geb.inspect(where="x > 0")
        assert table.equals(xgeb.inspect(data, "time", where="x > 0"))
        assert list(table.columns[:3]) == ["action", "reason", "flag"]
        assert (table.action["x"], table.flag["x"]) == ("denoise along time", "x > 0")
        assert "x &gt; 0" in table._repr_html_()


@pytest.mark.parametrize("command", ["inspect in.nc", "denoise in.nc -o out.nc"])
@pytest.mark.parametrize(
    "flags", ["--where x>0 --where x<9", "--where all", "--by site", "--fill --max-gap 5"]
)
def test_the_flags_of_0_3_work(command, flags):
    noisy(300).assign_coords(site=("time", np.arange(300) % 2)).to_netcdf("in.nc")
    result = CliRunner().invoke(app, f"{command} {flags}".split())
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("flags", ["", "--quiet", "-q"])
def test_the_compile_command_of_0_3_works(flags, monkeypatch):
    ran = []
    monkeypatch.setattr("xgeb.precompile.groups", lambda dtype: [("", [lambda: ran.append(dtype)])])
    result = CliRunner().invoke(app, f"compile {flags}".split())
    assert result.exit_code == 0, result.output
    assert ran == ["float32", "float64"]
    assert bool(result.output) == (not flags)
