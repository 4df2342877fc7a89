import os
import shutil
import subprocess
import sys

import pytest

from xgeb.compiled import jit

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
    shutil.copytree(jit.PACKAGE, site / "xgeb", ignore=shutil.ignore_patterns("__pycache__"))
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
    for path in jit.PACKAGE.rglob("*.py"):
        if path.relative_to(jit.PACKAGE).with_suffix("").parts[0] in jit.WITHOUT_KERNELS:
            source = path.read_text("utf-8")
            assert "compiled.jit" not in source, path
            assert "import numba" not in source, path
