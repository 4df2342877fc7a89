"""What another user's job has left in a shared folder. Root leaves it, and nobody comes after."""

import contextlib
import errno
import os
import tempfile
from pathlib import Path

import pytest
import xarray as xr

import xgeb
from tests.helpers import noisy
from xgeb.archive.running.lock import lock_output
from xgeb.archive.running.workdir import hidden_beside, temporary_folder

pytestmark = pytest.mark.skipif(
    not hasattr(os, "setresuid") or os.geteuid() != 0, reason="only root can change its user"
)
NOBODY = 65534
STICKY = 0o1777


@pytest.fixture
def output():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path(folder).chmod(0o777)
        noisy(64).to_netcdf("in.nc")
        Path("in.nc").chmod(0o644)
        xgeb.denoise_files("in.nc", "warm.nc").unlink()  # nobody may be unable to import
        yield Path("out.nc").resolve()


def run_as_nobody(output, **options):
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        xgeb.denoise_files("in.nc", output, **options)
    finally:
        os.setresuid(0, 0, 0)


def stale_lock(output, mode):
    path = hidden_beside(output, "lock")
    path.write_text("process 1 on elsewhere\n")
    path.chmod(mode)
    return path


@pytest.mark.parametrize("folder_mode", [0o777, STICKY])
def test_a_stale_lock_stops_no_job(output, folder_mode):
    output.parent.chmod(folder_mode)
    lock = stale_lock(output, 0o644)
    run_as_nobody(output)
    xr.testing.assert_equal(xr.load_dataarray(output), noisy(64).geb.denoise())
    assert lock.exists() == (folder_mode == STICKY)


def test_a_lock_that_is_held_stops_it(output):
    with lock_output(output):
        hidden_beside(output, "lock").chmod(0o644)
        with pytest.raises(FileExistsError, match=r"Another job \(process"):
            run_as_nobody(output)


def test_a_lock_that_cannot_be_read_is_named(output):
    lock = stale_lock(output, 0o600)
    with pytest.raises(PermissionError, match=f"{lock} belongs to the user root"):
        run_as_nobody(output)


def test_so_is_one_that_nfs_will_not_lock(output, monkeypatch):
    def as_on_nfs(file, operation):
        if not file.writable():
            raise OSError(errno.EBADF, "Bad file descriptor")

    lock = stale_lock(output, 0o644)
    monkeypatch.setattr("fcntl.flock", as_on_nfs)
    with pytest.raises(PermissionError, match=f"{lock} belongs to the user root"):
        run_as_nobody(output)
    assert lock.exists()


def test_a_folder_that_takes_no_file_is_not_blamed_on_a_lock(output):
    output.parent.chmod(0o755)
    with pytest.raises(OSError, match=rf"output in {output.parent} \(Permission denied\)"):
        run_as_nobody(output)


@pytest.mark.parametrize("mode", [0o755, 0o700])
def test_kept_work_is_named_if_it_is_in_the_way(output, mode):
    kept = hidden_beside(output, "resume")
    (kept / "blocks").mkdir(parents=True)
    kept.chmod(mode)
    with pytest.raises(PermissionError, match=f"{kept} holds an earlier try .* by the user root"):
        run_as_nobody(output, resume=True)
    run_as_nobody(output)
    assert output.exists()


def test_a_work_folder_stops_no_job(output):
    with temporary_folder(output.parent, "the output") as folder:
        dead = folder.rename(folder.with_name(folder.name.replace(f"-{os.getpid()}-", "-9999999-")))
        (dead / "output").touch()
    run_as_nobody(output)
    assert output.exists()


def test_an_output_that_cannot_be_replaced_is_refused_at_the_start(output):
    output.write_text("theirs")
    store = output.with_suffix(".zarr")
    store.mkdir(mode=0o755)
    for path, folder_mode in ((store, 0o777), (output, STICKY)):
        output.parent.chmod(folder_mode)
        with pytest.raises(PermissionError, match=f"{path} belongs to the user root"):
            run_as_nobody(path, overwrite=True)
    output.parent.chmod(0o777)
    run_as_nobody(output, overwrite=True)
    assert output.stat().st_uid == NOBODY
