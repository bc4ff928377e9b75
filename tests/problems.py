"""Small seeded problems."""

import numpy as np
from scipy import signal

import torch_ssanc as ssanc

RATE = 8000


def random_problem(seed, outer=2, samples=700, count=5, path_taps=9, **settings):
    rng = np.random.default_rng(seed)
    reirs = rng.standard_normal((outer + 1, 13)) * 0.4
    speech = signal.fftconvolve(rng.standard_normal((1, samples)), reirs, axes=-1)[:, 4 : 4 + samples]
    noise = signal.lfilter([1], [1, -0.8], rng.standard_normal((outer + 1, samples)))
    noise[-1] += np.roll(noise[0], 5)
    decay = 0.7 ** np.arange(path_taps)
    paths = decay * (rng.standard_normal(path_taps) + 0.2 * rng.standard_normal((count, path_taps)))
    spec = ssanc.Spec(**{"taps": 11, "mu": 3, "alpha": 1.5, "delay": 6, "latency_ff": 1, "latency_fb": 2} | settings)
    return ssanc.Scene(3 * speech, noise, reirs, 4, outer - 1, RATE), paths, spec


def talker_problem():
    """A talker that can be told from the noise, on paths that a filter can invert."""
    rng = np.random.default_rng(0)
    front, side = np.zeros((2, 3, 24))
    front[[0, 1, 2], [2, 2, 9]] = side[[0, 1, 2], [0, 4, 11]] = 1, 1, 0.3
    voice, rumble = (signal.lfilter([1], [1, -pole], rng.standard_normal(16_000)) for pole in (0.5, 0.9))
    speech, noise = ssanc.mix((voice, front), [(rumble, side)], snr=-5)
    noise += 0.05 * rng.standard_normal(noise.shape)
    scene = ssanc.Scene(speech, noise, ssanc.estimate_reirs(front, 1, 8, 24), 8, 1, RATE)
    paths = np.array([0, 0.5, 0.25, 0.1, 0]) + 0.05 * rng.standard_normal((6, 5))
    return scene, paths, ssanc.Spec(taps=24, mu=3, alpha=1, delay=8, latency_ff=1, latency_fb=1)


def random_ears(paths, seed=0, outer=2):
    """With primary paths and acoustic feedback."""
    rng = np.random.default_rng(seed)
    feedback = 0.05 * rng.standard_normal((len(paths), outer, 4))
    primary = 0.4 * rng.standard_normal(7) + 0.2 * rng.standard_normal((len(paths), 7))
    return ssanc.Ears(paths, primary=primary, feedback=feedback, feedback_model=0.5 * feedback.mean(0))


def random_filter(seed, gain=0.1, latency_ff=1, latency_fb=2):
    rng = np.random.default_rng(seed)
    weight, model = gain * rng.standard_normal((3, 7)), 0.3 * rng.standard_normal(6)
    return ssanc.ControlFilter(weight, model, sample_rate=RATE, latency_ff=latency_ff, latency_fb=latency_fb)


def taps(control):
    return control.weight.detach().numpy()


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)


def random_biquads(seed, gain=0.3, sections=2, **settings):
    rng = np.random.default_rng(seed)
    radii, angles = rng.uniform(0.3, 0.95, (3, sections)), rng.uniform(0, np.pi, (3, sections))
    sos = np.dstack([0.5 * rng.standard_normal((3, sections, 3)), radii**0, -2 * radii * np.cos(angles), radii**2])
    sos[:, 0, :3] *= gain
    return ssanc.BiquadFilter(sos, **{"sample_rate": RATE, "latency_ff": 1, "latency_fb": 2} | settings)
