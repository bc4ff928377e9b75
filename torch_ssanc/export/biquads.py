"""Biquads in each format."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import signal

from ..filters.biquads import BiquadFilter
from ..numerics.stages import as_stages, is_audible
from ..support.inputs import Array
from .c_code import c_program
from .c_text import Source, Table, c_file, c_type
from .formats import Export, ExportOptions, code_conventions, csv_bytes, mat_bytes, npz_bytes, section_conventions
from .openearable import openearable_header
from .scaling import SIGNAL_BITS, compact, dead_bands, fixed_sections, sections_used
from .words import coarseness_of_sections, delta_form, feedback_negated, integers, single

_NOISY = 1e-3  # relative error from which float32 gets a warning
_TEST_SINES = np.array([20.0, 30, 50, 100, 300, 1000])  # Hz
_UNSTABLE = "A section is unstable, and overflows at any level."


def _mat(control: BiquadFilter, options: ExportOptions) -> Export:
    sos = control.stages().sos
    notes = section_conventions(control, "a row b0 b1 b2 a0 a1 a2 of sos(:, :, channel)", options)
    return Export(mat_bytes(control, {"sos": sos.transpose(1, 2, 0)}, notes), control.with_sos(sos))


def _npz(control: BiquadFilter, options: ExportOptions) -> Export:
    sos = control.stages().sos
    notes = section_conventions(control, "a row b0 b1 b2 a0 a1 a2 of sos[channel]", options)
    return Export(npz_bytes(control, {"sos": sos}, notes), control.with_sos(sos))


def _csv(control: BiquadFilter, options: ExportOptions) -> Export:
    sos = control.stages().sos
    names = ["channel", "section", "b0", "b1", "b2", "a0", "a1", "a2"]
    rows = [[*place, *sos[place].tolist()] for place in np.ndindex(sos.shape[:2])]
    return Export(csv_bytes(names, rows, section_conventions(control, "one row", options)), control.with_sos(sos))


def _code(control: BiquadFilter, options: ExportOptions, external: bool) -> Export:
    notes = code_conventions(control, options)
    if options.bits is None:
        exact = compact(control.stages().sos)
        stored, sos = delta_form(exact)
        macros = {"SECTIONS": sos.shape[1]}
        tables = _tables(exact, stored, "float")
        sum_shift = 0
    else:
        fixed = fixed_sections(control.stages().sos, options.bits, options.level)
        sos = fixed.sos
        macros = {"SECTIONS": sos.shape[1], "SHIFT": fixed.shift, "HEADROOM": fixed.headroom}
        tables = _tables(sos, integers(feedback_negated(sos), fixed.shift), c_type(options.bits))
        tables.append(Table("int32_t", "dead_band", ("CHANNELS", "SECTIONS"), dead_bands(sos, fixed.shift)))
        sum_shift = SIGNAL_BITS - 31 - fixed.headroom
        guarantee = (
            f"No section overflows for any inputs that stay within {options.level:g} dB of full scale. "
            "Beyond that the sections saturate. The output saturates at full scale."
        )
        notes.append(guarantee if fixed.is_stable else _UNSTABLE)
    context = {"external": external, "signal_bits": SIGNAL_BITS, "input_history": 1 + max(control.latencies)}
    source = Source(notes, macros, tables, "biquads.jinja", context)
    export = c_program(control.with_sos(sos), options, source, sum_shift=sum_shift)
    return export._replace(cautions=[*export.cautions, *coarseness_of_sections(control, sos)])


def _cmsis_f32(control: BiquadFilter, options: ExportOptions) -> Export:
    exact = compact(control.stages().sos)
    sos = single(exact)
    notes = [
        *section_conventions(control, "b0, b1, b2, -a1, -a2", options),
        "Tables for CMSIS-DSP's arm_biquad_cascade_df2T_f32 or arm_biquad_cascade_df1_f32: one instance for each "
        "channel k, with numStages = sections_used[k] and pCoeffs = sections[k][0].",
        "Two builds need their own set-up. With Neon, pass the table through arm_biquad_cascade_df2T_compute_coefs_f32 "
        "first. With Helium, set up a df1 instance with arm_biquad_cascade_df1_mve_init_f32.",
    ]
    advice = "use cmsis-q31, or the C code"
    cautions = coarseness_of_sections(control, sos, advice)
    error, frequency = _direct_form_error(exact, control.sample_rate)
    if error > _NOISY:
        measured = f"a float32 direct form is off by {20 * math.log10(error):.0f} dB on a {frequency:g} Hz sine"
        notes.append(f"Measured in simulation, {measured}.")
        cautions.append(f"with poles this low, {measured}; {advice}")
    source = Source(notes, {"SECTIONS": sos.shape[1]}, _tables(sos, feedback_negated(sos), "float"))
    return Export(c_file(control, options.name, source), control.with_sos(sos), cautions)


def _cmsis_q31(control: BiquadFilter, options: ExportOptions) -> Export:
    fixed = fixed_sections(control.stages().sos, 32, options.level)
    sos = fixed.sos
    notes = [
        *section_conventions(control, "b0, b1, b2, -a1, -a2, times 2^(31 - POST_SHIFT)", options),
        "Tables for CMSIS-DSP's arm_biquad_cas_df1_32x64_q31, whose wide states low poles need: one instance for each "
        "channel k, with numStages = sections_used[k], pCoeffs = sections[k][0] and postShift = POST_SHIFT.",
        "Shift each input right by HEADROOM bits. Sum the channels in 64 bits, and shift that left by as many, with "
        "saturation.",
        "The kernel wraps around, and can then latch at full scale. With that shift no input makes it wrap."
        if fixed.is_stable
        else _UNSTABLE,
    ]
    macros = {"SECTIONS": sos.shape[1], "POST_SHIFT": 31 - fixed.shift, "HEADROOM": fixed.full_headroom}
    tables = _tables(sos, integers(feedback_negated(sos), fixed.shift), "int32_t")
    content = c_file(control, options.name, Source(notes, macros, tables))
    return Export(content, control.with_sos(sos), coarseness_of_sections(control, sos))


def _tables(sos: Array, stored: Array, kind: str) -> list[Table]:
    return [
        Table(kind, "sections", ("CHANNELS", "SECTIONS", 5), stored),
        Table("uint16_t", "sections_used", ("CHANNELS",), sections_used(sos)),
    ]


def _direct_form_error(sos: Array, sample_rate: int) -> tuple[float, float]:
    """The largest relative error of any cascade run in float32 on a sine, and that sine's frequency in Hz."""
    frequencies = _TEST_SINES[sample_rate / 2 > _TEST_SINES]
    sines = np.sin(2 * np.pi * np.outer(frequencies, np.arange(sample_rate)) / sample_rate)
    errors = np.zeros(len(frequencies))
    for cascade in sos:
        if is_audible(cascade) and as_stages(single(cascade)[None]).is_stable():
            exact = signal.sosfilt(cascade, sines)
            rough = signal.sosfilt(cascade.astype(np.float32), sines.astype(np.float32))
            errors = np.maximum(errors, np.linalg.norm(rough - exact, axis=-1) / np.linalg.norm(exact, axis=-1))
    return (float(errors.max()), float(frequencies[errors.argmax()])) if errors.size else (0.0, 0.0)


WRITERS: dict[str, Callable[[BiquadFilter, ExportOptions], Export]] = {
    ".mat": _mat,
    ".npz": _npz,
    ".csv": _csv,
    ".h": partial(_code, external=False),
    ".c": partial(_code, external=True),
    "cmsis-f32": _cmsis_f32,
    "cmsis-q31": _cmsis_q31,
    "openearable": openearable_header,
}
