"""Identification, resampling, mixing and the warnings about data."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg, signal

import torch_ssanc as ssanc
from tests.problems import relative_error
from torch_ssanc.numerics.resampling import resample_acausal


def test_path_is_the_least_squares_one():
    rng = np.random.default_rng(0)
    excitation, recording = rng.standard_normal(300), rng.standard_normal((2, 300))
    expected = linalg.lstsq(linalg.convolution_matrix(excitation, 17)[:300], recording.T)[0].T
    assert relative_error(ssanc.identify_path(excitation, recording, 17), expected) < 1e-9


def test_sweep_rejects_distortion():
    sweep, path = ssanc.exponential_sweep(2, 16000), ssanc.simulated_paths(1, 16000)[0]
    recording = signal.fftconvolve(sweep + 0.05 * (sweep**2 - np.mean(sweep**2)), path)
    assert relative_error(ssanc.deconvolve_sweep(sweep, recording, len(path)), path) < 0.01


def test_reirs_recover_an_acausal_response():
    reference, relative = np.array([0, 0, 0, 1, 0.5, -0.2]), np.array([0.3, -0.6, 1.0, 0.2])
    responses = [np.convolve(reference, relative)[2:], np.pad(reference, (0, 1))]
    expected = [np.pad(relative, (3, 5)), np.eye(12)[5]]
    np.testing.assert_allclose(ssanc.estimate_reirs(responses, 1, 5, 7), expected, atol=1e-5)


@pytest.mark.parametrize(("rate", "new_rate"), [(48000, 40000), (44100, 40000), (16000, 40000)])
@pytest.mark.parametrize("delay", [1, 40])
def test_resampling_keeps_gain_and_delay(rate, new_rate, delay):
    response = np.pad(0.8 ** np.arange(150), (delay, 0))
    frequencies = np.linspace(0, 0.38 * min(rate, new_rate), 60)
    before = signal.freqz(response, 1, frequencies, fs=rate)[1]
    after = signal.freqz(ssanc.resample_response(response, rate, new_rate), 1, frequencies, fs=new_rate)[1]
    np.testing.assert_allclose(after, before, rtol=0.015)
    wide, origin = resample_acausal(response, 7, rate, new_rate)
    after = signal.freqz(wide, 1, frequencies, fs=new_rate)[1]
    np.testing.assert_allclose(after, before * np.exp(2j * np.pi * frequencies * (7 / rate - origin / new_rate)), 1e-3)


def test_mix():
    rng = np.random.default_rng(0)
    talker, hum, (front, side) = rng.standard_normal(90), rng.standard_normal(30), rng.standard_normal((2, 3, 5))
    speech, noise = ssanc.mix((talker, front), [(hum, side)], snr=-7)
    np.testing.assert_allclose(speech[1], signal.lfilter(front[1], 1, talker), atol=1e-12)
    assert np.corrcoef(noise[0], signal.lfilter(side[0], 1, np.tile(hum, 3)))[0, 1] == pytest.approx(1)
    assert 10 * np.log10(np.sum(speech[2] ** 2) / np.sum(noise[2] ** 2)) == pytest.approx(-7)


def test_warnings_name_each_fault(quick):
    scene, paths, spec = quick.scene, quick.ears.paths, quick.spec
    assert ssanc.diagnose(scene, paths, spec) == []
    speech, noise, flipped = scene.speech.copy(), scene.noise.copy(), paths.copy()
    speech[0], noise[1], flipped[5] = 0, noise[1].clip(-2 * noise[1].std(), 2 * noise[1].std()), -paths[5]
    broken = ssanc.Scene(speech, noise, scene.reirs, scene.anticausal - 9, scene.reference, scene.sample_rate)
    found = ssanc.diagnose(broken, np.pad(flipped, [(0, 0), (40, 0)]), dataclasses.replace(spec, delay=10))
    expected = ["0 of the speech is dead", "1 of the noise is clipped", "Path 5 has the opposite", "lag zero", "slower"]
    assert all(words in finding for words, finding in zip([*expected, "Raise delay"], found, strict=True))


def test_short_audio_weak_paths_and_channel_order_are_named(quick):
    scene = quick.scene
    short = ssanc.Scene.from_mixture(scene.mixture[:, :900], scene.reirs[::-1], scene.anticausal, 2, scene.sample_rate)
    found = " ".join(ssanc.diagnose(short, 1e-3 * quick.ears.paths, quick.spec))
    assert all(words in found for words in ("only 900 samples", "scale the paths"))
    late = np.roll(scene.reirs, -40, axis=-1) * (np.arange(5) == 4)[:, None] + scene.reirs * (np.arange(5) < 4)[:, None]
    swapped = ssanc.Scene.from_mixture(scene.mixture, late, scene.anticausal, 2, scene.sample_rate)
    assert "last channel" in ssanc.diagnose(swapped, quick.ears.paths, quick.spec)[0]
