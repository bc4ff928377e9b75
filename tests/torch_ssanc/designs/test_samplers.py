import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import random_problem

PATHS = random_problem(0)[1]


@pytest.mark.parametrize("kind", [ssanc.MeasuredPaths, ssanc.JitteredPaths, ssanc.GaussianPaths])
def test_seeded(kind):
    first, again, other = (kind(PATHS).sample(7, seed) for seed in (1, 1, 2))
    assert first.shape == (7, 9)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_measured_follows_the_weights():
    drawn = ssanc.MeasuredPaths(PATHS, [1, 0, 3, 4, 2]).sample(20)
    assert [(drawn == path).all(-1).sum() for path in PATHS] == [2, 0, 6, 8, 4]


def test_jitter_has_the_stated_spread():
    spectra = np.fft.rfft(ssanc.JitteredPaths(np.eye(128)[64], gain_db=2, delay=0.3).sample(3000))[:, 16]
    assert np.std(20 * np.log10(np.abs(spectra))) == pytest.approx(2, rel=0.05)
    assert np.std(np.angle(spectra) / (2 * np.pi * 16 / 128)) == pytest.approx(0.3, rel=0.05)


def test_gaussian_has_the_sets_moments():
    drawn = ssanc.GaussianPaths(PATHS).sample(40_000)
    np.testing.assert_allclose(drawn.mean(0), PATHS.mean(0), atol=3e-3)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(PATHS.T, bias=True), atol=1e-3)


def test_relative_moves_the_variation_to_the_nominal_path():
    dummy, variation = [1, 0.5, 0.1], np.array([0.9, 0.2, -0.1, 0.05, 0.3])
    sampler = ssanc.RelativePaths(PATHS[0], np.convolve(dummy, variation), dummy, taps=4)
    taper = np.cos(np.pi * np.arange(4) / 8) ** 2
    np.testing.assert_allclose(sampler.sample(1)[0], signal.lfilter(variation[:4] * taper, 1, PATHS[0]), atol=1e-5)
