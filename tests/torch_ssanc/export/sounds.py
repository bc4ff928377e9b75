"""Test signals for a whole program, and the levels by which it is judged."""

import numpy as np
from scipy import signal


def peaking_at(decibels, x):
    return x * 10 ** (decibels / 20) / np.abs(x).max()


def pink(samples, rate, seed=0, band=(30, 16_000)):
    frequencies = np.fft.rfftfreq(samples, 1 / rate)
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(samples)) / np.sqrt(np.maximum(frequencies, 1))
    return np.fft.irfft(spectrum * ((frequencies > band[0]) & (frequencies < band[1])), samples)


def music(samples, rate, seed=0):
    """Synthetic: a bass line, plucked chords, a held high note, a kick drum and a cymbal."""
    rng, beat = np.random.default_rng(seed), rate // 4
    time, total = np.arange(2 * beat) / rate, np.zeros(samples + 2 * beat)
    for count, start in enumerate(range(0, samples, beat)):
        root = 55 * 2 ** (rng.integers(12) / 12)
        notes = [(root, 1.0), *((root * 4 * ratio, 0.3) for ratio in (1, 1.26, 1.5))]
        tones = sum(size / k * np.sin(2 * np.pi * k * hertz * time) for hertz, size in notes for k in range(1, 9))
        tones += 0.3 * np.sin(2 * np.pi * min(48 * root, 0.4 * rate) * time) * np.exp(5 * time)
        kick = 2 * np.sin(2 * np.pi * 60 * time) * np.exp(-25 * time)
        cymbal = 0.3 * np.diff(rng.standard_normal(len(time) + 1)) * np.exp(-40 * time)
        cymbal = signal.sosfilt(signal.butter(6, min(15_000, 0.4 * rate), fs=rate, output="sos"), cymbal)
        envelope = np.exp(-6 * time) * np.minimum(time / 0.002, 1) * np.minimum((time[-1] - time) / 0.02, 1)
        total[start : start + 2 * beat] += tones * envelope + (cymbal if count % 2 else kick)
    return total[:samples]


def thirds(lowest, highest):
    """The centres of the one-third octaves from one nominal frequency to another."""
    return 1000 * 10 ** (np.arange(round(10 * np.log10(lowest / 1000)), round(10 * np.log10(highest / 1000)) + 1) / 10)


def band_levels(x, rate, centres):
    frequencies = np.fft.rfftfreq(len(x), 1 / rate)
    power = np.abs(np.fft.rfft(x * signal.windows.tukey(len(x), 0.1))) ** 2
    inside = np.abs(np.log10(np.maximum(frequencies, 1e-3) / centres[:, None])) < 0.05
    return 10 * np.log10(inside @ power + 1e-30)


def running_band_powers(x, rate, centres, seconds=0.02):
    """`(bands, N)`: the power in each one-third octave, averaged over the last `seconds`."""
    size = round(seconds * rate)
    filters = (
        signal.butter(3, centre * 10 ** np.array([-0.05, 0.05]), "band", fs=rate, output="sos") for centre in centres
    )
    energy = np.cumsum([np.pad(signal.sosfilt(sos, x) ** 2, (size, 0)) for sos in filters], axis=-1)
    return (energy[:, size:] - energy[:, :-size]) / size


def decibels(x):
    return 10 * np.log10(np.mean(np.square(x)) + 1e-30)
