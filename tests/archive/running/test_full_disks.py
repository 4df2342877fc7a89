"""Wherever a disk fills up, the error names that disk and the option that moves the work off it."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xgeb

ALONE = ["unshare", "--map-root-user", "--mount"]  # no other process sees what is mounted there
JOBS = """
import gc, os, shutil, subprocess, xgeb
from xgeb.archive.running import safety
safety.check_space = lambda *needs: None  # as if the disk had filled up after the start
for limit, output, options in {cases}:
    subprocess.run(["mount", "-t", "tmpfs", "-o", limit, "small", "small"], check=True)
    try:
        xgeb.denoise_files("year*.nc", output, memory="3MiB", quiet=True, **options)
    except OSError as error:
        print(error)
    if not os.listdir("small"):
        assert shutil.disk_usage("small").used == 0, "a file that has gone still takes room"
    gc.collect()
"""


def errors_on_a_small_disk(cases):
    Path("small").mkdir()
    mount = [*ALONE, "mount", "-t", "tmpfs", "small", "small"]
    if not shutil.which("unshare") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a small disk")
    command = [*ALONE, sys.executable, "-c", JOBS.format(cases=cases)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
def test_real_disks_that_run_out_of_bytes_or_of_files(years):
    limits = ["size=4k", "size=8k", "size=200k", "nr_inodes=2", "nr_inodes=3"]
    jobs = [
        ("small/out.nc", {"scratch": "."}, "the output", "for the output"),
        ("small/out.zarr", {"scratch": "."}, "the output", "for the output"),
        ("small/out.nc", {"scratch": ".", "resume": True}, "the output", "for the output"),
        ("out.nc", {"scratch": "small"}, "scratch files", "with scratch="),
    ]
    cases = [(limit, *job) for job in jobs for limit in limits]
    cases.append(("size=4k", "out.nc", {"plot": "small/a.png"}, "the picture", "for the picture"))
    assert errors_on_a_small_disk([case[:3] for case in cases]) == [
        f"Cannot write {what} in {Path.cwd() / 'small'} (No space left on device). "
        f"Make room there, or choose another folder {other}."
        for *_, what, other in cases
    ]


@pytest.mark.parametrize(("resume", "what"), [(False, "the output"), (True, "finished work")])
def test_a_quota_that_shows_only_when_a_file_is_flushed(years, monkeypatch, resume, what):
    def over_quota(descriptor):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(os, "fsync", over_quota)
    with pytest.raises(OSError, match=rf"write {what} in {Path.cwd()} \(.*within your quota"):
        xgeb.denoise_files("year0.nc", "out.nc", resume=resume)
    assert not Path("out.nc").exists()
