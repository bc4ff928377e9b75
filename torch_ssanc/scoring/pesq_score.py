"""Narrowband PESQ. This module imports only NumPy, so that a worker process for it starts at once."""

import numpy as np

RATE = 8000
_PIECE = 20 * RATE  # the ITU code overruns its table of utterances on long input


class NotMeasurableError(Exception):
    """The metric cannot be computed; the message says why."""


def pesq_score(reference: np.ndarray, signal: np.ndarray) -> float:
    """Of two `(N,)` signals at 8 kHz."""
    try:
        import pesq
    except ImportError as error:
        raise NotMeasurableError("the pesq package is not installed; it is the project's [pesq] extra") from error
    pieces = -(-len(reference) // _PIECE)
    scores = []
    for clean, heard in zip(np.array_split(reference, pieces), np.array_split(signal, pieces), strict=True):
        try:
            if clean.any() and heard.any():
                scores.append(pesq.pesq(RATE, clean, heard, "nb"))
        except pesq.NoUtterancesError:
            continue
        except pesq.BufferTooShortError as error:
            raise NotMeasurableError("the audio is too short for PESQ, which needs a quarter of a second") from error
        except (pesq.PesqError, ValueError) as error:
            raise NotMeasurableError(f"PESQ failed on this audio: {error}") from error
    if not scores:
        raise NotMeasurableError("PESQ found no utterance in the speech")
    return float(np.mean(scores))
