"""Impulse responses from measurements, as in the paper."""

import numpy as np
from scipy import fft, linalg, signal

from ..errors import InputError
from ..numerics.correlation import correlate
from ..numerics.toeplitz import BlockToeplitz
from ..support.inputs import Array, ArrayLike, as_array, positive, whole

_MAX_LEAST_SQUARES_TAPS = 16384


def identify_path(excitation: ArrayLike, recording: ArrayLike, taps: int) -> Array:
    """The FIR path that best explains a recording, by least squares.

    Args:
        excitation: `(N,)`: the noise that the loudspeaker played, after silence.
        recording: `(N,)` or `(channels, N)`, starting at the same instant.
        taps: Length of the result, `(taps,)` or `(channels, taps)`.
    """
    played = as_array(excitation, "excitation", ("samples",))
    gram, cross = regression(played, as_array(recording, "recording"), whole(taps, "taps", 1))
    try:
        factor = linalg.cho_factor(gram + 1e-12 * gram[0, 0] * np.eye(len(gram)))
    except linalg.LinAlgError as error:
        raise InputError("the excitation does not cover all frequencies; use broadband noise") from error
    return linalg.cho_solve(factor, cross.T).T


def regression(played: Array, heard: Array, taps: int) -> tuple[Array, Array]:
    """`Y'Y` `(taps, taps)` and `Y'e` `(..., taps)`, where Y convolves with `played` and has one row per sample."""
    samples = len(played)
    if heard.ndim > 2 or heard.shape[-1] != samples:
        raise InputError(f"the excitation has {samples} samples but the recording has shape {heard.shape}")
    if not played.any():
        raise InputError("the excitation is silent")
    if samples < taps:
        raise InputError(f"{samples} samples are too few to identify {taps} taps")
    if taps > _MAX_LEAST_SQUARES_TAPS:
        raise InputError(f"least squares identifies up to {_MAX_LEAST_SQUARES_TAPS} taps; use a sweep for {taps}")
    # Each row follows from the one above by dropping the product that the end of the recording cuts off.
    gram = np.empty((taps, taps))
    tail = played[::-1][: taps - 1]
    gram[0] = gram[:, 0] = correlate(played[None], taps)[0, 0]
    for row in range(1, taps):
        gram[row, 1:] = gram[row - 1, :-1] - tail[row - 1] * tail
    size = fft.next_fast_len(samples + taps, real=True)
    return gram, fft.irfft(fft.rfft(heard, size) * fft.rfft(played, size).conj(), size)[..., :taps]


def exponential_sweep(duration: float, sample_rate: int, start: float = 20.0, stop: float | None = None) -> Array:
    """A sine sweep of `duration` seconds from `start` to `stop` Hz (Nyquist by default), with faded ends."""
    samples = round(positive(duration, "duration") * whole(sample_rate, "sample_rate", 1))
    stop = sample_rate / 2 if stop is None else positive(stop, "stop")
    if not positive(start, "start") < stop <= sample_rate / 2:
        raise InputError(f"a sweep needs start < stop <= {sample_rate / 2:g} Hz, got {start:g} and {stop:g}")
    sweep = signal.chirp(np.arange(samples) / sample_rate, start, duration, stop, "logarithmic", phi=-90)
    return sweep * signal.windows.tukey(samples, 0.005)


def deconvolve_sweep(sweep: ArrayLike, recording: ArrayLike, taps: int) -> Array:
    """Impulse responses `(..., taps)` from a `(N,)` sweep and its `(..., >= N)` recording.

    Harmonic distortion lands before time zero and is dropped. Record on until the response has died away.
    """
    played = as_array(sweep, "sweep", ("samples",))
    heard = as_array(recording, "recording")
    if not played.any():
        raise InputError("the sweep is silent")
    if heard.shape[-1] < max(len(played), whole(taps, "taps", 1)):
        raise InputError(f"the recording has {heard.shape[-1]} samples, fewer than the sweep or the taps asked for")
    size = fft.next_fast_len(len(played) + heard.shape[-1], real=True)
    spectrum = fft.rfft(played, size)
    power = np.abs(spectrum) ** 2
    return fft.irfft(fft.rfft(heard, size) * spectrum.conj() / (power + 1e-8 * power.max()), size)[..., :taps]


def estimate_reirs(
    responses: ArrayLike, reference: int, anticausal: int = 4500, causal: int = 4500, *, regularization: float = 1e-6
) -> Array:
    """The talker's responses relative to the reference microphone, `(K+1, anticausal + causal)`.

    Least squares under white noise, in the limit of an endless excitation, so nothing is random.

    Args:
        responses: `(K+1, taps)` from the talker to each microphone. Recordings of the talker alone work too.
        reference: Index of the reference microphone. Its own ReIR is exactly a unit impulse.
        anticausal, causal: Taps before lag zero, and from it on.
        regularization: Noise floor, relative to the reference's mean power.
    """
    heard = as_array(responses, "responses", ("microphones", "taps"))
    anticausal = whole(anticausal, "anticausal")
    causal = whole(causal, "causal", 1)
    if whole(reference, "reference") >= len(heard):
        raise InputError(f"reference is {reference}, but there are responses for only {len(heard)} microphones")
    if not heard[reference].any():
        raise InputError(f"the talker's response is silent at the reference microphone (channel {reference})")
    size = fft.next_fast_len(2 * max(heard.shape[-1], anticausal + causal), real=True)
    spectra = fft.rfft(heard, size)
    lagged = fft.irfft(spectra * spectra[reference].conj(), size)
    column = lagged[reference, : anticausal + causal].copy()
    column[0] *= 1 + positive(regularization, "regularization")
    matrix = BlockToeplitz(column[None, None])
    reirs = np.concatenate([matrix.solve(row[None, np.arange(-anticausal, causal)]) for row in lagged])
    reirs[reference] = signal.unit_impulse(anticausal + causal, anticausal)
    return reirs
