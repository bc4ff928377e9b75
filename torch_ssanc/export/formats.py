"""The bytes of MAT, WAV and CSV exports, and the sentences that state their conventions."""

import io

import numpy as np
import soundfile
from scipy.io import savemat

from ..control import ControlFilter
from ..inputs import Array, join_rows


def conventions(control: ControlFilter) -> list[str]:
    return [
        "Sign: the anti-noise is added at the ear, e = p + g * y; do not invert the output.",
        "y(n) = sum over k, i of weight[k][i] x_k(n - i - latency_k); the latencies are not in the taps.",
        "Inputs: the outer microphones (latency_ff), then the leakage estimate e - internal_model * y (latency_fb).",
        f"sample_rate = {control.sample_rate} Hz",
        f"latency_ff = {control.latency_ff} samples",
        f"latency_fb = {control.latency_fb} samples",
    ]


def mat_bytes(control: ControlFilter, weight: Array, model: Array) -> bytes:
    numbers = {name: float(getattr(control, name)) for name in ("sample_rate", "latency_ff", "latency_fb")}
    buffer = io.BytesIO()
    savemat(
        buffer, {"weight": weight, "internal_model": model, **numbers, "convention": " ".join(conventions(control))}
    )
    return buffer.getvalue()


def taps_wav_bytes(control: ControlFilter, weight: Array, model: Array) -> bytes:
    layout = f"Channels: {len(weight)} of weight ({weight.shape[-1]} taps), then internal_model ({len(model)} taps)."
    return wav_bytes(join_rows(weight, model[None]), control.sample_rate, " ".join([layout, *conventions(control)]))


def csv_bytes(control: ControlFilter, weight: Array, model: Array) -> bytes:
    names = [*(f"outer_{channel}" for channel in range(len(weight) - 1)), "leakage", "internal_model"]
    # Without commas, a spreadsheet keeps each sentence in one cell.
    comments = [f"# {line.replace(',', ';')}" for line in conventions(control)]
    rows = [",".join(map(repr, row)) for row in join_rows(weight, model[None]).T.tolist()]
    return "\n".join([*comments, ",".join(names), *rows, ""]).encode()


def wav_bytes(audio: Array, sample_rate: int, comment: str = "", subtype: str = "FLOAT") -> bytes:
    """`(N,)` or `(channels, N)`; 32-bit float by default, which does not clip."""
    buffer, channels = io.BytesIO(), np.atleast_2d(audio)
    with soundfile.SoundFile(buffer, "w", sample_rate, len(channels), subtype, format="WAV") as file:
        if comment:
            file.comment = comment
        file.write(channels.T)
    return buffer.getvalue()
