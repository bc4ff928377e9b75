import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import random_filter, taps
from torch_ssanc.loop.stability import inverse_series


def check(polynomial):
    """A filter with C equal to the monic `polynomial`."""
    control = ssanc.ControlFilter([0 * polynomial[1:], -polynomial[1:]], latency_fb=1)
    result = ssanc.stability(control, [1.0])
    return result.stable[0], result.margin[0]


def test_against_roots_and_a_fine_grid():
    verdicts = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        control = random_filter(seed, 0.2, latency_ff=seed % 3, latency_fb=seed % 4)
        path, feedback, model = 0.4 * rng.standard_normal(9), *0.1 * rng.standard_normal((2, 2, 9))
        residuals = [*(feedback - model), path - np.pad(control.internal_model, (0, 3))]
        polynomial = np.eye(20)[0]
        for row, residual, lag in zip(taps(control), residuals, [seed % 3, seed % 3, seed % 4], strict=True):
            polynomial[lag : lag + 15] -= np.convolve(row, residual)
        result = ssanc.stability(control, path, feedback=feedback, feedback_model=model)
        assert result.stable[0] == (np.abs(np.roots(polynomial)).max() < 1)
        finest = np.abs(np.fft.rfft(polynomial, 2**17)).min()
        assert finest - 2e-4 < result.margin[0] <= finest * (1 + 1e-6)
        verdicts.append(result.stable[0])
    assert 30 < sum(verdicts) < 120


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-10, -1e-3, -1e-6, -1e-10])
@pytest.mark.parametrize("angle", [0, 0.7123, 3.1, np.pi])
def test_zeros_very_near_the_circle(distance, angle):
    zero = (1 - distance) * np.exp(1j * angle)
    near = [zero.real] if angle in (0, np.pi) else [zero, zero.conjugate()]
    stable, margin = check(np.poly([*near, 0.5, -0.3j, 0.3j]).real)
    assert stable == (distance > 0)
    assert margin < 10 * abs(distance)


def test_two_turns_between_grid_points():
    zeros = 1.0001 * np.exp(1j * np.array([1.0, -1.0, 1.001, -1.001]))
    assert not check(np.poly(zeros).real)[0]
    assert check(np.poly(1 / zeros).real)[0]


def test_on_the_circle_and_a_large_margin_are_both_unstable():
    assert not check(np.array([1.0, 0, 1.0]))[0]
    assert check(np.array([1.0, 3.0])) == (False, pytest.approx(2))


def test_a_long_comb():
    assert check(np.r_[1, np.zeros(3000), 0.999]) == (True, pytest.approx(0.001))
    assert not check(np.r_[1, np.zeros(3000), 1.001])[0]


@pytest.mark.parametrize("polynomial", [[2.0, -1.0], [1, -1.2, 0.9999], [1, *[0] * 70, 0.9], np.poly([0.999] * 2)])
def test_inverse_series(polynomial):
    series = inverse_series(np.array(polynomial), 5000)
    expected = signal.lfilter([1], polynomial, signal.unit_impulse(5000))
    np.testing.assert_allclose(np.pad(series, (0, 5000 - len(series))), expected, atol=1e-9)
