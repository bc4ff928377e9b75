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


def random_filter(seed, gain=0.1, latency_ff=1, latency_fb=2):
    rng = np.random.default_rng(seed)
    weight, model = gain * rng.standard_normal((3, 7)), 0.3 * rng.standard_normal(6)
    return ssanc.ControlFilter(weight, model, sample_rate=RATE, latency_ff=latency_ff, latency_fb=latency_fb)


def taps(control):
    return control.weight.detach().numpy()


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)
