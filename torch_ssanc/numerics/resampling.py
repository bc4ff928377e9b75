"""Sample-rate conversion of audio and of impulse responses."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, signal

from ..support.inputs import Array, ArrayLike, as_array, fit_length, whole
from .jit import compiled

_ZERO_CROSSINGS = 40
_KAISER_BETA = 9.0
_PASSBAND = 0.8  # of the lower Nyquist frequency
_STOPBAND_WEIGHT = 1e-4
_FOLD_TAPS = 64


def resample_audio(audio: Array, rate: int, new_rate: int) -> Array:
    """`(..., N)` at another rate, keeping its amplitude and timing."""
    if rate == new_rate:
        return audio
    up, down = _ratio(rate, new_rate)
    widest = max(up, down)
    lowpass = signal.firwin(2 * _ZERO_CROSSINGS * widest + 1, 1 / widest, window=("kaiser", _KAISER_BETA))
    return signal.resample_poly(audio, up, down, axis=-1, window=lowpass)


def resample_response(response: ArrayLike, rate: int, new_rate: int) -> Array:
    """Causal impulse responses `(..., taps)` at another rate, with the same gain, phase and duration.

    Resampling them as audio would scale the gain by `new_rate / rate`, and would cut off the ringing that the
    interpolation puts before time zero. Here that ringing is replaced by the causal taps that match it best up to
    80% of the lower Nyquist frequency, and likewise past the end.
    """
    taps = as_array(response, "response")
    if whole(rate, "rate", 1) == whole(new_rate, "new_rate", 1):
        return taps
    wide, origin = resample_acausal(taps, 0, rate, new_rate)
    end = origin + math.ceil(taps.shape[-1] * new_rate / rate)
    result = wide[..., origin:end].copy()
    band = _PASSBAND * min(rate / new_rate, 1)
    _fold(wide[..., :origin][..., ::-1], result, band)
    _fold(wide[..., end:], result[..., ::-1], band)
    return result


def resample_acausal(response: Array, origin: int, rate: int, new_rate: int) -> tuple[Array, int]:
    """Responses whose lag zero is tap `origin`, at another rate: the longer responses and their new origin."""
    if rate == new_rate:
        return response, origin
    up, down = _ratio(rate, new_rate)
    ringing = math.ceil(_ZERO_CROSSINGS * max(down / up, 1))
    before = down * math.ceil((origin + ringing) / down) - origin  # lag zero must land on a sample of both rates
    padded = np.pad(response, [(0, 0)] * (response.ndim - 1) + [(before, ringing)])
    return resample_audio(padded, rate, new_rate) * (rate / new_rate), (origin + before) * up // down


def resample_with(audio: Array, rate: int, new_rate: int, lowpass: Callable[[int], Array]) -> Array:
    """`scipy.signal.resample_poly` of `(N,)`, compiled so that its sums vectorise.

    `lowpass(factor)` gives an odd number of taps with unit gain, for a cut-off at Nyquist over `factor`.
    """
    up, down = _ratio(rate, new_rate)
    if up == down:
        return audio
    taps = lowpass(max(up, down))
    phases = fit_length(up * taps, up * math.ceil(len(taps) / up)).reshape(-1, up).T[:, ::-1].copy()
    padded = np.pad(audio, (phases.shape[-1] - 1, phases.shape[-1] + down))
    return _polyphase(padded, phases, down, len(taps) // 2, math.ceil(len(audio) * up / down))


@compiled
def _polyphase(audio: Array, phases: Array, down: int, centre: int, count: int) -> Array:
    """`phases` `(up, L)` are the low-pass's polyphase parts, each reversed. `audio` begins with L - 1 zeros."""
    result = np.empty(count)
    for index in range(count):
        start, phase = divmod(index * down + centre, len(phases))
        window = audio[start : start + phases.shape[1]]
        total = 0.0
        for tap in range(phases.shape[1]):
            total += phases[phase, tap] * window[tap]
        result[index] = total
    return result


def short_lowpass(factor: int) -> Array:
    """SciPy's default for `resample_poly`."""
    return signal.firwin(20 * factor + 1, 1 / factor, window=("kaiser", 5.0))


def _fold(outside: Array, inside: Array, band: float) -> None:
    """Add to `inside` (lags 0, 1, ...) the least-squares stand-in for `outside` (lags -1, -2, ...) within `band`."""
    count = min(_FOLD_TAPS, inside.shape[-1])
    lags = np.arange(count + outside.shape[-1] + 1)
    kernel = band * np.sinc(band * lags)
    kernel[0] += _STOPBAND_WEIGHT
    reach = kernel[np.add.outer(np.arange(count), np.arange(1, outside.shape[-1] + 1))]
    inside[..., :count] += outside @ linalg.solve(linalg.toeplitz(kernel[:count]), reach, assume_a="pos").T


def _ratio(rate: int, new_rate: int) -> tuple[int, int]:
    common = math.gcd(rate, new_rate)
    return new_rate // common, rate // common
