"""Nothing is lost."""

import collections
import os
import signal
import subprocess
import sys
from pathlib import Path

import netCDF4
import pytest

import xgeb
from xgeb.archive import terminal
from xgeb.archive.running import block_writer


def snapshot():
    return {path: path.read_bytes() if path.is_file() else None for path in Path().rglob("*")}


@pytest.fixture
def store(years):
    Path("data").mkdir()
    return xgeb.denoise_files("year0.nc", "data/in.zarr")


def test_an_output_never_replaces_or_enters_an_input(store):
    Path("soft.nc").symlink_to("year0.nc")
    Path("hard.nc").hardlink_to("year0.nc")
    Path("link.zarr").symlink_to("data")
    Path("inner").symlink_to("data/in.zarr/x")
    Path("farm.zarr").mkdir()
    for entry in store.iterdir():
        Path("farm.zarr", entry.name).symlink_to(entry.resolve())
    before = snapshot()
    cases = [("year*.nc", name) for name in ("year0.nc", "data/../year1.nc", "soft.nc", "hard.nc")]
    cases += [("soft.nc", "year0.nc"), ("farm.zarr", store)]
    cases += [(store, name) for name in (store, store / "out.nc", "link.zarr", "inner/out.zarr")]
    for source, output in cases:
        with pytest.raises(ValueError, match="is, holds or lies inside the input"):
            xgeb.denoise_files(source, output, overwrite=True)
    with pytest.raises(ValueError, match="scratch"):
        xgeb.denoise_files(store, "out.nc", scratch=store)
    assert snapshot() == before


def test_only_an_earlier_output_is_replaced_and_only_if_asked(store):
    Path("thesis.zarr").mkdir()
    Path("thesis.zarr/chapter").write_text("words")
    with pytest.raises(FileExistsError, match="no earlier output"):
        xgeb.denoise_files("year0.nc", "thesis.zarr", overwrite=True)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        xgeb.denoise_files("year0.nc", store)
    (store / "stale").write_text("")
    xgeb.denoise_files("year1.nc", store, overwrite=True)
    assert not (store / "stale").exists()
    assert list(Path("data").iterdir()) == [store]


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
def test_a_fault_in_mid_job_leaves_everything_as_it_was(years, output, fault, monkeypatch):
    xgeb.denoise_files("year0.nc", output)
    before, calls, process = snapshot(), iter(range(1000)), block_writer.denoise_block

    def fail_later(*args, **kwargs):
        if next(calls) == 2:
            raise fault
        return process(*args, **kwargs)

    monkeypatch.setattr(block_writer, "denoise_block", fail_later)
    with pytest.raises(fault):
        xgeb.denoise_files("year*.nc", output, overwrite=True, memory="3MiB")
    assert snapshot() == before


def command(prelude, output):
    code = f"{prelude}\nfrom xgeb.cli import main; main()"
    arguments = ["denoise", "year*.nc", "-o", output, "--overwrite", "--memory", "3MiB"]
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGXCPU", "SIGKILL"])
@pytest.mark.slow
def test_a_signal_in_mid_job(years, name):
    xgeb.denoise_files("year0.nc", "out.nc")
    before = snapshot()
    prelude = f"""
import os, signal
from xgeb.archive.running import block_writer
signal.signal(signal.SIGINT, signal.default_int_handler)
process, calls = block_writer.denoise_block, iter(range(1000))
def interrupt(*args, **kwargs):
    if next(calls) == 1:
        os.kill(os.getpid(), signal.{name})
    return process(*args, **kwargs)
block_writer.denoise_block = interrupt
"""
    done = command(prelude, "out.nc")
    assert done.returncode == (-signal.SIGKILL if name == "SIGKILL" else 130)
    assert "Traceback" not in done.stderr
    if name == "SIGKILL":  # the next run sweeps up
        assert before.items() < snapshot().items()
        xgeb.denoise_files("year0.nc", "next.nc").unlink()
    assert snapshot() == before


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
@pytest.mark.parametrize(
    ("output", "limit"), [("out.nc", 300_000), ("out.nc", 2000), ("out.zarr", 4000)]
)
@pytest.mark.slow
def test_a_disk_that_fills_up(years, output, limit):
    xgeb.denoise_files("year0.nc", output)
    before = snapshot()
    done = command(f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({limit}, {limit}))", output)
    assert len(done.stderr.splitlines()) == 1
    assert f"in {Path.cwd()} (File too large). Raise the limit" in done.stderr
    assert snapshot() == before
    if done.returncode == -signal.SIGSEGV and netCDF4.__hdf5libversion__ == "1.14.2":
        pytest.xfail("this HDF5 crashes at exit over a file that it could not close")
    assert done.returncode == 1


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"])
def test_a_queues_signal_interrupts_once_and_an_ignored_one_never(name):
    number = getattr(signal, name)
    earlier = signal.signal(number, signal.SIG_IGN)
    with terminal.signals_as_interrupts(then_die=True):
        signal.raise_signal(number)
    signal.signal(number, signal.SIG_DFL)
    with terminal.signals_as_interrupts(then_die=False):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(number)
        signal.raise_signal(number)
    assert signal.signal(number, earlier) == signal.SIG_DFL


def meddle(monkeypatch, action):
    """Act when the second block has been written."""
    calls, write = iter(range(1000)), block_writer.BlockWriter.write

    def write_and_act(*args):
        found = write(*args)
        if next(calls) == 1:
            action()
        return found

    monkeypatch.setattr(block_writer.BlockWriter, "write", write_and_act)


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("*/data0/0.0.0", Path.unlink),
        ("*/data0/0.0.0", lambda path: path.write_bytes(bytes(path.stat().st_size))),
        ("*/data0/0.0.0", lambda path: os.truncate(path, 5000)),
        ("output/x/0.*", Path.unlink),
    ],
)
def test_nothing_is_published_after_a_purge(years, pattern, harm, monkeypatch):
    before = snapshot()
    meddle(monkeypatch, lambda: harm(next(Path().glob(f".xgeb-*/{pattern}"))))
    with pytest.raises(OSError, match=r"\d has gone or is damaged"):
        xgeb.denoise_files("year*.nc", "out.zarr", memory="3MiB", workers=1)
    assert snapshot() == before


@pytest.mark.parametrize(
    ("inputs", "part"), [("year*.nc", "year1.nc"), ("data/in.zarr", "x/0.0.0")]
)
def test_nothing_is_published_if_an_input_has_changed(store, inputs, part, monkeypatch):
    path = Path(part) if Path(part).exists() else store / part
    meddle(monkeypatch, lambda: path.write_bytes(path.read_bytes()))
    with pytest.raises(OSError, match="changed while the job ran"):
        xgeb.denoise_files(inputs, "out.nc", memory="2MiB")
    assert not Path("out.nc").exists()


def test_too_little_space_is_refused_at_the_start(years, monkeypatch):
    before = snapshot()
    monkeypatch.setattr(
        "shutil.disk_usage", lambda _: collections.namedtuple("Usage", "free")(700 << 10)
    )
    with pytest.raises(
        OSError, match=r"KiB for the output and .* KiB for scratch.* 700 KiB of free"
    ):
        xgeb.denoise_files("year*.nc", "out.nc", memory="3MiB")
    assert snapshot() == before
