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
        each = rng.standard_normal((2, length))
        summed = sum(np.convolve(*pair)[:samples] for pair in zip(x, each, strict=True))
        assert relative_error(convolver(each), summed) < 1e-12


@pytest.mark.parametrize("samples", [3, 1000, 1003])
@pytest.mark.parametrize(("rate", "new_rate"), [(40_000, 8000), (48_000, 10_000), (44_100, 8000), (8000, 10_000)])
def test_resampling_is_scipys(samples, rate, new_rate):
    x = np.random.default_rng(0).standard_normal(samples)
    expected = signal.resample_poly(x, new_rate, rate)
    assert relative_error(resample_with(x, rate, new_rate, short_lowpass), expected) < 1e-13
