"""PESQ and ESTOI, with the ways in which they fail turned into reasons."""

import functools

import numpy as np

from ..numerics.resampling import resample_with, short_lowpass
from ..support.inputs import Array
from .estoi import RATE as ESTOI_RATE
from .estoi import Estoi
from .estoi import lowpass as estoi_lowpass

PERCEPTUAL_METRICS = ("pesq", "estoi")
_RATES = {"pesq": 8000, "estoi": ESTOI_RATE}
_PESQ_PIECE = 20 * _RATES["pesq"]  # the ITU code overruns its table of utterances on long input


class NotMeasurableError(Exception):
    """The metric cannot be computed; the message says why."""


class PerceptualMeter:
    """Scores `(N,)` signals against one clean reference with narrowband PESQ or with ESTOI."""

    def __init__(self, name: str, reference: Array, sample_rate: int) -> None:
        if not reference.any():
            raise NotMeasurableError("the speech is silent at the reference microphone")
        self._name, self._sample_rate = name, sample_rate
        prepared = self._prepared(reference)
        try:
            self._score = functools.partial(_pesq, prepared) if name == "pesq" else Estoi(prepared)
        except ValueError as error:
            raise NotMeasurableError("the speech is too short for ESTOI, which needs 0.4 s without pauses") from error

    def __call__(self, signal: Array) -> float:
        if not signal.any():
            raise NotMeasurableError("the signal at the inner microphone is silent")
        return self._score(self._prepared(signal))

    def _prepared(self, signal: Array) -> Array:
        # Both measures ignore level, but their guards against division by zero do not.
        lowpass = short_lowpass if self._name == "pesq" else estoi_lowpass  # PESQ ignores the top of its band
        return resample_with(signal / np.abs(signal).max(), self._sample_rate, _RATES[self._name], lowpass)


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
