"""The C code of a `Program`: modes, music, the adaptive filter and protection."""

import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..filters import Filter
from ..filters.adaptive import FRAME, AdaptiveFilter
from ..numerics.sections import PASS_THROUGH, rounded
from ..numerics.stages import as_stages, is_audible
from ..streaming import seal
from ..streaming.program import HOWL_FLOOR, MIDDLE_WEIGHT, UNITY, WARY_DISCOUNT, Program, Timing
from ..streaming.program_kernel import RING
from ..support.inputs import Array, as_array
from .c_code import Taps
from .c_text import Source, Table, c_file, c_float, c_type
from .formats import ExportOptions, code_conventions
from .latency import DeviceLatency
from .scaling import SIGNAL_BITS, compact, dead_bands, fixed_sections, sections_used
from .words import coarseness_of_sections, delta_form, feedback_negated, integers, single, spare_bits

_WEIGHT_BITS = 22  # fraction bits
_POLE_BITS = 30  # fraction bits
_SUM_SHIFT = 7  # this and the next keep a tick's sum of samples within 32 bits
_DETECTOR_SHIFT = 10


class ProgramExport(NamedTuple):
    content: bytes
    modes: dict[str, Filter]  # as written, with the hardware's latency
    feedback_model: Array | None  # as written, without the hardware's latency
    cautions: list[str]


def program_code(program: Program, options: ExportOptions, external: bool) -> ProgramExport:
    """`options.feedback_model` holds the hardware's latency already."""
    hardware = options.device_latency or DeviceLatency()
    fixed = options.bits is not None
    code = hardware.removed_from(program.first)
    timing = Timing.at(program.first.sample_rate)
    macros = {f"MODE_{name.upper()}": number for number, name in enumerate(program.names)}
    source = Source(_notes(program, code, options), macros, [], "program.jinja")
    sos = _add_cascades(source, program, options)[:, :-1]  # without the equalisers for music
    written: dict[str, Filter] = {}
    cautions = []
    for (name, control), mode_sos in zip(program.modes.items(), sos, strict=True):
        if isinstance(control, AdaptiveFilter):
            cautions += coarseness_of_sections(control.fixed(), mode_sos)
            source.macros["ADAPTIVE_MODE"] = program.names.index(name)
            written[name] = _add_adaptive(source, control.replaced(sos=mode_sos), fixed, hardware, timing)
        else:
            cautions += coarseness_of_sections(control, mode_sos)
            written[name] = control.with_sos(mode_sos)
    if program.ceiling is not None:
        source.tables.append(Table("int32_t", "howl_ratios", (len(program.names), 2), program.howl_ratios()))
        source.context |= {
            "ceiling": _level(10 ** (program.ceiling / 20), fixed),
            "howl_floor": _level(HOWL_FLOOR * timing.decimation / (2**_DETECTOR_SHIFT if fixed else 1), fixed),
            "detector_shift": _DETECTOR_SHIFT,
            "wary_discount": WARY_DISCOUNT,
            "middle_weight": MIDDLE_WEIGHT,
        }
    model = None
    if options.feedback_model is not None:
        causal = options.feedback_model.copy()
        causal[:, 0] = 0  # no converter hears the present sample
        model = Taps.of(causal, options.bits)
        source.macros["FEEDBACK_TAPS"] = causal.shape[-1]
        sizes = (code.channels - 1, "FEEDBACK_TAPS")
        source.tables.append(Table(c_type(options.bits), "feedback_model", sizes, model.stored))
    source.context |= {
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
    content = c_file(code, options.name, source)
    return ProgramExport(content, written, None if model is None else model.values[:, hardware.outer :], cautions)


def _notes(program: Program, code: Filter, options: ExportOptions) -> list[str]:
    notes = code_conventions(code, options)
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


def _add_cascades(source: Source, program: Program, options: ExportOptions) -> Array:
    """Returns the sections as written, `(modes, channels + 1, sections, 6)`.

    All modes share one scaling. Its headroom is for full-scale inputs, since music may be that loud.
    """
    exact = program.cascades()
    shape = (*exact.shape[:2], -1)
    sos = compact(exact.reshape(-1, *exact.shape[2:]))
    sizes: tuple[str | int, ...] = (*exact.shape[:2], "SECTIONS")
    source.macros["SECTIONS"] = sos.shape[1]
    if options.bits is None:
        stored, written = delta_form(sos)
    else:
        peak = as_stages(sos).peaks().max()
        scaled = fixed_sections(sos, options.bits, min(options.level, -20 * math.log10(max(peak, 1)) - 0.1))
        sos = written = scaled.sos
        stored = integers(feedback_negated(sos), scaled.shift)
        source.macros |= {"SHIFT": scaled.shift, "HEADROOM": scaled.full_headroom}
        source.tables.append(Table("int32_t", "dead_band", sizes, dead_bands(sos, scaled.shift).reshape(shape)))
    used = np.where(is_audible(sos), sections_used(sos), 0).reshape(exact.shape[:2])
    used[np.all(exact[:, -1] == PASS_THROUGH, axis=(1, 2)), -1] = 0  # such an equaliser changes nothing
    source.tables += [
        Table(c_type(options.bits), "sections", (*sizes, 5), stored.reshape(*shape, 5)),
        Table("uint16_t", "sections_used", sizes[:2], used),
    ]
    return written.reshape(*shape, 6)


def _add_adaptive(
    source: Source, control: AdaptiveFilter, fixed: bool, hardware: DeviceLatency, timing: Timing
) -> Filter:
    """Returns the filter as written."""
    exact = {name: as_array(getattr(control, name), name) for name in ("poles", "offset", "shapes")}
    bounds = single(as_array(control.bounds, "bounds"))
    source.macros |= {"BLOCK": seal.HOP * timing.decimation, "REFERENCE": control.reference}
    source.macros |= {"SHAPES": len(bounds), "BANK": len(exact["poles"])}
    stored = values = {name: single(part) for name, part in exact.items()}
    if fixed:
        largest_weights = np.maximum(np.abs(bounds).max(-1), 1)
        largest_sum = np.abs(exact["offset"]).sum() + largest_weights @ np.abs(exact["shapes"]).sum((1, 2))
        if exact["poles"].max() >= 2 or np.abs(bounds).max() >= 2 ** (30 - _WEIGHT_BITS) or largest_sum >= 2**20:
            raise InputError("the adaptive filter's poles, bounds or shapes are too large for fixed point")
        bank_shift = source.macros["BANK_SHIFT"] = 31 - max(spare_bits(largest_sum), 1)
        shifts = {"poles": _POLE_BITS, "offset": bank_shift, "shapes": bank_shift}
        stored = {name: integers(exact[name], shifts[name]) for name in exact}
        values = {name: rounded(exact[name], shifts[name]) for name in exact}
        dead_band = np.ceil(4 / exact["poles"][:, 0]).astype(np.int64)
        source.tables.append(Table("int32_t", "bank_dead_band", ("BANK",), dead_band))
    written = control.replaced(**values, bounds=bounds)
    update = seal.UpdateTables.of(written, hardware.inner - hardware.outer)
    source.macros |= {"FIRST_BIN": update.first_bin, "BINS": len(update.loudness), "BANDS": len(update.band_starts) - 1}
    kind = c_type(32 if fixed else None)
    regressors = np.stack([update.regressors.T.real, update.regressors.T.imag], -1)
    weights = np.clip(as_array(control.weights, "weights"), *bounds.T)
    source.tables += [
        Table(kind, "poles", ("BANK", 2), stored["poles"]),
        Table(kind, "offset", ("BANK", 2), stored["offset"]),
        Table(kind, "shapes", ("SHAPES", "BANK", 2), stored["shapes"]),
        Table("float", "bounds", ("SHAPES", 2), bounds),
        Table("float", "first_weights", ("SHAPES",), weights),
        Table("float", "regressors", ("BINS", "SHAPES", 2), regressors),
        Table("float", "loudness", ("BINS",), update.loudness),
        Table("float", "voice_band", ("BINS",), update.voice_band),
        Table("uint16_t", "band_starts", (len(update.band_starts),), update.band_starts),
        Table("float", "cosines", (FRAME,), np.cos(2 * np.pi * np.arange(FRAME) / FRAME)),
    ]
    # A half for the Hann window, and a half for parting the two spectra.
    frame_scale = 0.25 / timing.decimation * (2.0 ** (_SUM_SHIFT - 31) if fixed else 1.0)
    source.context |= {"seal": seal, "number": c_float, "clipping": _level(0.99, fixed)}
    source.context |= {"frame": FRAME, "ring": RING, "frame_scale": c_float(frame_scale)}
    source.context |= {"weight_bits": _WEIGHT_BITS, "sum_shift": _SUM_SHIFT}
    return written


def _level(amplitude: float, fixed: bool) -> str:
    """A share of full scale as a C literal."""
    return str(min(round(amplitude * 2**31), 2**31 - 1)) if fixed else c_float(amplitude)
