"""Every code block in the docs runs, page by page, and prints what the page shows.

A page's blocks share one namespace and one empty folder. A `python` block must run. A `pycon` block
is a doctest. In a `console` block, each `$ xgeb` command must succeed, and print the lines below
it, if there are any. In shown output, `...` stands for any text, and all white space is alike.
A `py` block is a preview that uses names from further down, so it runs last.

REDRAW=1 pytest tests/test_docs.py also copies the pictures that the code draws to docs/images.
"""

import doctest
import os
import pkgutil
import re
import runpy
import shlex
import shutil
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
DOCS = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *DOCS]
IMAGES = ROOT / "docs" / "images"
LOOSE = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """The language, the code and the number of lines above the code, for each block that runs."""
    text = page.read_text("utf-8")
    found = re.finditer(r"^```(py|python|pycon|console)\n(.*?)^```", text, re.M | re.S)
    previews_last = sorted(found, key=lambda block: block[1] == "py")
    return [(block[1], block[2], text.count("\n", 0, block.start(2))) for block in previews_last]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    """The anchors that a git host, and the site, make of the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_doctest(code, names, page, line):
    test = doctest.DocTestParser().get_doctest(code, {}, page.name, str(page), line)
    assert test.examples, f"{page.name}:{line}: a pycon block without >>>"
    test.globs = names  # get_doctest would copy them
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=LOOSE)
    if runner.run(test, out=report.append, clear_globs=False).failed:
        pytest.fail("".join(report), pytrace=False)


def run_commands(code):
    for entry in re.split(r"^\$ ", code.replace("\\\n", " "), flags=re.M)[1:]:
        command, _, shown = entry.partition("\n")
        program, *arguments = shlex.split(command)
        if program != "xgeb":
            continue
        result = CliRunner().invoke(app, arguments)
        assert result.exit_code == 0, result.output
        if shown.strip() and not doctest.OutputChecker().check_output(shown, result.output, LOOSE):
            pytest.fail(f"$ {command}\nShown:\n{shown}\nPrinted:\n{result.output}", pytrace=False)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    if os.environ.get("REDRAW") == "1":
        for picture in tmp_path.rglob("*.png"):
            if (IMAGES / picture.name).exists():
                shutil.copy(picture, IMAGES)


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
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_code_runs(page, monkeypatch):
    monkeypatch.setitem(
        sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=stand_in_for_slurm)
    )
    names = {"__name__": "__main__"}
    if page.name == "README.md":  # it goes on from the example's file
        runpy.run_path(ROOT / "examples" / "satellite_grid.py")
    for language, code, line in blocks(page):
        if language in ("py", "python"):
            exec(compile("\n" * line + code, page, "exec"), names)
        elif language == "pycon":
            run_doctest(code, names, page, line)
        else:
            run_commands(code)
    for value in names.values():
        if type(value).__name__ == "Dataset":
            value.close()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_their_anchors_exist(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_named_functions_exist(page):
    text = page.read_text("utf-8")
    for path in re.findall(
        r"`((?:rules|series|noise|wavelets|labelled|grids|api|chunked)\.(?!py`)[\w.]+)`", text
    ):
        found = pkgutil.resolve_name(f"xgeb.{path}")
        assert callable(found)


@pytest.mark.slow
def test_the_satellite_example_lowers_the_error_and_draws_its_picture(capsys):
    runpy.run_path(ROOT / "examples" / "satellite_grid.py")
    before, *_, after = map(float, re.findall(r"error (\d+\.\d+)", capsys.readouterr().out))
    assert after < before / 4
    assert plt.imread("output/satellite_grid.png").std() > 0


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
