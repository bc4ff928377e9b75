"""What all writers share: their options and result, the stated conventions, and MAT, NPZ, WAV and CSV as bytes."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import soundfile
from scipy.io import savemat

from ..filters.base import Filter
from ..support.inputs import Array
from .latency import DeviceLatency, delayed

_SETTINGS = ("sample_rate", "latency_ff", "latency_fb")


class ExportOptions(NamedTuple):
    name: str  # of the file, without its ending
    bits: int | None
    level: float  # dB of full scale
    feedback_model: Array | None  # (K, L_f) at the filter's rate, with the hardware's delay
    device_latency: DeviceLatency | None = None  # None if the caller has not said
    microphone_gain: float | None = None  # dB

    def with_model(self, model: Array | None) -> "ExportOptions":
        """With this model of acoustic feedback, to which the hardware's delay is added."""
        delay = self.device_latency.outer if self.device_latency else 0
        return self._replace(feedback_model=None if model is None else delayed(model, delay))


class Export(NamedTuple):
    content: bytes
    control: Filter  # as written
    cautions: Sequence[str] = ()
    feedback_model: Array | None = None  # as written, if the file holds it
    alternatives: Sequence[Filter] = ()  # other roundings of the filter that the file holds too


def conventions(control: Filter, equations: Sequence[str], options: ExportOptions, *, code: bool = False) -> list[str]:
    """The sentences that every file carries. `code` is for a file that runs the filter and its models itself."""
    lines = [
        "Sign: the anti-noise is added at the ear, e = p + g * y; do not invert the output.",
        *equations,
        f"sample_rate = {control.sample_rate} Hz",
        f"latency_ff = {control.latency_ff} samples",
        f"latency_fb = {control.latency_fb} samples",
    ]
    if options.device_latency is not None:
        lines.append(options.device_latency.statement(control))
    else:
        lines.append("The hardware is taken to add no delay beyond the paths'; if it does, state device_latency.")
    if code:
        lines.append("This code adds latency_ff and latency_fb. Your program must add no delay.")
    else:
        lines.append(
            f"Your program must add {control.latency_ff} samples of delay on the outer channels and "
            f"{control.latency_fb} on the inner one."
        )
    if options.feedback_model is not None and not code:
        lines.append("The device must also subtract its model of acoustic feedback, which is not in this file.")
    return [*lines, "None of this has run on hardware; it was checked in simulation only."]


def section_conventions(control: Filter, order: str, options: ExportOptions, *, code: bool = False) -> list[str]:
    """`conventions` for biquads whose coefficients are stored in this `order`."""
    equations = [
        "y is the sum over the channels of each one's input, delayed by its latency, through its cascade of biquads.",
        "Inputs: the outer microphones (latency_ff), then the inner microphone itself (latency_fb).",
        f"A section is (b0 + b1/z + b2/z^2) / (a0 + a1/z + a2/z^2) with a0 = 1, stored as {order}.",
    ]
    return conventions(control, equations, options, code=code)


def code_conventions(control: Filter, options: ExportOptions) -> list[str]:
    """`conventions` for the C code of biquads, whose float form is that of `words.delta_form`."""
    fixed_point = f"b0, b1, b2, -a1, -a2, times 2^SHIFT in {options.bits} bits"
    order = fixed_point if options.bits else "b0, 2 b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2"
    return section_conventions(control, order, options, code=True)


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
    buffer = io.BytesIO()
    channels = np.atleast_2d(audio)
    with soundfile.SoundFile(buffer, "w", sample_rate, len(channels), subtype, format="WAV") as file:
        if comment:
            file.comment = comment
        file.write(channels.T)
    return buffer.getvalue()
