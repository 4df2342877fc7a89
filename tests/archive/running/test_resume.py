"""A job that is stopped goes on from its finished work, and never from another job's."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xgeb
from tests.grids.fields import ACROSS, GRID, weather, with_noise
from tests.helpers import write_raw
from xgeb.archive.running import checkpoint, fingerprint
from xgeb.archive.running.lock import lock_output
from xgeb.archive.running.resume import ResumeState

pytestmark = pytest.mark.slow

SMALL = {"memory": "3MiB", "workers": 1}


class Stopped(BaseException):
    pass


@pytest.fixture
def attempt(monkeypatch):
    """Run a job that is stopped before it notes one block too many; return how many it noted."""
    add = checkpoint.Checkpoint.add

    def run(blocks, output="out.nc", inputs="year*.nc", **options):
        noted = []

        def stop_later(self, name, block):
            if self.path is not None:
                if len(noted) == blocks:
                    raise Stopped
                noted.append(name)
            add(self, name, block)

        with monkeypatch.context() as patch, contextlib.suppress(Stopped):
            patch.setattr(checkpoint.Checkpoint, "add", stop_later)
            xgeb.denoise_files(inputs, output, resume=True, **SMALL | options)
        return len(noted)

    return run


def assert_as_in_one_go(output, inputs="year*.nc", **options):
    xgeb.denoise_files(inputs, "whole.nc", overwrite=True, quiet=True, **options)
    xr.testing.assert_equal(xr.load_dataset(output), xr.load_dataset("whole.nc"))
    assert not list(Path().rglob(".xgeb*"))


@pytest.mark.parametrize(
    ("output", "options"),
    [("out.nc", {"stderr": True}), ("out.zarr", {"chunks": {"time": 7}, "memory": "4MiB"})],
)
def test_no_block_is_done_twice_and_the_summary_is_whole(years, attempt, output, options, capsys):
    total = attempt(None, f"once{output[3:]}", **options)
    tally = capsys.readouterr().out.partition(" s: ")[2]
    done = []
    while not Path(output).exists() and len(done) < 5:
        done.append(attempt(total // 3 + 1, output, **options))
    said = capsys.readouterr().out
    assert (len(done), sum(done), said.count("Resuming")) == (3, total, 2)
    assert said.endswith(tally)
    assert_as_in_one_go(output, stderr="stderr" in options)


def test_windows_and_a_noise_level_are_resumed(attempt):
    grid = with_noise(weather((40, 7, 300))).astype("f4").values
    variables = {"sst": (GRID, grid, {}), "u": (GRID, 1 + abs(grid[::-1]) / 50, {})}
    write_raw("in.nc", variables, chunksizes=(1, 7, 300))
    options = {"inputs": "in.nc", "across": ACROSS, "sigma": "u", "variables": "sst"}
    tries = [attempt(1, memory="1GiB", **options) for _ in range(9) if not Path("out.nc").exists()]
    assert len(tries) >= 6
    assert_as_in_one_go("out.nc", **options)


@pytest.mark.parametrize("across", [None, ACROSS])
def test_a_staged_flag_is_resumed_and_another_rule_starts_afresh(attempt, across, capsys):
    grid = with_noise(weather((40, 7, 300))).astype("f4")
    level = np.random.default_rng(0).choice(np.int8([2, 5, 5, 5]), grid.shape)
    grid += 30 * (level < 4)
    variables = {"sst": (GRID, grid.values, {}), "level": (GRID, level, {})}
    write_raw("in.nc", variables, chunksizes=(1, 7, 300))
    options = {"inputs": "in.nc", "across": across, "memory": "1GiB" if across else "3MiB"}
    attempt(2, where="level >= 2", **options)
    attempt(2, where="level >= 4", **options)
    assert "the options have changed" in capsys.readouterr().out
    attempt(None, where="level >= 4", **options)
    said = capsys.readouterr().out
    assert "Resuming" in said
    assert f"{(level < 4).sum():,} untrusted samples" in said
    expected = grid.geb.denoise(across=across, where=xr.DataArray(level >= 4, dims=GRID))
    xr.testing.assert_allclose(xr.load_dataset("out.nc").sst.variable, expected.variable)


def test_another_node_with_other_memory_and_no_scratch(years, attempt, capsys):
    total = attempt(None, "once.nc")
    Path("node").mkdir()
    attempt(total - 2, scratch="node")
    shutil.rmtree("node")
    assert 2 < attempt(None, memory="1GiB", workers=2) < total
    assert "Resuming" in capsys.readouterr().out
    assert_as_in_one_go("out.nc")


@pytest.mark.parametrize("change", ["inputs", "options", "sigma", "xgeb", "note", "memory"])
def test_a_change_starts_afresh_and_says_so(years, attempt, change, monkeypatch, capsys):
    options = {"sigma": xr.DataArray(np.full(23, 1.0), dims="lat")}
    attempt(0, **options, memory="1GiB" if change == "memory" else "3MiB")
    if change == "inputs":
        with netCDF4.Dataset("year2.nc", "a") as file:
            file["x"][3, 5, 5] += 1
    if change == "xgeb":
        monkeypatch.setattr(fingerprint, "_SOURCE", "another release")
    if change == "note":
        next(Path().glob(".xgeb-resume-*/job.json")).write_text("[3]")
    options |= {"options": {"levels": 3}, "sigma": {"sigma": 2 * options["sigma"]}}.get(change, {})
    attempt(None, **options)
    said = capsys.readouterr().out.partition("Starting afresh: ")[2]
    assert {"sigma": "options"}.get(change, change) in said.splitlines()[0]
    assert "Resuming" not in said
    assert_as_in_one_go("out.nc", **options)


def test_work_kept_by_release_0_2_is_not_used(years, attempt, capsys):
    attempt(2)
    path = next(Path().glob(".xgeb-resume-*/job.json"))
    saved = json.loads(path.read_text())
    digests = ("xgeb has", "the inputs have", "the options have")
    earlier = dict(zip(digests, saved["fingerprint"].values(), strict=True))
    earlier |= {"name": saved["name"], "budget": [3 << 20, 1, None], "scratch": []}
    path.write_text(json.dumps(earlier))
    attempt(None)
    said = capsys.readouterr().out
    assert "Starting afresh: xgeb has changed." in said
    assert "Resuming" not in said
    assert_as_in_one_go("out.nc")


def test_kept_work_that_is_lost_or_damaged_is_done_again(years, attempt):
    attempt(attempt(None, "once.nc") - 1)
    gone, damaged, *_ = sorted(Path().glob(".xgeb-resume-*/*/chunks0/*"))
    gone.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-4] + bytes(4))
    with pytest.raises(OSError, match="has gone or is damaged"):
        attempt(None)
    assert not Path("out.nc").exists()
    attempt(None)
    assert_as_in_one_go("out.nc")


def test_a_replaced_store_is_never_taken_for_finished_work(years, attempt, monkeypatch):
    def stop(self):
        raise Stopped

    options = {"compress": "none", "overwrite": True}
    attempt(None, "out.zarr", levels=1, **options)
    with monkeypatch.context() as patch:
        patch.setattr(ResumeState, "discard", stop)
        attempt(None, "out.zarr", **options)
    attempt(None, "out.zarr", **options)
    assert_as_in_one_go("out.zarr")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_finished_work_survives_kill_9(years, capsys):
    code = """
import os, xgeb
from xgeb.archive.running import block_writer
run, calls = block_writer.denoise_block, iter(range(1000))
def die_later(*args, **kwargs):
    return os.kill(os.getpid(), 9) if next(calls) == 6 else run(*args, **kwargs)
block_writer.denoise_block = die_later
xgeb.denoise_files("year*.nc", "out.nc", resume=True, memory="3MiB")
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == -9
    assert not Path("out.nc").exists()
    xgeb.denoise_files("year*.nc", "out.nc", resume=True, memory="3MiB")
    assert "Resuming" in capsys.readouterr().out
    assert_as_in_one_go("out.nc")


@pytest.mark.parametrize("resume", [False, True])
def test_a_second_job_on_the_same_output_is_told(years, resume):
    with lock_output(Path("out.nc").resolve()):
        xgeb.denoise_files("year0.nc", "other.nc")
        with pytest.raises(FileExistsError, match=rf"Another job \(process {os.getpid()} on "):
            xgeb.denoise_files("year0.nc", "out.nc", resume=resume)
    assert not list(Path().glob(".xgeb*"))


@pytest.mark.parametrize("scratch", [".", "elsewhere"])
def test_a_full_disk_beside_the_output_is_not_blamed_on_scratch(years, monkeypatch, scratch):
    replace = Path.replace

    def fail_for_results(path, target):
        if path.parent.name.startswith("chunks"):
            raise OSError(28, "No space left on device")
        return replace(path, target)

    Path(scratch).mkdir(exist_ok=True)
    monkeypatch.setattr(Path, "replace", fail_for_results)
    with pytest.raises(OSError, match=r"No space left.*another folder for the output"):
        xgeb.denoise_files("year*.nc", "out.nc", resume=True, scratch=scratch)
