"""Hand-made biquads with poles as low as a real design's."""

import numpy as np
from scipy import signal

import torch_ssanc as ssanc
from torch_ssanc.numerics.sections import PASS_THROUGH, balanced, rounded


def section(rate, zero, pole, gain=1.0):
    """From `(frequency, Q)` of its zeros and poles; `gain` holds far above both."""
    b, a = ([1, 2 * np.pi * hertz / quality, (2 * np.pi * hertz) ** 2] for hertz, quality in (zero, pole))
    return np.concatenate(signal.bilinear(gain * np.array(b), a, rate))


def earbud(rate, **settings):
    """One outer microphone with three sections, and the inner one with two."""
    outer = [
        section(rate, (25, 0.6), (15, 0.7), -0.5),
        section(rate, (300, 0.5), (120, 0.6)),
        section(rate, (6000, 0.7), (3000, 0.9), 0.25),
    ]
    inner = [section(rate, (12, 0.7), (18, 0.8)), section(rate, (2500, 0.4), (250, 0.5), -0.03), PASS_THROUGH]
    return ssanc.BiquadFilter([outer, inner], **{"sample_rate": rate, "latency_ff": 2, "latency_fb": 3} | settings)


def designed(control):
    """As a design is saved."""
    return control.with_sos(rounded(np.stack([balanced(each) for each in control.stages().sos]), 27))


def rumble(channels, samples, rate, seed=0):
    """Noise that is loudest below 100 Hz, with a peak of -20 dB."""
    x = signal.lfilter([1], [1, -np.exp(-600 / rate)], np.random.default_rng(seed).standard_normal((channels, samples)))
    return 0.1 * x / np.abs(x).max()
