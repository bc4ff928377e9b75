"""PESQ and ESTOI, with the ways in which they fail turned into reasons."""

import functools
from concurrent.futures import Executor
from contextvars import ContextVar

import numpy as np

from ..numerics.resampling import resample_with, short_lowpass
from ..support.inputs import Array
from .estoi import RATE as ESTOI_RATE
from .estoi import Estoi
from .estoi import lowpass as estoi_lowpass
from .pesq_score import RATE as PESQ_RATE
from .pesq_score import NotMeasurableError, pesq_score

PERCEPTUAL_METRICS = ("pesq", "estoi")
_RATES = {"pesq": PESQ_RATE, "estoi": ESTOI_RATE}

pesq_executor = ContextVar[Executor | None]("pesq_executor", default=None)  # where this thread's PESQ is computed


class PerceptualMeter:
    """Scores `(N,)` signals against one clean reference with narrowband PESQ or with ESTOI."""

    def __init__(self, name: str, reference: Array, sample_rate: int) -> None:
        if not reference.any():
            raise NotMeasurableError("the speech is silent at the reference microphone")
        self._name = name
        self._sample_rate = sample_rate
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
    executor = pesq_executor.get()
    return (
        pesq_score(reference, signal) if executor is None else executor.submit(pesq_score, reference, signal).result()
    )
