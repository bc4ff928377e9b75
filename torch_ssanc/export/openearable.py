"""Biquads for the ADAU1860 in OpenEarable 2.

The firmware's parameter banks are `uint32_t [5][12]`: a row for each of an instruction's five parameters, and a column
for each instruction. Columns 0 to 4 are one chain of biquads. Columns 5 to 9 are the expander, volume, mute, mixer and
limiter, and must be left alone. The facts are from `src/drivers/ADAU1860.cpp` and `.h` in OpenEarable/open-earable-2.
"""

import numpy as np

from ..chip import Chip
from ..errors import InputError
from ..filters.biquads import BiquadFilter
from ..numerics.sections import padded
from ..support.inputs import Array
from .c_text import Source, Table, c_file, c_word
from .formats import Export, ExportOptions, section_conventions
from .scaling import compact, fixed_sections
from .words import coarseness_of_sections, feedback_negated, integers

_SAMPLE_RATE = 192_000
_BIQUADS = 5
_BANK_COLUMNS = 12
_FRACTION_BITS = 27
_MICROPHONE_GAIN = 12.0  # dB; the firmware sets DMIC_VOL0 and DMIC_VOL1 to 0x20


def openearable_header(control: BiquadFilter, options: ExportOptions) -> Export:
    if control.sample_rate != _SAMPLE_RATE:
        raise InputError(
            f"OpenEarable 2 runs its biquads at {_SAMPLE_RATE} Hz, not {control.sample_rate} Hz; "
            "design the filter for that rate"
        )
    fixed = fixed_sections(control.stages().sos, 32, options.level, _FRACTION_BITS)
    sos = padded(list(fixed.sos), _BIQUADS)
    written = control.with_sos(sos)
    notes = section_conventions(control, "b0, b1, b2, -a1, -a2 in 5.27 fixed point", options)
    notes.append(
        "parameters[k] is channel k for a FastDSP program of your own, with no gain on the microphones: one row for "
        "each coefficient, one column for each section. It is no bank of the stock firmware; never copy it over one."
    )
    if fixed.is_stable:
        notes.append(f"A sine at {options.level:g} dB of full scale is within full scale after every section.")
    cautions = coarseness_of_sections(control, sos, 'design it for the word "5.27"')
    if control.latency_ff or control.latency_fb:
        cautions.append(
            f"a table adds no delay, so the hardware itself must take the {control.latency_ff} and "
            f"{control.latency_fb} samples of latency that are left"
        )
    macros = {"SECTIONS": sos.shape[1]}
    tables = [Table("uint32_t", "parameters", ("CHANNELS", 5, "SECTIONS"), _words(sos))]
    counts = written.sections()
    if np.count_nonzero(counts) != 1 or max(counts) > _BIQUADS:
        needed = " + ".join(str(count) for count in counts if count) or "none"
        misfit = f"OpenEarable 2's stock program has one chain of {_BIQUADS} biquads; this filter has {needed}"
        notes.append(f"{misfit}, so nothing here is for its banks.")
        content = c_file(control, options.name, Source(notes, macros, tables))
        return Export(content, written, [f"{misfit}, so the file has nothing to paste into its banks", *cautions])

    channel = int(np.argmax(counts))
    gain = _MICROPHONE_GAIN if options.microphone_gain is None else options.microphone_gain
    chain = _stock_chain(control.stages().sos[channel], gain, options.level)
    microphone = "the inner microphone" if channel == control.channels - 1 else f"outer microphone {channel}"
    notes.append(
        f"For the stock firmware, whose chain must be fed by {microphone}: call fill_bank on a bank before setup_FDSP "
        "uploads it, or paste each BANK_ROW over the first five words of that row. Both leave the expander, volume, "
        f"mute, mixer and limiter alone, which were not part of the check. "
        f"They allow for {gain:g} dB of microphone gain."
    )
    if options.microphone_gain is None:
        cautions.append(
            f"OpenEarable 2's stock firmware adds {gain:g} dB to its microphones, so the chain was turned down by as "
            "much; if your paths were measured through that gain, pass microphone_gain 0 (--microphone-gain 0)"
        )
    rows = [", ".join(map(c_word, row)) for row in _words(chain).tolist()]
    source = Source(notes, macros, tables, "openearable.jinja", {"rows": rows, "columns": _BANK_COLUMNS})
    with_gain = sos.copy()
    with_gain[channel, :_BIQUADS] = chain
    with_gain[channel, 0, :3] *= 10 ** (gain / 20)
    return Export(c_file(control, options.name, source), control.with_sos(with_gain), cautions, alternatives=[written])


def _stock_chain(cascade: Array, microphone_gain: float, level: float) -> Array:
    """`(5, 6)` sections that give `cascade` when they follow that gain in dB."""
    softer = compact(cascade[None])
    softer[0, 0, :3] /= 10 ** (microphone_gain / 20)
    stored = Chip(word="5.27").stored(softer) if microphone_gain else softer
    fixed = fixed_sections(stored, 32, level + microphone_gain, _FRACTION_BITS)
    return padded(list(fixed.sos), _BIQUADS)[0]


def _words(sos: Array) -> Array:
    """`(..., 5, sections)` integers."""
    return integers(feedback_negated(sos), _FRACTION_BITS).swapaxes(-1, -2)
