import os
import shutil
import subprocess
import sys

import pytest

from xgeb.compiled import cache

# The kernel lies in noise/scale.py. SUM_LENGTH, which it is built from, lies in compiled/rows.py.
CODE = """
import numpy as np
from xgeb.noise.scale import weighted_sigma
print(weighted_sigma(np.arange(9.0), np.array([0]), np.array([9]), np.array([0]))[0])
"""


@pytest.mark.slow
@pytest.mark.parametrize("beside_the_source", [True, False])
def test_an_upgrade_takes_effect_and_leaves_no_old_files(beside_the_source, tmp_path):
    site = tmp_path / "site"
    shutil.copytree(cache.PACKAGE, site / "xgeb", ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    if beside_the_source:
        del environment["NUMBA_CACHE_DIR"]

    def run():
        printed = subprocess.check_output([sys.executable, "-c", CODE], env=environment, cwd=site)
        return printed, {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb[ic]")}

    old, old_files = run()
    assert run() == (old, old_files)
    (site / "xgeb" / "moved_away.kernel-1.py311.nbi").touch()
    with (site / "xgeb" / "compiled" / "rows.py").open("a") as file:
        file.write("\nSUM_LENGTH = -1\n")  # which makes the kernel skip its sums
    new, new_files = run()
    assert new != old
    assert len(new_files) == len(old_files) > 0
    assert not set(new_files) & set(old_files)


def test_the_layers_outside_the_fingerprint_have_no_kernels():
    for path in cache.PACKAGE.rglob("*.py"):
        if path.relative_to(cache.PACKAGE).with_suffix("").parts[0] in cache.WITHOUT_KERNELS:
            source = path.read_text("utf-8")
            assert "compiled.jit" not in source, path
            assert "import numba" not in source, path


# Permissions do not bind root, so this refuses at the steps by which a folder is probed.
READ_ONLY = """
import os, tempfile
temporary_file = tempfile.TemporaryFile
def refuse(dir):
    if "own" not in dir.parts:
        raise PermissionError
    return temporary_file(dir=dir)
tempfile.TemporaryFile = refuse
os.access = lambda *args: False
"""
SUMS = """
import numpy as np
from xgeb.compiled.rows import row_sums
for dtype in {!r}:
    assert row_sums(np.ones((2, 3), dtype), np.array([3, 2])).tolist() == [3, 2]
"""


def sums(site, dtypes, prelude="", **environment):
    inherited = {name: value for name, value in os.environ.items() if "NUMBA_" not in name}
    environment = inherited | {"PYTHONPATH": str(site)} | environment
    command = [sys.executable, "-c", prelude + SUMS.format(dtypes)]
    subprocess.run(command, env=environment, cwd=site, check=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it moves the user's cache by XDG_CACHE_HOME")
@pytest.mark.parametrize("beside_the_source", [True, False])
def test_a_moved_read_only_cache_is_used_and_the_rest_goes_to_the_users(
    beside_the_source, tmp_path
):
    built = tmp_path / "built"
    shutil.copytree(cache.PACKAGE, built / "xgeb", ignore=shutil.ignore_patterns("__pycache__"))
    named = {} if beside_the_source else {"NUMBA_CACHE_DIR": "kernels"}
    sums(built, "f", **named)
    copied = tmp_path / "copied"
    shutil.copytree(built, copied, copy_function=shutil.copyfile)  # with new dates
    sums(copied, "fd", READ_ONLY, XDG_CACHE_HOME=str(tmp_path / "own"), **named)
    (shared,) = copied.rglob("*.nbc")
    (own,) = (tmp_path / "own").rglob("*.nbc")
    assert own.name != shared.name


@pytest.mark.slow
def test_each_cpu_has_its_own_files_and_damaged_ones_are_replaced(tmp_path):
    site = cache.PACKAGE.parent
    sums(site, "f", NUMBA_CACHE_DIR=str(tmp_path))
    sizes = {path: path.stat().st_size for path in tmp_path.rglob("*.nb[ic]")}
    for path in sizes:
        path.write_bytes(path.read_bytes()[:30])
    sums(site, "f", NUMBA_CACHE_DIR=str(tmp_path))
    assert all(path.stat().st_size > size / 2 for path, size in sizes.items())
    sums(site, "f", NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
