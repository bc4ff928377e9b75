"""The protection's share of a program's C code."""

from typing import NamedTuple

import numpy as np

from ..streaming import protection
from ..streaming.program import Layout, Program
from ..streaming.protection import Bands, Stage, Status, Times
from ..support.inputs import Array
from .c_text import Source, Table, c_float, c_type
from .scaling import SIGNAL_BITS
from .words import delta_form, feedback_negated, fixed_point, integers

_MOST_FRACTION_BITS = 30
_HOWL_BANDS = ("treble", "middle", "low")
_SECTION = 28  # instructions, roughly


class Cascade(NamedTuple):
    """Where a cascade's sections lie: from this `row` of a table on, and from this `node` of the memory on."""

    row: int
    node: int
    sections: int

    def end(self, fixed: bool) -> int:
        """The next free node. In fixed point, the last section's outputs take one of their own."""
        return self.node + self.sections + fixed


def c_level(amplitude: float, fixed: bool, bits: int = 31) -> str:
    """A share of full scale as a C literal; in fixed point, full scale is `2^bits`."""
    return str(min(round(amplitude * 2**bits), 2**31 - 1)) if fixed else c_float(amplitude)


def add_protection(
    source: Source, program: Program, layout: Layout, fixed: bool
) -> tuple[dict[str, int], dict[str, int]]:
    """Returns the chores of each stride and those of each tick, with their costs."""
    assert program.ceiling is not None
    rate = program.first.sample_rate
    outer = range(program.first.channels - 1)
    signals = ["ear", "loop", "music"] if program.has_music else ["ear", "loop"]
    bands = Bands.at(rate)
    filters = {f"{band}_{name}": getattr(bands, band) for band in _HOWL_BANDS for name in signals}
    filters["voice"] = bands.voice
    knows_wind = bool(layout.wind_ratios.any())
    if knows_wind:
        filters |= {f"rumble_{k}": bands.rumble for k in outer} | {"leaked_rumble": bands.rumble}
    chores = {
        f"hear_{name}(state)": 10 + _SECTION * len(sos) + 12 * name.endswith("loop") for name, sos in filters.items()
    }
    each_stride = {name: cost for name, cost in chores.items() if "treble" in name}
    each_stride |= {f"hear_outside(state, {k})": 15 for k in outer} | {"hear_peaks(state)": 30}
    each_tick = {name: cost for name, cost in chores.items() if name not in each_stride}
    each_tick |= {"release_peaks(state)": 30} | {f"seek_howl_in_{band}(state)": 55 for band in _HOWL_BANDS}
    if knows_wind:
        filters["path"] = layout.bass_path
        each_tick |= {"find_leakage(state)": 40, "seek_wind(state)": 60, "step_wind_gain(state)": 30}
        source.tables.append(Table("int32_t", "wind_ratios", (len(program.names),), layout.wind_ratios))
    _add_filters(source, filters, fixed)
    source.tables += [
        Table("int32_t", "howl_ratios", (len(program.names), 3), program.howl_ratios()),
        Table("int32_t", "gain_steps", (len(Stage),), protection.gain_steps(rate)),
    ]
    source.context |= {
        "rules": protection,
        "times": Times.at(rate),
        "stages": {stage.name: reason for stage, reason in protection.REASONS.items()},
        "status_bits": {name: int(bit) for name, bit in Status.__members__.items()},
        "knows_wind": knows_wind,
        "ceiling": c_level(10 ** (program.ceiling / 20), fixed),
        "howl_floor": c_level(protection.HOWL_FLOOR, fixed, SIGNAL_BITS),
        "low_floor": c_level(protection.LOW_FLOOR, fixed, SIGNAL_BITS),
        "loop_floor": c_level(protection.LOOP_FLOOR, fixed, SIGNAL_BITS),
        "wind_floor": c_level(protection.WIND_FLOOR, fixed, SIGNAL_BITS),
        "probe_floor": c_level(protection.PROBE_FLOOR, fixed, SIGNAL_BITS),
    }
    return each_stride, each_tick


def _add_filters(source: Source, filters: dict[str, Array], fixed: bool) -> None:
    """They have 32 bits in fixed point, whatever the modes have."""
    cascades = {}
    row = node = 0
    for name, sos in filters.items():
        cascades[name] = Cascade(row, node, len(sos))
        row += len(sos)
        node = cascades[name].end(fixed)
    sos = np.vstack(list(filters.values()))
    shift = min(fixed_point(sos, 32)[1], _MOST_FRACTION_BITS)
    stored = integers(feedback_negated(sos), shift) if fixed else delta_form(sos)[0]
    source.tables.append(Table(c_type(32 if fixed else None), "detector_sections", (len(sos), 5), stored))
    source.context |= {"detector_cascades": cascades, "detector_rows": node, "detector_shift": shift}
