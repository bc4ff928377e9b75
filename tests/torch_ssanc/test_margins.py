"""Gain and delay margins, against the exact verdict on paths that really have those errors."""

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import RATE, random_biquads, random_ears, random_filter


def smooth_paths(seed, count=4):
    """Late and band-limited, so that a shift by a fraction of a sample stays causal and exact."""
    pulses = 0.8 + 0.5 * np.random.default_rng(seed).standard_normal((count, 3))
    return signal.fftconvolve(np.pad(pulses, [(0, 0), (20, 40)]), signal.windows.gaussian(25, 1.6)[None] / 4)


def shifted(path, samples):
    return np.fft.irfft(np.fft.rfft(path, 512) * np.exp(-2j * np.pi * np.fft.rfftfreq(512) * samples))[: len(path)]


def stable(control, ear, path):
    return ssanc.stability(control, ear.replace(secondary=path)).stable[0]


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("make", [random_filter, random_biquads])
def test_the_gain_margin_is_where_it_starts_to_howl(make, feedback):
    control, ears = make(2, 0.02), ssanc.Ears(smooth_paths(0))
    ears = random_ears(ears.secondary) if feedback else ears
    margins = ssanc.loop_margins(control, ears)
    assert (margins.gain > 0).all()
    for index, gain in enumerate(margins.gain):
        ear, path = ears[index], ears.secondary[index]
        assert all(stable(control, ear, path * 10 ** (change / 20)) for change in np.linspace(-1, 1, 9) * 0.999 * gain)
        assert not all(stable(control, ear, path * 10 ** (sign * 1.001 * gain / 20)) for sign in (-1, 1))


def test_the_delay_margin_is_where_it_starts_to_howl():
    paths = smooth_paths(1, 1) * [[1], [1.1], [0.9]]
    control = ssanc.ControlFilter([[0.0, 0.0], [-1.4, 0.3]], paths[0], sample_rate=RATE, latency_fb=1)
    for path, delay in zip(paths, ssanc.loop_margins(control, paths).delay * RATE, strict=True):
        ear = ssanc.Ears(path)
        assert all(stable(control, ear, shifted(path, share * delay)) for share in np.linspace(-0.998, 0.998, 9))
        assert not all(stable(control, ear, shifted(path, sign * 1.002 * delay)) for sign in (-1, 1))


def test_an_integrator_has_the_textbook_margins():
    # L = k / (z - 1) crosses 1 at w = 2 asin(k / 2) with a phase margin of (pi - w) / 2, and is -k / 2 at Nyquist.
    k, rate = 0.01, 192_000
    control = ssanc.BiquadFilter(
        [[[0, 0, 0, 1, 0, 0]], [[-k, 0, 0, 1, -(1 - 1e-9), 0]]], sample_rate=rate, latency_fb=1
    )
    margins, crossing = ssanc.loop_margins(control, [[1.0]]), 2 * np.arcsin(k / 2)
    assert margins.gain == pytest.approx([20 * np.log10(2 / k)], rel=1e-5)
    assert margins.delay == pytest.approx([(np.pi - crossing) / 2 / crossing / rate], rel=1e-4)


def test_no_loop_is_infinite_and_a_howling_one_zero():
    control = ssanc.ControlFilter([[1.0], [0.5]], latency_fb=1)
    margins = ssanc.loop_margins(control, [[1.0], [3.0], [0.0]])
    assert margins.gain.tolist() == pytest.approx([6.0206, 0, np.inf], abs=1e-4)
    assert margins.delay.tolist() == [np.inf, 0, np.inf]
    assert np.isinf(ssanc.loop_margins(control.scaled([1, 0]), [[3.0]]).gain).all()


def test_less_than_a_sample_is_warned_of(tmp_path):
    control = ssanc.ControlFilter([[0.0], [0.9]], [0, 0, 1.0], sample_rate=RATE)
    with pytest.warns(ssanc.DesignWarning, match=r"less than one of their samples \(125 µs\)"):
        check = ssanc.export_filter(control, tmp_path / "a.npz", paths=[0, 0, 1.0])
    assert 0 < check.delay[0] < 1 / RATE
