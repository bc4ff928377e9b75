"""Rounding a filter to a format's precision, checking it again, and writing it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..biquads import BiquadFilter
from ..control import ControlFilter
from ..designs.limits import Limits
from ..ears import Ears, Paths, as_ears
from ..errors import DesignWarning, InputError
from ..files import FileName, write_atomically
from ..filters import Filter, require_match
from ..inputs import Array, finite, one_of, whole
from ..loop import Stability, stability
from ..margins import margins_of_stable, timing_caution
from ..scene import Scene
from . import biquads, fir
from .checks import Checks
from .latency import DeviceLatency, StatedLatency, delayed
from .options import Export, ExportOptions

FORMATS = ("cmsis-f32", "cmsis-q31", "openearable")
_ENDINGS = (".mat", ".wav", ".csv", ".h", ".pt2", ".c", ".npz")
_OVERRIDE = "to export it anyway, pass allow_unstable (--allow-unstable)"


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
    unstable = sum(control.record.get(key, {}).get("unstable", 0) for key in ("stability", "held_out_stability"))
    if unstable and not allow_unstable:
        raise InputError(f"the filter's record shows it unstable on {unstable} of its paths; {_OVERRIDE}")
    ears, checked = _ears(control, paths, guard, scene)
    checks = Checks(control, ears, checked, scene, margin, limits)
    if paths is None:
        _warn(f"the exported filter is checked on {kind.own_loop} only; give paths (--config) to check ears")
    if control.record.get("feedback") == "modelled" and checked.feedback_model is None:
        _warn("the filter was designed with a model of acoustic feedback, and none is given; pass Ears that have it")
    hardware = None if device_latency is None else DeviceLatency.of(device_latency, control)
    if microphone_gain is not None and (
        format != "openearable" or abs(finite(microphone_gain, "microphone_gain")) > 60
    ):
        raise InputError("microphone_gain is for the format openearable, and must be -60 to 60 dB")
    options = ExportOptions(target.stem, bits and int(bits), float(level), None, hardware, microphone_gain)
    export = _written(kind.writers[form], control, options, checked.feedback_model)
    loop = _verified(export, checks, allow_unstable)
    for alternative in export.alternatives:
        _verified(export._replace(control=alternative), checks, allow_unstable)
    if export.feedback_model is not None:
        checked = checked.replace(feedback_model=export.feedback_model)
    margins = margins_of_stable(export.control, checked, loop.stable)
    cautions = [*export.cautions, *checks.cautions]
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


def _verified(export: Export, checks: Checks, allow_unstable: bool) -> Stability:
    loop = checks.loop(export)
    if not loop.stable.all():
        if not allow_unstable:
            count = f"{np.sum(~loop.stable)} of {len(loop.stable)}"
            raise InputError(f"as it would be written, the filter is unstable on {count} paths; {_OVERRIDE}")
    elif error := checks.broken(export, loop):
        if not allow_unstable:
            raise type(error)(f"as it would be written, {error}; {_OVERRIDE}")
        checks.cautions.append(f"as written, {error}")
    return loop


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


def _ears(control: Filter, paths: Paths | None, guard: Paths | None, scene: Scene | None) -> tuple[Ears | None, Ears]:
    """The given ears with their sample rate, and all paths of the check, at the filter's rate."""
    rate = control.sample_rate
    if scene is not None:
        require_match(control, scene.channels, scene.sample_rate)
    default_rate = rate if scene is None else scene.sample_rate
    ears = Ears(control.model(), sample_rate=rate) if paths is None else as_ears(paths)
    ears = ears.at_rate(ears.sample_rate or default_rate)
    if paths is None and guard is not None:
        guard = as_ears(guard)
        guard = guard.at_rate(guard.sample_rate or default_rate)
    checked = ears.with_guard(guard).at_rate(rate)
    checked.residuals(control.model(), control.channels - 1)  # refuses feedback of the wrong shape
    return None if paths is None else ears, checked


def _warn(message: str) -> None:
    warnings.warn(message, DesignWarning, stacklevel=3)
