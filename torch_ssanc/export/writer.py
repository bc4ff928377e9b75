"""Rounding a filter to a format's precision, checking it again, and writing it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..ears import Ears, Paths
from ..errors import DesignWarning, InputError
from ..filters.base import Filter
from ..filters.biquads import BiquadFilter
from ..filters.fir import ControlFilter
from ..limits import Limits
from ..loop.margins import margins_of_stable, timing_caution
from ..loop.stability import Stability, stability
from ..scene import Scene
from ..support.files import FileName, write_atomically
from ..support.inputs import Array, finite, one_of, whole
from . import biquads, fir
from .checks import Verification, with_feedback_model
from .latency import DeviceLatency, StatedLatency, delayed
from .options import Export, ExportOptions

FORMATS = ("cmsis-f32", "cmsis-q31", "openearable")
_ENDINGS = (".mat", ".wav", ".csv", ".h", ".pt2", ".c", ".npz")


@dataclass(frozen=True)
class ExportCheck(Stability):
    """`Stability` of a filter as written, with the `gain` (dB) and `delay` (s) of its `LoopMargins`."""

    gain: Array
    delay: Array


class _Kind(NamedTuple):
    name: str
    own_loop: str  # all that can be checked without paths
    writers: Mapping[str, Callable[[Any, ExportOptions], Export]]


_KINDS = {
    ControlFilter: _Kind("an FIR filter", "its own internal model", fir.WRITERS),
    BiquadFilter: _Kind("biquads", "its own poles", biquads.WRITERS),
}


def export_filter(
    control: Filter,
    file: FileName,
    *,
    bits: int | None = None,
    paths: Paths | None = None,
    allow_unstable: bool = False,
    format: str | None = None,
    level: float = -20.0,
    margin: float | None = None,
    limits: Limits | None = None,
    scene: Scene | None = None,
    guard: Paths | None = None,
    device_latency: StatedLatency | None = None,
    microphone_gain: float | None = None,
) -> ExportCheck:
    """Write a filter, with the sign convention, sample rate and latencies. None of the output has run on hardware.

    Args:
        control: An FIR filter or biquads.
        file: Its ending picks the form: .h or .c for C99 tables and code; .mat, .npz or .csv (float64); and for an FIR
            filter .wav (float32) or .pt2, the layer through `torch.export` (float32, any batch size and length).
        bits: 2 to 32, for C in fixed point with coefficients of that size.
        paths: `(J, L_g)` or `Ears` on which the rounded filter is checked. Without them it warns, and has only the
            filter's own poles or unrounded internal model to check on. C code subtracts the ears' feedback model.
        allow_unstable: Export even if a check fails, or the filter's own record shows an unstable loop.
        format: "cmsis-f32", "cmsis-q31" or "openearable", for a .h with that target's tables and no code.
        level: The inputs' largest sample in dB of full scale, for which fixed point is scaled.
        margin, limits: To hold everywhere. By default those that the filter's record promises, which then have to
            hold wherever the unrounded filter keeps them.
        scene: For the overshoot limit. Paths that state no sample rate are at the scene's, or else at the filter's.
        guard: More paths, on which only the loop is checked.
        device_latency: How much of the filter's latency the hardware takes, in the filter's samples: "all", one
            number, or `(outer, inner)`. The file then holds only the rest. Without it the file holds all of it, and
            a warning says what would happen on converters that take it too.
        microphone_gain: For "openearable": dB that the firmware adds and the paths do not hold. 12 by default.

    Returns:
        The check of the filter as written: on the paths, then on the guard paths. It also has their `loop_margins`,
        as `gain` and `delay`.
    """
    target, kind = Path(file), _kind(control)
    form = _form(kind, target.suffix.lower(), format, bits)
    if not -200 <= finite(level, "level") <= 0:
        raise InputError(f"level is in dB of full scale, and must be -200 to 0; got {level:g}")
    verification = Verification(paths, guard, scene, margin, limits, allow_unstable)
    verification.require_clean_record(control)
    conditions = verification.conditions(control)
    if paths is None:
        _warn(f"the exported filter is checked on {kind.own_loop} only; give paths (--config) to check ears")
    if control.record.get("feedback") == "modelled" and conditions.checked.feedback_model is None:
        _warn("the filter was designed with a model of acoustic feedback, and none is given; pass Ears that have it")
    hardware = None if device_latency is None else DeviceLatency.of(device_latency, control)
    if microphone_gain is not None and (
        format != "openearable" or abs(finite(microphone_gain, "microphone_gain")) > 60
    ):
        raise InputError("microphone_gain is for the format openearable, and must be -60 to 60 dB")
    options = ExportOptions(target.stem, bits and int(bits), float(level), None, hardware, microphone_gain)
    export = _written(kind.writers[form], control, options, conditions.checked.feedback_model)
    conditions = with_feedback_model(conditions, export.feedback_model)
    ears, checked = conditions.ears, conditions.checked
    loop = verification.verify(control, export.control, conditions)
    for alternative in export.alternatives:
        verification.verify(control, alternative, conditions)
    margins = margins_of_stable(export.control, checked, loop.stable)
    cautions = [*export.cautions, *verification.cautions]
    if hardware is None and (control.latency_ff or control.latency_fb):
        cautions.append(_doubled_latency(export.control, None if paths is None else checked))
    if ears is not None and loop.stable.all() and (caution := timing_caution(margins.delay.min(), ears.sample_rate)):
        cautions.append(caution)
    for caution in dict.fromkeys(cautions):
        _warn(caution)
    write_atomically(target, export.content)
    return ExportCheck(loop.stable, loop.margin, margins.gain, margins.delay)


def _written(
    writer: Callable[[Any, ExportOptions], Export], control: Filter, options: ExportOptions, model: Array | None
) -> Export:
    """The file holds only the code's share of the latency. The filters that come back have the hardware's too."""
    hardware = options.device_latency or DeviceLatency()
    aligned = None if model is None else delayed(model, hardware.outer)
    export = writer(hardware.removed_from(control), options._replace(feedback_model=aligned))
    return export._replace(
        control=hardware.added_to(export.control),
        alternatives=[hardware.added_to(each) for each in export.alternatives],
        feedback_model=None if export.feedback_model is None else export.feedback_model[:, hardware.outer :],
    )


def _doubled_latency(control: Filter, ears: Ears | None) -> str:
    latency = DeviceLatency(control.latency_ff, control.latency_fb)
    outcome = "the loop may howl"
    if ears is not None:
        howling = np.sum(~stability(control, latency.as_part_of(ears)).stable)
        outcome = f"{howling} of {len(ears)} paths would howl"
    return (
        f"the file leaves all of the latency, {latency.outer} and {latency.inner} samples, to the code; if the "
        f"converters take that too, it counts twice and {outcome}; state what they take with device_latency "
        "(--device-latency all, or 0 if the paths hold their delay)"
    )


def _kind(control: Filter) -> _Kind:
    for known, kind in _KINDS.items():
        if isinstance(control, known):
            return kind
    raise InputError(f"only a ControlFilter or a BiquadFilter can be exported, got {type(control).__name__}")


def _form(kind: _Kind, suffix: str, format: str | None, bits: int | None) -> str:
    """The key of the writer."""
    one_of(suffix, "the file's ending", _ENDINGS)
    if bits is not None and (whole(bits, "bits", 2) > 32 or suffix not in (".h", ".c")):
        raise InputError("bits must be 2 to 32, and applies only to a C header (.h) or source file (.c)")
    if format is not None:
        one_of(format, "format", FORMATS)
        if suffix != ".h" or bits is not None:
            raise InputError(f"the format {format} is a header with a word of its own; name a .h file and give no bits")
    if (form := format or suffix) not in kind.writers:
        raise InputError(f"{kind.name} cannot be written as {form}; use one of {', '.join(kind.writers)}")
    return form


def _warn(message: str) -> None:
    warnings.warn(message, DesignWarning, stacklevel=3)
