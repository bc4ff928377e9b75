"""The bytes of MAT, NPZ, WAV and CSV files, and the sentences that state an export's conventions."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import soundfile
from scipy.io import savemat

from ..filters import Filter
from ..inputs import Array
from .job import Job

_SETTINGS = ("sample_rate", "latency_ff", "latency_fb")


def conventions(control: Filter, equations: Sequence[str], job: Job | None = None) -> list[str]:
    """`job` is for a file that leaves the job's feedback model out."""
    left_out = job is not None and job.feedback_model is not None
    return [
        "Sign: the anti-noise is added at the ear, e = p + g * y; do not invert the output.",
        *equations,
        f"sample_rate = {control.sample_rate} Hz",
        f"latency_ff = {control.latency_ff} samples",
        f"latency_fb = {control.latency_fb} samples",
        *["The device must also subtract its model of acoustic feedback, which is not in this file."] * left_out,
        "None of this has run on hardware; it was checked in simulation only.",
    ]


def mat_bytes(control: Filter, arrays: dict[str, Array], notes: Sequence[str]) -> bytes:
    numbers = {name: float(getattr(control, name)) for name in _SETTINGS}
    savemat(buffer := io.BytesIO(), {**arrays, **numbers, "convention": " ".join(notes)})
    return buffer.getvalue()


def npz_bytes(control: Filter, arrays: dict[str, Array], notes: Sequence[str]) -> bytes:
    contents: dict[str, Any] = arrays | {name: getattr(control, name) for name in _SETTINGS}
    np.savez(buffer := io.BytesIO(), **contents, convention=" ".join(notes))
    return buffer.getvalue()


def csv_bytes(names: Sequence[str], rows: Sequence[Sequence[float]], notes: Sequence[str]) -> bytes:
    # Without commas, a spreadsheet keeps each sentence in one cell.
    comments = [f"# {line.replace(',', ';')}" for line in notes]
    return "\n".join([*comments, ",".join(names), *(",".join(map(repr, row)) for row in rows), ""]).encode()


def wav_bytes(audio: Array, sample_rate: int, comment: str = "", subtype: str = "FLOAT") -> bytes:
    """`(N,)` or `(channels, N)`; 32-bit float by default, which does not clip."""
    buffer, channels = io.BytesIO(), np.atleast_2d(audio)
    with soundfile.SoundFile(buffer, "w", sample_rate, len(channels), subtype, format="WAV") as file:
        if comment:
            file.comment = comment
        file.write(channels.T)
    return buffer.getvalue()
