"""Impulse responses as a table and a figure."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from torch_ssanc.measuring.path_checks import onsets, peak_gains
from torch_ssanc.measuring.takes import OCTAVES, Take
from torch_ssanc.support.inputs import Array
from torch_ssanc.support.text import short_names

from .drawing import frequency_axis, legend_on_top, panels
from .tables import TextTable

_MOST_ROWS, _MOST_LINES, _MOST_POINTS = 200, 100, 4000
_COLOURS = ("#56B4E9", "#0B4F8A", "#999999", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#000000")


def responses_table(responses: Array, rate: int, columns: dict[str, list[str]]) -> TextTable:
    """`(rows, taps)` with their delay and level, after the given columns."""
    shown = responses[:_MOST_ROWS]
    measured = zip(onsets(shown), np.abs(shown).argmax(-1), peak_gains(shown), strict=True)
    rows = [
        [
            *(cells[row] for cells in columns.values()),
            str(onset),
            f"{1000 * onset / rate:.3f}",
            str(peak),
            f"{gain:.1f}",
        ]
        for row, (onset, peak, gain) in enumerate(measured)
    ]
    caption = "The delay is to a quarter of the largest tap, and the level is the largest gain at any frequency."
    if len(shown) < len(responses):
        caption += f" These are the first {len(shown)} of {len(responses)}."
    return TextTable(caption, [*columns, "delay (samples)", "delay (ms)", "peak at", "level (dB)"], rows)


def takes_table(key: str, takes: list[tuple[Path, Take]]) -> TextTable:
    names, shown = short_names([file for file, _ in takes]), np.isfinite([take.snr for _, take in takes]).any(0)
    rows = [
        [name, f"{100 * take.explained:.1f}", *(f"{snr:.0f}".replace("nan", "-") for snr in take.snr[shown])]
        for name, (_, take) in zip(names[:_MOST_ROWS], takes, strict=False)
    ]
    bands = [f"{hertz / 1000:g}k" if hertz >= 1000 else f"{hertz:.0f}" for hertz in OCTAVES[shown]]
    caption = f"{key}: the share of each take that its path explains, and the signal-to-noise ratio in dB by octave."
    return TextTable(caption, ["take", "explained (%)", *bands], rows)


def responses_figure(groups: dict[str, Array], rate: int) -> Figure:
    """In time, up to where most have died away, and in frequency. Each group `(rows, taps)` has one colour."""
    figure, (in_time, in_frequency) = panels(1, 2, 3.4)
    ends = []
    for index, (name, responses) in enumerate(groups.items()):
        rows = responses[:: -(-len(responses) // _MOST_LINES)]
        look: dict[str, Any] = {"color": _COLOURS[index % len(_COLOURS)], "linewidth": 0.7, "alpha": 0.8, "label": name}
        energy = np.cumsum(rows**2, axis=-1)
        ends.append(2 * np.median(np.argmax(energy >= 0.9 * energy[:, -1:], axis=-1)) + np.max(onsets(rows)) + 16)
        step = -(-int(ends[-1]) // _MOST_POINTS)
        in_time.plot(1000 * np.arange(rows.shape[-1])[::step] / rate, rows[:, ::step].T, **look)
        size = max(rows.shape[-1], rate // 10, 64)
        bins = np.unique(np.geomspace(max(1, min(20 * size // rate, size // 8)), size // 2, 1000).astype(int))
        level = 20 * np.log10(np.abs(fft.rfft(rows, size)[:, bins]) + 1e-15)
        in_frequency.plot(bins * rate / size, level.T, **look)
    longest = max(responses.shape[-1] for responses in groups.values())
    in_time.set(xlabel="Time (ms)", xlim=(0, 1000 * min(max(ends), longest) / rate))
    frequency_axis(in_frequency, bins * rate / size)
    bottom, top = in_frequency.get_ylim()
    in_frequency.set(ylabel="Gain (dB)", ylim=(max(bottom, top - 80), top))
    legend_on_top(figure)
    return figure
