import importlib
import pkgutil

import numpy as np
import pytest
from typer.testing import CliRunner

import xgeb
from xgeb import precompile
from xgeb.cli import app
from xgeb.compiled import cache, jit
from xgeb.compiled.rows import _row_sums


@pytest.mark.slow
def test_the_jobs_reach_every_kernel(monkeypatch):
    for module in pkgutil.walk_packages(xgeb.__path__, "xgeb."):
        if module.name != "xgeb.__main__":
            importlib.import_module(module.name)
    reached = set()
    call = jit.Kernel.__call__

    def recording(kernel, *args):
        reached.add(kernel)
        return call(kernel, *args)

    monkeypatch.setattr(jit.Kernel, "__call__", recording)
    # In one float type, and not for exact types: the other tests compile most of that anyway.
    for _, jobs in precompile.groups("float64"):
        precompile.run(jobs)
    own = [kernel for kernel in jit.KERNELS if kernel.__module__.startswith("xgeb.")]
    assert len(own) > 50
    assert [f"{k.__module__}.{k.__name__}" for k in own if k not in reached] == []


def test_types_that_a_loaded_kernel_could_take_are_compiled_too(monkeypatch):
    kernel = jit.kernel(_row_sums.function)
    monkeypatch.setattr(jit, "KERNELS", [kernel])
    rows = np.ones((2, 6))

    def layouts_after(values):
        sums = np.zeros(2)
        kernel(values, np.array([3, 3]), sums)
        assert sums.tolist() == [3, 3]
        return [signature[0].layout for signature in kernel._by_signature]

    assert layouts_after(rows[:, ::2]) == layouts_after(rows) == ["A"]
    with jit.exact_types():
        assert layouts_after(rows) == ["A", "C"]


def test_a_cache_that_others_would_not_find_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "writable_folder", lambda: tmp_path)
    result = CliRunner().invoke(app, ["compile"])
    assert result.exit_code == 1
    assert f"Cannot write to {cache.preferred_folder()}" in result.output
    assert "NUMBA_CACHE_DIR" in result.output


def test_a_full_disk_fails_the_command(monkeypatch):
    monkeypatch.setattr(precompile, "groups", lambda dtype: [("nothing", [])])
    monkeypatch.setattr(cache, "failed_writes", [OSError("No space left on device")])
    result = CliRunner().invoke(app, ["compile"])
    assert result.exit_code == 1
    assert "No space left on device" in result.output
