"""Start-up, in fresh interpreters."""

import os
import subprocess
import sys

import pytest

DENOISE = """
import numpy as np, xarray as xr, xgeb
x = xr.DataArray(np.random.default_rng(0).normal(size=(500, 64)), dims=("time", "cell"))
print(float(x.chunk(cell=4).geb.denoise().compute(scheduler="threads", num_workers=4).std()))
"""
SHRINK = "import xgeb; print(xgeb.shrink([0.5, 9.0], method='universal')[0])"


def start(code, **environment):
    command = [sys.executable, "-W", "error", "-c", code]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def finish(process):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return output.strip()


@pytest.mark.slow
def test_import_and_help_load_no_compiler():
    code = """
import sys, xarray
before = set(sys.modules)
import xgeb.cli
try:
    xgeb.cli.app(["denoise", "--help"])
except SystemExit:
    print({"numba", "dask.array", "zarr", "matplotlib"} & set(sys.modules) - before)
"""
    assert finish(start(code)).endswith("set()")


@pytest.mark.slow
def test_dask_threads_work_under_numbas_workqueue_layer():
    assert float(finish(start(DENOISE, NUMBA_THREADING_LAYER="workqueue"))) < 0.25


@pytest.mark.slow
def test_workers_may_start_together_on_a_cold_cache(tmp_path):
    code = """
import numpy as np
from xgeb.noise.scale import mad
for dtype in {!r}:
    print(round(mad(np.arange(5, dtype=dtype), np.array([0]), np.array([5]))[0], 3))
"""
    workers = [
        start(code.format(order), NUMBA_CACHE_DIR=str(tmp_path)) for order in ("fd", "df", "fd")
    ]
    outputs = [finish(worker) for worker in workers]
    outputs.append(finish(start(code.format("df"), NUMBA_CACHE_DIR=str(tmp_path))))
    assert outputs == ["2.965\n2.965"] * 4
    assert [path.name.endswith(".1.nbc") for path in tmp_path.rglob("*.nbc")] == [True, True]


@pytest.mark.slow
def test_it_works_where_no_cache_can_be_written():
    # Permissions do not bind root, so refuse at the step that Numba probes a folder with.
    refuse = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse
"""
    assert finish(start(refuse + SHRINK)) == "0.0"


@pytest.mark.slow
def test_a_kernel_gives_the_same_bits_fresh_and_from_the_cache(tmp_path):
    code = """
import numpy as np
from xgeb.cycles import segments, trends
records = np.zeros(1, segments.SEGMENT)
records["stop"], records["active"] = 5001, True
residual, scaled_times = np.random.default_rng(0).normal(size=(2, 1, 5001)).astype("f4")
trends.detrend_active(records, residual, np.ones_like(residual), scaled_times)
print(records["energy"].item(), records["slope"].item())
"""
    fresh, cached = (finish(start(code, NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(2))
    assert fresh == cached


@pytest.mark.slow
def test_a_terminal_is_told_once_of_compiling_and_a_log_never(tmp_path):
    pty = pytest.importorskip("pty")
    code = """
import numpy as np
from xgeb.compiled.rows import row_sums
for dtype in ("f4", "f8"):
    row_sums(np.ones((2, 3), dtype), np.array([3, 3]))
"""

    def run(cache, stderr):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-c", code]
        return subprocess.run(command, env=environment, stderr=stderr, check=True).stderr

    assert run("log", subprocess.PIPE) == b""
    screen, terminal = pty.openpty()
    run("terminal", terminal)
    run("terminal", terminal)  # from the cache
    shown = os.read(screen, 4096)
    os.close(terminal)
    os.close(screen)
    assert shown.count(b"xgeb is compiling") == 1


@pytest.mark.slow
def test_a_notebook_is_told_before_the_wait(tmp_path):
    code = """
import sys, types
from numba.core import event

class Listener(event.Listener):
    def on_start(self, _):
        print("compiling")
    def on_end(self, _):
        pass

event.register("numba:compile", Listener())
sys.modules["ipykernel"] = types.ModuleType("ipykernel")
sys.stderr = sys.stdout
"""
    lines = finish(start(code + SHRINK, NUMBA_CACHE_DIR=str(tmp_path))).splitlines()
    assert lines[0].startswith("xgeb is compiling")
    assert set(lines[1:]) == {"compiling", "0.0"}


@pytest.mark.slow
def test_the_notice_does_not_promise_once_where_nothing_is_kept():
    code = """
import sys, types
from xgeb.compiled import cache
cache.writable_folder = lambda: None
cache._readable_folders = list
sys.modules["ipykernel"] = types.ModuleType("ipykernel")
sys.stderr = sys.stdout
"""
    shown = finish(start(code + SHRINK))
    assert "Set NUMBA_CACHE_DIR" in shown
    assert "once" not in shown


@pytest.mark.slow
def test_a_disabled_compiler_is_named():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", DENOISE], env=environment, capture_output=True)
    assert b"Unset that environment variable" in done.stderr.splitlines()[-1]
