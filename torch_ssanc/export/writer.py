"""Rounding a filter to a format's precision, checking it again, and writing it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..ears import Paths, as_ears
from ..errors import DesignWarning, InputError, MarginError
from ..filters.adaptive import AdaptiveFilter
from ..filters.base import Filter
from ..filters.biquads import BiquadFilter
from ..filters.fir import ControlFilter
from ..filters.postfilter import BiquadPostFilter, FirPostFilter, PostFilter
from ..limits import Limits
from ..loop.margins import margins_of_stable
from ..loop.switching import LEAST_MARGIN, fade_margins
from ..scene import Scene
from ..streaming.program import Program
from ..support.files import FileName, write_atomically
from ..support.inputs import finite, one_of, whole
from ..support.messages import blamed_on
from . import biquads, fir
from .checks import (
    ExportCheck,
    Verification,
    bass_howl_cautions,
    latency_cautions,
    offset_cautions,
    sensitivity_cautions,
    wind_cautions,
    with_feedback_model,
)
from .formats import Export, ExportOptions
from .latency import DeviceLatency, StatedLatency
from .program_code import program_code
from .torch_program import postfilter_program

FORMATS = ("cmsis-f32", "cmsis-q31", "openearable")
_CODE = (".h", ".c")
_ENDINGS = (".mat", ".wav", ".csv", ".h", ".pt2", ".c", ".npz")


def export_filter(
    control: Filter | Program,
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
    protect: bool = False,
    ceiling: float | None = None,
) -> ExportCheck:
    """Write a filter, with the sign convention, sample rate and latencies. None of the output has run on hardware.

    Args:
        control: An FIR filter or biquads; or, for C code only, an adaptive filter or a `Program`; or, for C code
            and .pt2, a `PostFilter`.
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
        protect, ceiling: As for `Program`; they need biquads.

    Returns:
        The check of the filter as written: on the paths, then on the guard paths. It also has their `loop_margins`,
        as `gain` and `delay`.
    """
    request = ExportRequest(Path(file), bits, format, level, device_latency, microphone_gain)
    if not isinstance(control, Filter | Program):
        raise InputError(f"only a filter or a Program can be exported, got {type(control).__name__}")
    verification = Verification(paths, guard, scene, margin, limits, allow_unstable)
    count = len(control.modes) if isinstance(control, Program) else 1
    return export_checked(control, request, [verification] * count, protect, ceiling)


@dataclass(frozen=True)
class ExportRequest:
    """The arguments of `export_filter` that say what to write."""

    file: Path
    bits: int | None = None
    format: str | None = None
    level: float = -20.0
    device_latency: StatedLatency | None = None
    microphone_gain: float | None = None

    def __post_init__(self) -> None:
        suffix = self.file.suffix.lower()
        one_of(suffix, "the file's ending", _ENDINGS)
        if self.bits is not None and (whole(self.bits, "bits", 2) > 32 or suffix not in _CODE):
            raise InputError("bits must be 2 to 32, and applies only to a C header (.h) or source file (.c)")
        if self.format is not None:
            one_of(self.format, "format", FORMATS)
            if suffix != ".h" or self.bits is not None:
                raise InputError(
                    f"the format {self.format} is a header with a word of its own; name a .h file and give no bits"
                )
        if not -200 <= finite(self.level, "level") <= 0:
            raise InputError(f"level is in dB of full scale, and must be -200 to 0; got {self.level:g}")
        gain = self.microphone_gain
        if gain is not None and (self.format != "openearable" or abs(finite(gain, "microphone_gain")) > 60):
            raise InputError("microphone_gain is for the format openearable, and must be -60 to 60 dB")

    @property
    def form(self) -> str:
        """The key of the writer."""
        return self.format or self.file.suffix.lower()

    def options(self, control: Filter) -> ExportOptions:
        hardware = None if self.device_latency is None else DeviceLatency.of(self.device_latency, control)
        bits = None if self.bits is None else int(self.bits)
        return ExportOptions(self.file.stem, bits, float(self.level), None, hardware, self.microphone_gain)


def export_checked(
    control: Filter | Program,
    request: ExportRequest,
    verifications: Sequence[Verification],
    protect: bool,
    ceiling: float | None,
) -> ExportCheck:
    """`verifications` has one entry for a filter, and one for each mode of a program."""
    program = _as_program(control, request, protect, ceiling)
    if program is not None:
        return _export_program(program, request, dict(zip(program.modes, verifications, strict=True)))
    assert isinstance(control, Filter)
    return _export_fixed_filter(control, request, verifications[0])


def _as_program(
    control: Filter | Program, request: ExportRequest, protect: bool, ceiling: float | None
) -> Program | None:
    """`None` for a filter that needs none of a program's parts."""
    if isinstance(control, Program):
        ceiling = control.ceiling if ceiling is None else ceiling
        return Program(control.modes, protect=protect, ceiling=ceiling, through_off=control.through_off)
    has_parts = request.form in _CODE and ("music" in control.record or isinstance(control, BiquadPostFilter))
    if protect or ceiling is not None or has_parts or isinstance(control, AdaptiveFilter):
        return Program({"on": control}, protect=protect, ceiling=ceiling)
    return None


def _export_program(program: Program, request: ExportRequest, verifications: Mapping[str, Verification]) -> ExportCheck:
    """Check each mode as `verifications` says. Returns the worst of any mode on each of the first mode's paths."""
    if request.form not in _CODE:
        raise InputError(
            f"modes, protection and adaptation need code, so they cannot be written as {request.form}; name a .c or .h "
            "file, or export one fixed filter"
        )
    first = program.names[0]
    _warn_of_gaps(program.first, "its own poles", verifications[first])
    options = request.options(program.first)
    conditions = {name: verifications[name].conditions(control) for name, control in program.modes.items()}
    options = options.with_model(conditions[first].checked.feedback_model)
    export = program_code(program, options, external=request.form == ".c")
    conditions = {name: with_feedback_model(own, export.feedback_model) for name, own in conditions.items()}
    checked = conditions[first].checked
    checks = []
    cautions = list(export.cautions)
    for name, control in program.modes.items():
        verification = verifications[name]
        written = export.modes[name]
        with blamed_on(f"mode {name}"):
            verification.require_clean_record(control)
            loop = verification.verify(control, written, conditions[name])
            if name != first:  # the same earbud is on the same ears in every mode
                stability_only = Verification(allow_unstable=verification.allow_unstable)
                loop = stability_only.verify(written, written, conditions[first])
        margins = margins_of_stable(written, checked, loop.stable)
        checks.append((loop.stable, loop.margin, margins.gain, margins.delay))
        cautions += verification.cautions
    stable, margin, gain, delay = np.min(checks, axis=0)
    check = ExportCheck(stable.astype(bool), margin, gain, delay)
    if check.stable.all():
        between, fading_out = fade_margins(list(export.modes.values()), checked)
        least = fading_out if program.through_off else between
        if least < LEAST_MARGIN:
            remedy = "design the modes with a larger margin" if fading_out < LEAST_MARGIN else "set through_off"
            verifications[first].refuse(MarginError(f"during a switch the margin falls to {least:.3f}; {remedy}"))
    cautions += verifications[first].cautions
    cautions += latency_cautions(list(export.modes.values()), conditions[first], check, options.device_latency)
    cautions += offset_cautions(list(export.modes.values()))
    if program.ceiling is not None:
        cautions += (
            wind_cautions(program, checked) + bass_howl_cautions(program, checked) + sensitivity_cautions(program)
        )
    _finish(request.file, export.content, cautions)
    return check


def _export_fixed_filter(control: Filter, request: ExportRequest, verification: Verification) -> ExportCheck:
    is_fir = isinstance(control, ControlFilter | FirPostFilter)
    writer = _writer(control, request.form)
    verification.require_clean_record(control)
    conditions = verification.conditions(control)
    options = request.options(control)
    _warn_of_gaps(control, "its own internal model" if is_fir else "its own poles", verification)
    export = _written(writer, control, options.with_model(conditions.checked.feedback_model))
    conditions = with_feedback_model(conditions, export.feedback_model)
    loop = verification.verify(control, export.control, conditions)
    for alternative in export.alternatives:
        verification.verify(control, alternative, conditions)
    margins = margins_of_stable(export.control, conditions.checked, loop.stable)
    check = ExportCheck(loop.stable, loop.margin, margins.gain, margins.delay)
    cautions = [*export.cautions, *verification.cautions]
    cautions += latency_cautions([export.control], conditions, check, options.device_latency)
    if not is_fir and request.file.suffix.lower() in _CODE:
        cautions += offset_cautions([control])
    if "music" in control.record:
        cautions.append("this form has no equaliser for music; only the C code has it")
    _finish(request.file, export.content, cautions)
    return check


def _writer(control: Filter, form: str) -> Callable[[Any, ExportOptions], Export]:
    writers: Mapping[str, Callable[[Any, ExportOptions], Export]]
    if isinstance(control, PostFilter):
        writers = fir.POSTFILTER_WRITERS if isinstance(control, FirPostFilter) else {".pt2": postfilter_program}
        if form not in writers:
            raise InputError(
                f"a post-filter's network needs code, so it cannot be written as {form}; use .h, .c or .pt2, or export "
                "the fixed filter (refined.safetensors or biquads.safetensors)"
            )
        return writers[form]
    if not isinstance(control, ControlFilter | BiquadFilter):
        raise InputError(f"only a ControlFilter or a BiquadFilter can be exported, got {type(control).__name__}")
    writers = fir.WRITERS if isinstance(control, ControlFilter) else biquads.WRITERS
    if form not in writers:
        kind = "an FIR filter" if isinstance(control, ControlFilter) else "biquads"
        raise InputError(f"{kind} cannot be written as {form}; use one of {', '.join(writers)}")
    return writers[form]


def _warn_of_gaps(control: Filter, own_loop: str, verification: Verification) -> None:
    paths = verification.paths
    if paths is None:
        _warn(f"the exported filter is checked on {own_loop} only; give paths (--config) to check ears")
    if control.record.get("feedback") == "modelled" and (paths is None or as_ears(paths).feedback_model is None):
        _warn("the filter was designed with a model of acoustic feedback, and none is given; pass Ears that have it")


def _finish(file: Path, content: bytes, cautions: list[str]) -> None:
    for caution in dict.fromkeys(cautions):
        _warn(caution)
    write_atomically(file, content)


def _written(writer: Callable[[Any, ExportOptions], Export], control: Filter, options: ExportOptions) -> Export:
    """The file holds only the code's share of the latency. The filters that come back have the hardware's too."""
    hardware = options.device_latency or DeviceLatency()
    export = writer(hardware.removed_from(control), options)
    return export._replace(
        control=hardware.added_to(export.control),
        alternatives=[hardware.added_to(each) for each in export.alternatives],
        feedback_model=None if export.feedback_model is None else export.feedback_model[:, hardware.outer :],
    )


def _warn(message: str) -> None:
    warnings.warn(message, DesignWarning, stacklevel=6)
