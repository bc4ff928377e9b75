"""What all figures share: colours, axes and output."""

import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from scipy import signal

from torch_ssanc.support.inputs import Array

from .tables import title_of

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {
    "matched": "#009E73",
    "mismatched": "#E69F00",
    "robust": "#D55E00",
    "analytic": "#D55E00",
    "mean_path": "#CC79A7",
    "stabilized": "#56B4E9",
    "refined": "#0B4F8A",
    "control off": "#000000",
    "target": "#888888",
    "biquads": "#7B3294",
    "biquads_start": "#C2A5CF",
    "adaptive": "#1B7837",
    "adaptive_start": "#A6DBA0",
    "off": "#000000",
    "plain": "#009E73",
    "reference_only": "#E69F00",
    "one_direction": "#CC79A7",
}
_LOWEST_HZ = 50


def panels(rows: int, columns: int, height: float = 3.0, **sharing: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.6, rows * height + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_on_top(figure: Figure) -> None:
    """One legend for all panels, each label once."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= {title_of(label): handle for label, handle in zip(labels, handles, strict=True)}
    if entries:
        columns = len(entries) if len(entries) <= 6 else 4
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns, frameon=False)


def plot_level(panel: Axes, frequencies: Array, power: Array, name: str) -> None:
    """`power` in dB over a logarithmic frequency axis."""
    shown = frequencies >= min(_LOWEST_HZ, frequencies[-1] / 10)
    level = 10 * np.log10(np.where(power > 0, power, np.nan))
    style = "--" if name == "target" else "-"
    panel.plot(frequencies[shown], level[shown], style, color=COLOURS[name], label=name, linewidth=1.1)
    frequency_axis(panel, frequencies[shown])


def frequency_axis(panel: Axes, frequencies: Array) -> None:
    panel.set(
        xscale="log", xlabel="Frequency (Hz)", xlim=(frequencies[0], frequencies[-1]) if len(frequencies) > 1 else None
    )
    panel.minorticks_off()  # they take longer to draw than all the lines
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))


def spectra_figure(parts: dict[str, dict[str, Array]], sample_rate: int) -> Figure:
    """One panel for each part of the sound, with a line for each `(N,)` signal in it."""
    figure, axes = panels(1, len(parts), 3.4, sharey=True)
    for panel, (part, signals) in zip(axes, parts.items(), strict=True):
        for name, audio in signals.items():
            frequencies, density = signal.welch(audio, sample_rate, nperseg=min(len(audio), max(sample_rate // 25, 8)))
            plot_level(panel, frequencies, density, name)
        panel.set_title(f"{part.capitalize()} at the ear")
    bottom, top = axes[0].get_ylim()
    axes[0].set(ylabel="Power density (dB/Hz)", ylim=(max(bottom, top - 90), top))
    legend_on_top(figure)
    return figure


def figure_bytes(figure: Figure, kind: str = "png", dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    options: dict[str, Any] = (
        {"metadata": {"CreationDate": None}} if kind == "pdf" else {"pil_kwargs": {"compress_level": 3}}
    )
    if (layout := figure.get_layout_engine()) is not None:
        # With an engine, savefig would draw everything once more only to lay it out.
        FigureCanvasAgg(figure)
        figure.set_dpi(dpi)
        layout.execute(figure)
        figure.set_layout_engine(None)
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(buffer, format=kind, dpi=dpi, **options)
    return buffer.getvalue()
