"""Biquads for the ADAU1860 in OpenEarable 2.

The firmware's parameter banks are `uint32_t [5][12]`: a row for each of an instruction's five parameters, and a column
for each instruction. Columns 0 to 4 are one chain of biquads. Columns 5 to 9 are the expander, volume, mute, mixer and
limiter, and must be left alone. The facts are from `src/drivers/ADAU1860.cpp` and `.h` in OpenEarable/open-earable-2.

In `src/drivers/Lark-fdsp.c` at 5c4fd88, row 1 of column 8 is 0, -0.375 and 0.125 in the banks A, B and C. That this is
the mixer's gain on the chain is inferred from the file's history; no data sheet confirms it.
"""

import math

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
_MIXER_GAINS = {"B": -0.375, "C": 0.125}  # the banks for transparency and for ANC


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
    mixers = _MIXER_GAINS | {"UNITY": 1.0}
    cascade = control.stages().sos[channel]
    chains = {bank: _stock_chain(cascade, gain, mixer, options.level) for bank, mixer in mixers.items()}
    usual_bank = "B" if control.spec is not None and control.spec.hear_through else "C"
    microphone = "the inner microphone" if channel == control.channels - 1 else f"outer microphone {channel}"
    inference = (
        f"mixer seems to multiply the chain by {mixers['B']:g} in bank B (transparency) and by {mixers['C']:g} in "
        "bank C (ANC), so each bank's chain makes up for that; this is inferred from the firmware's source, not from "
        "a data sheet, so measure the gain and the sign off the ear first"
    )
    notes.append(
        f"For the stock firmware, whose chain must be fed by {microphone}: call fill_bank on a bank before setup_FDSP "
        "uploads it, or paste each BANK_B_ROW or BANK_C_ROW over the first five words of that row of that bank. "
        f"BANK_ROW is for bank {usual_bank}. Both ways leave the expander, volume, mute, mixer and limiter alone. "
        f"They allow for {gain:g} dB of microphone gain. The {inference}. The other stages were not part of the check."
    )
    cautions.append(f"OpenEarable 2's stock {inference}")
    if options.microphone_gain is None:
        cautions.append(
            f"OpenEarable 2's stock firmware adds {gain:g} dB to its microphones, so the chain was turned down by as "
            "much; if your paths were measured through that gain, pass microphone_gain 0 (--microphone-gain 0)"
        )
    context = {
        "chains": {bank: [", ".join(map(c_word, row)) for row in _words(own).tolist()] for bank, own in chains.items()},
        "mixer_words": [c_word(round(mixer * 2**_FRACTION_BITS)) for mixer in _MIXER_GAINS.values()],
        "usual_bank": usual_bank,
        "columns": _BANK_COLUMNS,
    }
    as_heard = {}
    for bank, chain in chains.items():
        with_gains = sos.copy()
        with_gains[channel, :_BIQUADS] = chain
        with_gains[channel, 0, :3] *= 10 ** (gain / 20) * mixers[bank]
        as_heard[bank] = control.with_sos(with_gains)
    content = c_file(control, options.name, Source(notes, macros, tables, "openearable.jinja", context))
    return Export(content, as_heard.pop(usual_bank), cautions, alternatives=[written, *as_heard.values()])


def _stock_chain(cascade: Array, microphone_gain: float, mixer: float, level: float) -> Array:
    """`(5, 6)` sections that give `cascade` between that gain in dB and the mixer's factor.

    Before the mixer, a signal may pass full scale by as much as the mixer takes off; the chip's words reach to 16.
    """
    factor = 10 ** (microphone_gain / 20) * mixer
    scaled = compact(cascade[None])
    scaled[0, 0, :3] /= factor
    stored = scaled if factor == 1 else Chip(word="5.27").stored(scaled)
    fixed = fixed_sections(stored, 32, level + 20 * math.log10(abs(factor)), _FRACTION_BITS)
    return padded(list(fixed.sos), _BIQUADS)[0]


def _words(sos: Array) -> Array:
    """`(..., 5, sections)` integers."""
    return integers(feedback_negated(sos), _FRACTION_BITS).swapaxes(-1, -2)
