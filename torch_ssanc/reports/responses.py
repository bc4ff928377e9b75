"""Impulse responses as a table and a figure."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from ..measuring.path_checks import onsets, peak_gains
from ..measuring.takes import OCTAVES, Take
from ..plot.drawing import figure_of, frequency_axis
from ..results.tables import TextTable
from ..support.inputs import Array
from ..support.text import short_names

_MOST_ROWS = 200
_MOST_LINES = 100
_MOST_POINTS = 4000
_LOOK: dict[str, Any] = {"linewidth": 0.7, "alpha": 0.8}
_COLOURS = ("#56B4E9", "#0B4F8A", "#999999", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#000000")


def responses_table(responses: Array, rate: int, columns: dict[str, list[str]]) -> TextTable:
    """`(rows, taps)` with their delay and level, after the given columns."""
    shown = responses[:_MOST_ROWS]
    rows = []
    for row, (onset, gain) in enumerate(zip(onsets(shown), peak_gains(shown), strict=True)):
        measured = [str(onset), f"{1000 * onset / rate:.3f}", str(np.abs(shown[row]).argmax()), f"{gain:.1f}"]
        rows.append([*(cells[row] for cells in columns.values()), *measured])
    caption = "The delay is to a quarter of the largest tap, and the level is the largest gain at any frequency."
    if len(shown) < len(responses):
        caption += f" These are the first {len(shown)} of {len(responses)}."
    return TextTable(caption, [*columns, "delay (samples)", "delay (ms)", "peak at", "level (dB)"], rows)


def takes_table(key: str, takes: list[tuple[Path, Take]]) -> TextTable:
    names = short_names([file for file, _ in takes])
    shown = np.isfinite([take.snr for _, take in takes]).any(0)
    rows = [
        [name, f"{100 * take.explained:.1f}", *(f"{snr:.0f}".replace("nan", "-") for snr in take.snr[shown])]
        for name, (_, take) in zip(names[:_MOST_ROWS], takes, strict=False)
    ]
    bands = [f"{hertz / 1000:g}k" if hertz >= 1000 else f"{hertz:.0f}" for hertz in OCTAVES[shown]]
    caption = f"{key}: the share of each take that its path explains, and the signal-to-noise ratio in dB by octave."
    return TextTable(caption, ["take", "explained (%)", *bands], rows)


def responses_figure(groups: dict[str, Array], rate: int) -> Figure:
    """In time, up to where most have died away, and in frequency. Each group `(rows, taps)` has one colour."""
    colours = dict(zip(groups, itertools.cycle(_COLOURS)))
    shown = {name: responses[:: -(-len(responses) // _MOST_LINES)] for name, responses in groups.items()}

    def in_time(ax: Axes) -> None:
        ends = []
        for name, rows in shown.items():
            energy = np.cumsum(rows**2, axis=-1)
            ends.append(2 * np.median(np.argmax(energy >= 0.9 * energy[:, -1:], axis=-1)) + np.max(onsets(rows)) + 16)
            samples = np.arange(0, rows.shape[-1], -(-int(ends[-1]) // _MOST_POINTS))
            ax.plot(1000 * samples / rate, rows[:, samples].T, color=colours[name], label=name, **_LOOK)
        longest = max(rows.shape[-1] for rows in shown.values())
        ax.set(xlabel="Time (ms)", xlim=(0, 1000 * min(max(ends), longest) / rate))

    def in_frequency(ax: Axes) -> None:
        for name, rows in shown.items():
            size = max(rows.shape[-1], rate // 10, 64)
            bins = np.unique(np.geomspace(max(1, min(20 * size // rate, size // 8)), size // 2, 1000).astype(int))
            level = 20 * np.log10(np.abs(fft.rfft(rows, size)[:, bins]) + 1e-15)
            ax.plot(bins * rate / size, level.T, color=colours[name], **_LOOK)
        frequency_axis(ax, bins * rate / size)
        bottom, top = ax.get_ylim()
        ax.set(ylabel="Gain (dB)", ylim=(max(bottom, top - 80), top))

    return figure_of([in_time, in_frequency], 3.4)
