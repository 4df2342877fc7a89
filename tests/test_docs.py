"""Every code block in the docs runs, page by page, and so do the quick examples."""

import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr
from distributed import LocalCluster
from typer.testing import CliRunner

from xgeb.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def stand_in_for_slurm(cores, processes, memory, walltime, local_directory):
    cluster = LocalCluster(
        n_workers=2,
        processes=False,
        dashboard_address="127.0.0.1:0",
        protocol="tcp",
        host="127.0.0.1",
    )
    scale = cluster.scale  # closing calls it too, to retire the workers
    cluster.scale = lambda n=2, jobs=None: scale(n)
    return cluster


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_runs(page, monkeypatch):
    monkeypatch.setitem(
        sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=stand_in_for_slurm)
    )
    names = {"__name__": "__main__"}
    if page.name == "README.md":  # it goes on from the example's file
        runpy.run_path(ROOT / "examples" / "satellite_grid.py")
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"^\$ xgeb (.*)", code, re.M):
            result = CliRunner().invoke(app, shlex.split(command))
            assert result.exit_code == 0, result.output
    for value in names.values():
        if type(value).__name__ == "Dataset":
            value.close()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_functions_exist(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    for path in re.findall(
        r"`((?:rules|series|noise|wavelets|labelled|grids|api|chunked)\.(?!py`)[\w.]+)`", text
    ):
        found = pkgutil.resolve_name(f"xgeb.{path}")
        assert callable(found)


@pytest.mark.slow
@pytest.mark.parametrize("script", ["satellite_grid", "mooring", "lidar_counts"])
def test_an_example_lowers_the_error_and_draws_its_picture(script, capsys):
    runpy.run_path(ROOT / "examples" / f"{script}.py")
    before, *_, after = map(float, re.findall(r"error (\d+\.\d+)", capsys.readouterr().out))
    assert after < before / 4
    assert plt.imread(f"output/{script}.png").std() > 0


@pytest.mark.slow
def test_the_cluster_example_finishes():
    subprocess.run([sys.executable, ROOT / "examples" / "cluster_job.py"], check=True, timeout=300)
    with xr.open_dataarray("output/archive/clean.nc") as clean:
        assert clean.std(["y", "x"]).max() < 0.3  # the noise was 1
    assert plt.imread("output/cluster_job.png").std() > 0


@pytest.mark.slow
def test_the_papers_figures_can_be_drawn_again(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_figures"])
    runpy.run_path(ROOT / "examples" / "evidence" / "paper_figures.py")
    assert plt.imread("output/paper_figures.png").std() > 0
