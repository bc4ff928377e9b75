"""The C code of a `Program`: modes, music, the adaptive filter and protection."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..filters import Filter
from ..filters.adaptive import FRAME, AdaptiveFilter
from ..numerics.sections import PASS_THROUGH, rounded
from ..numerics.stages import Stages
from ..streaming import seal
from ..streaming.program import HOWL_FLOOR, MIDDLE_WEIGHT, UNITY, WARY_DISCOUNT, Program, Timing
from ..streaming.program_kernel import RING
from ..support.inputs import Array, as_array
from .c_code import Taps
from .c_text import Table, c_file, c_float, c_type
from .formats import section_conventions
from .latency import DeviceLatency
from .options import ExportOptions
from .scaling import SIGNAL_BITS, compact, dead_bands, fixed_sections, sections_used
from .words import coarseness_of_sections, delta_form, feedback_negated, integers, single, spare_bits

_WEIGHT_BITS, _POLE_BITS = 22, 30  # fraction bits
_SUM_SHIFT, _DETECTOR_SHIFT = 7, 10  # so that a tick's sum of samples fits 32 bits


class ProgramExport(NamedTuple):
    content: bytes
    modes: dict[str, Filter]  # as written, with the hardware's latency
    feedback_model: Array | None  # as written, without the hardware's latency
    cautions: list[str]


class _Part(NamedTuple):
    """What one part of the program adds to the file."""

    macros: dict[str, int]
    tables: list[Table]
    context: dict[str, Any]


def program_code(program: Program, options: ExportOptions, external: bool) -> ProgramExport:
    """`options.feedback_model` holds the hardware's latency already."""
    hardware, fixed = options.device_latency or DeviceLatency(), options.bits is not None
    code, timing = hardware.removed_from(program.first), Timing.at(program.first.sample_rate)
    sos, cascades = _cascades(program, options)
    parts, written, cautions = [cascades], {}, []
    for (name, control), own in zip(program.modes.items(), sos[:, :-1], strict=True):
        if isinstance(control, AdaptiveFilter):
            cautions += coarseness_of_sections(control.fixed(), own)
            written[name], part = _adaptive(control.replaced(sos=own), fixed, hardware, timing)
            parts.append(part._replace(macros={"ADAPTIVE_MODE": program.names.index(name)} | part.macros))
        else:
            cautions += coarseness_of_sections(control, own)
            written[name] = control.with_sos(own)
    if program.ceiling is not None:
        parts.append(_protection(program, program.ceiling, fixed, timing))
    model = None
    if options.feedback_model is not None:
        causal = options.feedback_model.copy()
        causal[:, 0] = 0  # no converter hears the present sample
        model = Taps.of(causal, options.bits)
        table = Table(c_type(options.bits), "feedback_model", (code.channels - 1, "FEEDBACK_TAPS"), model.stored)
        parts.append(_Part({"FEEDBACK_TAPS": causal.shape[-1]}, [table], {}))
    macros = {f"MODE_{name.upper()}": number for number, name in enumerate(program.names)}
    context: dict[str, Any] = {
        "external": external,
        "fixed": fixed,
        "tap": c_type(options.bits),
        "total": "int64_t" if fixed else "float",
        "full_scale": _level(1.0, fixed),
        "signal_bits": SIGNAL_BITS,
        "unity": UNITY,
        "timing": timing,
        "latency": max(code.latencies),
        "first_mode": program.names[0],
        "through_off": program.through_off,
        "music": program.has_music,
        "adaptive": program.adaptive is not None,
        "protect": program.ceiling is not None,
        "model": model,
    }
    for part in parts:
        macros, context = macros | part.macros, context | part.context
    tables = [table for part in parts for table in part.tables]
    content = c_file(code, options.name, _notes(program, code, options), macros, tables, "program.jinja", **context)
    return ProgramExport(content, written, None if model is None else model.values[:, hardware.outer :], cautions)


def _notes(program: Program, code: Filter, options: ExportOptions) -> list[str]:
    order = "b0, 2 b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2"
    if options.bits:
        order = f"b0, b1, b2, -a1, -a2, times 2^SHIFT in {options.bits} bits"
    notes = section_conventions(code, order, options, code=True)
    notes.append(f"Modes: {', '.join(program.names)}. A mode's last cascade is its equaliser for music.")
    if options.bits:
        notes.append("No input overflows a section. The output saturates at full scale.")
    if program.adaptive is not None and options.bits:
        notes.append("The audio path has only integers. The update uses float, and no library.")
    if program.ceiling is not None:
        notes.append(
            f"The loudspeaker is held under {program.ceiling:g} dB of full scale, and the control is turned down while "
            "it howls or overloads. This is no certified hearing protection: the code knows no sound pressure."
        )
    return notes


def _cascades(program: Program, options: ExportOptions) -> tuple[Array, _Part]:
    """All modes share one scaling. Its headroom is for full-scale inputs, since music may be that loud."""
    exact, macros, tables = program.cascades(), {}, []
    shape = (*exact.shape[:2], -1)
    sos = compact(exact.reshape(-1, *exact.shape[2:]))
    sizes: tuple[str | int, ...] = (*exact.shape[:2], "SECTIONS")
    if options.bits is None:
        stored, written = delta_form(sos)
    else:
        peak = Stages(np.ones((len(sos), 1)), sos).peaks().max()
        scaled = fixed_sections(sos, options.bits, min(options.level, -20 * math.log10(max(peak, 1)) - 0.1))
        sos = written = scaled.sos
        stored = integers(feedback_negated(sos), scaled.shift)
        macros = {"SHIFT": scaled.shift, "HEADROOM": scaled.full_headroom}
        tables.append(Table("int32_t", "dead_band", sizes, dead_bands(sos, scaled.shift).reshape(shape)))
    used = np.where(sos[..., :3].any(-1).all(-1), sections_used(sos), 0).reshape(exact.shape[:2])
    used[np.all(exact[:, -1] == PASS_THROUGH, axis=(1, 2)), -1] = 0  # such an equaliser changes nothing
    tables += [
        Table(c_type(options.bits), "sections", (*sizes, 5), stored.reshape(*shape, 5)),
        Table("uint16_t", "sections_used", sizes[:2], used),
    ]
    return written.reshape(*shape, 6), _Part({"SECTIONS": sos.shape[1]} | macros, tables, {})


def _adaptive(control: AdaptiveFilter, fixed: bool, hardware: DeviceLatency, timing: Timing) -> tuple[Filter, _Part]:
    """The filter as written, and its part of the file."""
    names = ("poles", "offset", "shapes")
    exact = {name: as_array(getattr(control, name), name) for name in names}
    bounds = single(as_array(control.bounds, "bounds"))
    macros = {"BLOCK": seal.HOP * timing.decimation, "REFERENCE": control.reference}
    macros |= {"SHAPES": len(bounds), "BANK": len(exact["poles"])}
    stored = values = {name: single(part) for name, part in exact.items()}
    tables = []
    if fixed:
        largest = np.abs(exact["offset"]).sum() + np.maximum(np.abs(bounds).max(-1), 1) @ np.abs(exact["shapes"]).sum(
            (1, 2)
        )
        if exact["poles"].max() >= 2 or np.abs(bounds).max() >= 2 ** (30 - _WEIGHT_BITS) or largest >= 2**20:
            raise InputError("the adaptive filter's poles, bounds or shapes are too large for fixed point")
        macros["BANK_SHIFT"] = 31 - max(spare_bits(largest), 1)
        shifts = dict(zip(names, (_POLE_BITS, macros["BANK_SHIFT"], macros["BANK_SHIFT"]), strict=True))
        stored = {name: integers(exact[name], shifts[name]) for name in names}
        values = {name: rounded(exact[name], shifts[name]) for name in names}
        tables.append(Table("int32_t", "bank_dead_band", ("BANK",), np.ceil(4 / exact["poles"][:, 0]).astype(np.int64)))
    written = control.replaced(**values, bounds=bounds)
    update = seal.UpdateTables.of(written, hardware.inner - hardware.outer)
    macros |= {"FIRST_BIN": update.first_bin, "BINS": len(update.loudness), "BANDS": len(update.band_starts) - 1}
    kind, regressors = c_type(32 if fixed else None), update.regressors.T
    weights = np.clip(as_array(control.weights, "weights"), *bounds.T)
    tables += [
        Table(kind, "poles", ("BANK", 2), stored["poles"]),
        Table(kind, "offset", ("BANK", 2), stored["offset"]),
        Table(kind, "shapes", ("SHAPES", "BANK", 2), stored["shapes"]),
        Table("float", "bounds", ("SHAPES", 2), bounds),
        Table("float", "first_weights", ("SHAPES",), weights),
        Table("float", "regressors", ("BINS", "SHAPES", 2), np.stack([regressors.real, regressors.imag], -1)),
        Table("float", "loudness", ("BINS",), update.loudness),
        Table("float", "voice_band", ("BINS",), update.voice_band),
        Table("uint16_t", "band_starts", (len(update.band_starts),), update.band_starts),
        Table("float", "cosines", (FRAME,), np.cos(2 * np.pi * np.arange(FRAME) / FRAME)),
    ]
    # A half for the Hann window, and a half for parting the two spectra.
    frame_scale = 0.25 / timing.decimation * (2.0 ** (_SUM_SHIFT - 31) if fixed else 1.0)
    context = {"seal": seal, "number": c_float, "frame": FRAME, "ring": RING, "frame_scale": c_float(frame_scale)}
    context |= {"weight_bits": _WEIGHT_BITS, "sum_shift": _SUM_SHIFT, "clipping": _level(0.99, fixed)}
    return written, _Part(macros, tables, context)


def _protection(program: Program, ceiling: float, fixed: bool, timing: Timing) -> _Part:
    floor = HOWL_FLOOR * timing.decimation / (2**_DETECTOR_SHIFT if fixed else 1)
    table = Table("int32_t", "howl_ratios", (len(program.names), 2), program.howl_ratios())
    context: dict[str, Any] = {"ceiling": _level(10 ** (ceiling / 20), fixed), "howl_floor": _level(floor, fixed)}
    context |= {"detector_shift": _DETECTOR_SHIFT, "wary_discount": WARY_DISCOUNT, "middle_weight": MIDDLE_WEIGHT}
    return _Part({}, [table], context)


def _level(amplitude: float, fixed: bool) -> str:
    """A share of full scale as a C literal."""
    return str(min(round(amplitude * 2**31), 2**31 - 1)) if fixed else c_float(amplitude)
