"""Biquads in each format."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..biquads import BiquadFilter
from ..errors import InputError
from ..inputs import Array
from .c_code import c_program
from .c_text import Table, c_file, c_type
from .formats import conventions, csv_bytes, mat_bytes, npz_bytes
from .job import Export, Job
from .scaling import FixedSections, compact, dead_bands, fixed_sections, padded, sections_used
from .words import coarseness, integers, single

_EQUATIONS = (
    "y is the sum over the channels of each one's input, delayed by its latency, through its cascade of biquads.",
    "Inputs: the outer microphones (latency_ff), then the inner microphone itself (latency_fb).",
)
_SECTION = "A section is (b0 + b1/z + b2/z^2) / (a0 + a1/z + a2/z^2) with a0 = 1"
_SIGNAL_BITS = 29  # five products of such a signal and a 32-bit coefficient fit 64 bits
_NOISY = 1e-3
_OPENEARABLE_RATE, _OPENEARABLE_SECTIONS, _OPENEARABLE_SHIFT = 192_000, 5, 27


def _notes(control: BiquadFilter, order: str, job: Job | None) -> list[str]:
    return conventions(control, [*_EQUATIONS, f"{_SECTION}, stored as {order}."], job)


def _mat(control: BiquadFilter, job: Job) -> Export:
    sos, notes = control.stages().sos, _notes(control, "a row b0 b1 b2 a0 a1 a2 of sos(:, :, channel)", job)
    return Export(mat_bytes(control, {"sos": sos.transpose(1, 2, 0)}, notes), control.with_sos(sos))


def _npz(control: BiquadFilter, job: Job) -> Export:
    sos, notes = control.stages().sos, _notes(control, "a row b0 b1 b2 a0 a1 a2 of sos[channel]", job)
    return Export(npz_bytes(control, {"sos": sos}, notes), control.with_sos(sos))


def _csv(control: BiquadFilter, job: Job) -> Export:
    sos, names = control.stages().sos, ["channel", "section", "b0", "b1", "b2", "a0", "a1", "a2"]
    rows = [[*place, *sos[place].tolist()] for place in np.ndindex(sos.shape[:2])]
    return Export(csv_bytes(names, rows, _notes(control, "one row", job)), control.with_sos(sos))


def _float_code(control: BiquadFilter, job: Job, external: bool) -> Export:
    sos = compact(control.stages().sos)
    b0, b1, b2, _, a1, a2 = np.moveaxis(sos, -1, 0)
    stored = single(np.stack([b0, 2 * b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2], -1))
    c0, c1, c2, c3, c4 = np.moveaxis(stored, -1, 0)
    written = np.stack([c0, c1 - 2 * c0, c0 - c1 + c2, np.ones_like(c0), c3 - 2, 1 - c3 + c4], -1)
    export = c_program(
        control.with_sos(written),
        job,
        "biquads.jinja",
        _notes(control, "b0, 2 b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2", None),
        {"SECTIONS": sos.shape[1]},
        _tables(sos, stored, "float"),
        external=external,
        sum_shift=0,
    )
    return export._replace(cautions=[*export.cautions, *_coarseness(control, written)])


def _code(control: BiquadFilter, job: Job, external: bool) -> Export:
    if job.bits is None:
        return _float_code(control, job, external)
    sos, shift, headroom, _ = fixed = fixed_sections(control.stages().sos, job.bits, job.level)
    dead_band = Table("int32_t", "dead_band", ("CHANNELS", "SECTIONS"), dead_bands(sos, shift))
    export = c_program(
        control.with_sos(sos),
        job,
        "biquads.jinja",
        [
            *_notes(control, f"b0, b1, b2, -a1, -a2, times 2^SHIFT in {job.bits} bits", None),
            _guarantee(fixed, job, "Beyond that the sections saturate. The output saturates at full scale."),
        ],
        {"SECTIONS": sos.shape[1], "SHIFT": shift, "HEADROOM": headroom},
        [*_tables(sos, integers(_feedback_negated(sos), shift), c_type(job.bits)), dead_band],
        external=external,
        sum_shift=_SIGNAL_BITS - 31 - headroom,
        signal_bits=_SIGNAL_BITS,
    )
    return export._replace(cautions=[*export.cautions, *_coarseness(control, sos)])


def _cmsis_f32(control: BiquadFilter, job: Job) -> Export:
    sos = single(compact(control.stages().sos))
    notes = [
        *_notes(control, "b0, b1, b2, -a1, -a2", job),
        "Tables for CMSIS-DSP's arm_biquad_cascade_df2T_f32 or arm_biquad_cascade_df1_f32: one instance for each "
        "channel k, with numStages = sections_used[k] and pCoeffs = sections[k][0].",
    ]
    content = c_file(
        control, job.name, notes, {"SECTIONS": sos.shape[1]}, _tables(sos, _feedback_negated(sos), "float")
    )
    advice = "use cmsis-q31, or the C code"
    cautions = _coarseness(control, sos, advice)
    if (noise := _direct_form_noise(sos)) > _NOISY:
        cautions.append(
            f"with poles this low, a float32 direct form adds noise at about {20 * math.log10(noise):.0f} dB; {advice}"
        )
    return Export(content, control.with_sos(sos), cautions)


def _cmsis_q31(control: BiquadFilter, job: Job) -> Export:
    sos, shift, headroom, _ = fixed = fixed_sections(control.stages().sos, 32, job.level)
    notes = [
        *_notes(control, "b0, b1, b2, -a1, -a2, times 2^(31 - POST_SHIFT)", job),
        "Tables for CMSIS-DSP's arm_biquad_cas_df1_32x64_q31, whose wide states low poles need: one instance for each "
        "channel k, with numStages = sections_used[k], pCoeffs = sections[k][0] and postShift = POST_SHIFT.",
        "Shift each input right by HEADROOM bits. Shift the sum left by as many, with saturation.",
        _guarantee(fixed, job, "Beyond that the kernel wraps around."),
    ]
    macros = {"SECTIONS": sos.shape[1], "POST_SHIFT": 31 - shift, "HEADROOM": headroom}
    tables = _tables(sos, integers(_feedback_negated(sos), shift), "int32_t")
    return Export(c_file(control, job.name, notes, macros, tables), control.with_sos(sos), _coarseness(control, sos))


def _openearable(control: BiquadFilter, job: Job) -> Export:
    if control.sample_rate != _OPENEARABLE_RATE:
        raise InputError(
            f"OpenEarable 2 runs its biquads at {_OPENEARABLE_RATE} Hz, not {control.sample_rate} Hz; "
            "design the filter for that rate"
        )
    fixed = fixed_sections(control.stages().sos, 32, job.level, _OPENEARABLE_SHIFT)
    sos = padded(list(fixed.sos), _OPENEARABLE_SECTIONS)
    written = control.with_sos(sos)
    needed = " + ".join(str(count) for count in written.sections() if count) or "none"
    stock = f"OpenEarable 2's stock program has one chain of {_OPENEARABLE_SECTIONS} biquads; this filter has {needed}"
    notes = [
        *_notes(control, "b0, b1, b2, -a1, -a2 in 5.27 fixed point", job),
        "parameters[k] is channel k in the layout of the firmware's fdsp_param_bank arrays: one row for each "
        "coefficient, one column for each section.",
        f"{stock}.",
        *[f"A sine at {job.level:g} dB of full scale is within full scale after every section."] * fixed.is_stable,
    ]
    words = integers(_feedback_negated(sos), _OPENEARABLE_SHIFT).swapaxes(1, 2)
    table = Table("uint32_t", "parameters", ("CHANNELS", 5, "SECTIONS"), words)
    content = c_file(control, job.name, notes, {"SECTIONS": sos.shape[1]}, [table])
    return Export(content, written, [stock, *_coarseness(control, sos, 'design it for the word "5.27"')])


def _feedback_negated(sos: Array) -> Array:
    """`(..., 5)`: b0, b1, b2, -a1, -a2."""
    return np.concatenate([sos[..., :3], 0 - sos[..., 4:]], -1)


def _tables(sos: Array, stored: Array, kind: str) -> list[Table]:
    return [
        Table(kind, "sections", ("CHANNELS", "SECTIONS", 5), stored),
        Table("uint16_t", "sections_used", ("CHANNELS",), sections_used(sos)),
    ]


def _guarantee(fixed: FixedSections, job: Job, beyond: str) -> str:
    if not fixed.is_stable:
        return "A section is unstable, and overflows at any level."
    return f"No section overflows for any inputs that stay within {job.level:g} dB of full scale. {beyond}"


def _coarseness(control: BiquadFilter, written: Array, advice: str = "use more bits") -> list[str]:
    """Over frequencies that are evenly spaced in octaves, from 10 Hz up."""
    exact, angles = control.stages(), np.geomspace(min(20 / control.sample_rate, 0.01), 0.999, 400) * np.pi
    return coarseness(exact._replace(sos=written).sections_at(angles), exact.sections_at(angles), "response", advice)


def _direct_form_noise(sos: Array) -> float:
    """Float32 rounding errors after the most sensitive poles, relative to the signal."""
    a1, a2 = sos[..., 4], sos[..., 5]
    stable = (a2 < 1) & (np.abs(a1) < 1 + a2)
    a1, a2 = a1[stable], a2[stable]
    return 2.0**-24 * math.sqrt(np.max((1 + a2) / ((1 - a2) * (1 + a2 + a1) * (1 + a2 - a1)), initial=1))


WRITERS: dict[str, Callable[[BiquadFilter, Job], Export]] = {
    ".mat": _mat,
    ".npz": _npz,
    ".csv": _csv,
    ".h": partial(_code, external=False),
    ".c": partial(_code, external=True),
    "cmsis-f32": _cmsis_f32,
    "cmsis-q31": _cmsis_q31,
    "openearable": _openearable,
}
