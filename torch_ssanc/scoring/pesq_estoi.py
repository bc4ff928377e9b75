"""PESQ and ESTOI, with the ways in which their packages fail turned into reasons."""

import threading
import warnings

import numpy as np
from scipy.signal import resample_poly

from ..inputs import Array

PERCEPTUAL_METRICS = ("pesq", "estoi")
_RATES = {"pesq": 8000, "estoi": 10_000}
_PESQ_PIECE = 20 * _RATES["pesq"]  # the ITU code overruns its table of utterances on long input
_GLOBAL_GENERATOR = threading.Lock()


class NotMeasurableError(Exception):
    """The metric cannot be computed; the message says why."""


class PerceptualMeter:
    """Scores `(N,)` signals against one clean reference with narrowband PESQ or with ESTOI."""

    def __init__(self, name: str, reference: Array, sample_rate: int) -> None:
        if not reference.any():
            raise NotMeasurableError("the speech is silent at the reference microphone")
        self._name, self._sample_rate = name, sample_rate
        self._reference = self._prepared(reference)

    def __call__(self, signal: Array) -> float:
        if not signal.any():
            raise NotMeasurableError("the signal at the inner microphone is silent")
        return (_pesq if self._name == "pesq" else _estoi)(self._reference, self._prepared(signal))

    def _prepared(self, signal: Array) -> Array:
        # Both measures ignore level, but their guards against division by zero do not.
        # Neither uses the top of its band, so the short default filter will do; a sharp one costs a fifth of the time.
        return resample_poly(signal / np.abs(signal).max(), _RATES[self._name], self._sample_rate)


def _pesq(reference: Array, signal: Array) -> float:
    try:
        import pesq
    except ImportError as error:
        raise NotMeasurableError("the pesq package is not installed; it is the project's [pesq] extra") from error
    pieces = -(-len(reference) // _PESQ_PIECE)
    scores = []
    for clean, heard in zip(np.array_split(reference, pieces), np.array_split(signal, pieces), strict=True):
        try:
            if clean.any() and heard.any():
                scores.append(pesq.pesq(_RATES["pesq"], clean, heard, "nb"))
        except pesq.NoUtterancesError:
            continue
        except pesq.BufferTooShortError as error:
            raise NotMeasurableError("the audio is too short for PESQ, which needs a quarter of a second") from error
        except (pesq.PesqError, ValueError) as error:
            raise NotMeasurableError(f"PESQ failed on this audio: {error}") from error
    if not scores:
        raise NotMeasurableError("PESQ found no utterance in the speech")
    return float(np.mean(scores))


def _estoi(reference: Array, signal: Array) -> float:
    from pystoi import stoi

    # pystoi dithers from NumPy's global generator: seed it, and hand it back as it was.
    with _GLOBAL_GENERATOR, warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            return float(stoi(reference, signal, _RATES["estoi"], extended=True))
        except (RuntimeWarning, ValueError, IndexError) as error:
            raise NotMeasurableError("the speech is too short for ESTOI, which needs 0.4 s without pauses") from error
        finally:
            np.random.set_state(state)  # noqa: NPY002
