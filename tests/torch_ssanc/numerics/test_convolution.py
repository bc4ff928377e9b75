import numpy as np
import pytest
from scipy import signal

from tests.problems import relative_error
from torch_ssanc.numerics.convolution import Convolver
from torch_ssanc.numerics.resampling import resample_with, short_lowpass


@pytest.mark.parametrize("samples", [1, 700, 4096, 21_001])
def test_one_signal_through_many_filters(samples):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, samples))
    convolver = Convolver(x)
    for length in (1, 1024, 1025, 9000, 30):
        taps = rng.standard_normal(length)
        assert relative_error(convolver(taps), [np.convolve(row, taps)[:samples] for row in x]) < 1e-12


@pytest.mark.parametrize("samples", [3, 1000, 1003])
def test_decimation_is_scipys(samples):
    x = np.random.default_rng(0).standard_normal(samples)
    assert relative_error(resample_with(x, 40_000, 8000, short_lowpass), signal.resample_poly(x, 1, 5)) < 1e-13
