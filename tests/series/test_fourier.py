import numpy as np
import pytest
from numpy.testing import assert_allclose

from xgeb.cycles import fourier


@pytest.mark.parametrize(("dtype", "slack"), [("f4", 2e-5), ("f8", 1e-12)])
@pytest.mark.parametrize("size", [1000, fourier.LONG, fourier.LONG * 3 // 2, fourier.LONG + 64])
def test_spectra_are_those_of_one_whole_transform(size, dtype, slack):
    wider = np.random.default_rng(0).standard_normal((2, size + 16)).astype(dtype)
    grid, before = wider[:, :size], wider.copy()
    spectra = fourier.spectra(grid)
    assert spectra.dtype == np.result_type(dtype, 1j)
    assert_allclose(spectra, np.fft.rfft(grid.astype(float)), rtol=0, atol=slack * size**0.5)
    assert (wider == before).all()
