import tracemalloc

import numpy as np
import pytest
from scipy.signal import square

from tests.helpers import normal
from xgeb.compiled import workspace
from xgeb.series import footprint
from xgeb.series.block import denoise_block
from xgeb.series.outputs import AxisJob
from xgeb.settings import resolve


@pytest.mark.parametrize("fields", [("denoised",), ("denoised", "stderr", "local_sigma", "advice")])
@pytest.mark.parametrize("shape", [(1, 30_000), (100, 200)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": "white", "cycles": False},
        {"noise": "red"},
        {"noise": "counts"},
        {"despike": True},
        {"fill": True},
        {"method": "zhang2005"},
    ],
    ids=str,
)
def test_the_estimate_covers_the_hardest_series(options, shape, fields, monkeypatch):
    t = np.arange(shape[1])
    values = np.round(50 + normal(*shape) * (1 + 5 * (t % 200 < 100)) + 15 * square(t / 2))
    values[:, ::50] = np.nan
    job = AxisJob(resolve(**options), shape[1], fields=fields)
    monkeypatch.setattr(workspace, "KEPT_BYTES", 0)
    denoise_block(values, job=job, axis=1)  # compiles, and fills the tables that all series share
    tracemalloc.start()
    result = denoise_block(values, job=job, axis=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - result.nbytes <= footprint.working_bytes(job, values.dtype, False, shape[0])
