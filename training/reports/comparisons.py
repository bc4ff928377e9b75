"""The figures that show what a filter is worth: against the baselines, by frequency and by direction."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .drawing import COLOURS, legend_on_top, panels
from .tables import LABELS, TextTable, title_of
from .verdict import mean_of, shown_group

_MARKERS = {"analytic": "^", "stabilized": "D", "refined": "o", "off": "X", "plain": "s", "reference_only": "v"}


def tradeoff_figure(results: dict[str, Any]) -> Figure | None:
    """NR against SD: a large mark for each filter's mean, and a small one for each ear."""
    group = shown_group(results)
    figure, (panel,) = panels(1, 1, 3.8)
    for index, (name, design) in enumerate((results["designs"] | results["baselines"]).items()):
        sd, nr = (mean_of(design, group, metric) for metric in ("sd", "nr"))
        if sd is not None and nr is not None:
            ears = (design["per_path"][metric][results["ears"][group]] for metric in ("sd", "nr"))
            panel.plot(*ears, ".", color=COLOURS[name], alpha=0.4, markersize=5)
            look: dict[str, Any] = {"color": COLOURS[name], "markeredgecolor": "w", "label": name, "zorder": 3}
            panel.plot(sd, nr, _MARKERS.get(name, "P"), markersize=14 - 2 * min(index, 2), **look)
    if not panel.lines:
        return None
    panel.axhline(0, color="k", linewidth=0.6)
    panel.set(xlabel="Speech distortion (dB); further left keeps the talker better", ylabel="Noise reduction (dB)")
    legend_on_top(figure)
    return figure


def direction_figure(directions: dict[str, Any]) -> Figure:
    figure, axes = panels(1, 1 + (len(directions["offsets"]) > 1), 3.3)
    azimuths = (np.asarray(directions["azimuths"]) + 180) % 360 - 180
    order = np.argsort(azimuths)
    for name, gain in directions["gain"].items():
        axes[0].plot(azimuths[order], gain[order], color=COLOURS[name], label=name)
        if len(axes) > 1:
            axes[1].plot(directions["offsets"], directions["off_axis"][name]["sd"], ".-", color=COLOURS[name])
    axes[0].set(
        xlabel="Azimuth (degrees; positive is to the left)", ylabel="Gain to the ear (dB)", xticks=range(-180, 181, 60)
    )
    if len(axes) > 1:
        axes[0].axvline((directions["talker"] + 180) % 360 - 180, color="k", linestyle=":", linewidth=1)
        axes[1].set(xlabel="Talker off axis (degrees)", ylabel=LABELS["sd"])
    legend_on_top(figure)
    return figure


def sizes_figure(results: dict[str, Any]) -> Figure:
    """NR and SD against the number of biquads, with the refined FIR filter as a line."""
    sizes = results["chip"]["sizes"]
    metrics = [name for name in ("nr", "sd") if any(size[name] for size in sizes)]
    figure, axes = panels(1, max(len(metrics), 1), 2.8)
    for panel, name in zip(axes, metrics, strict=False):
        counts, means = zip(*((sum(size["biquads"]), size[name]["mean"]) for size in sizes if size[name]), strict=True)
        panel.plot(counts, means, "o-", color=COLOURS["biquads"], label="biquads")
        if (long := mean_of(results["designs"]["refined"], shown_group(results), name)) is not None:
            panel.axhline(long, color=COLOURS["refined"], linestyle="--", label="refined")
        panel.set(xlabel="Biquads in all", ylabel=LABELS[name], xticks=counts)
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, (low + high) / 2 - 1), max(high, (low + high) / 2 + 1))
    legend_on_top(figure)
    return figure


def off_axis_table(directions: dict[str, Any]) -> TextTable:
    rows = []
    for metric in ("sd", "snr_gain"):
        rows.append([LABELS[metric]])
        rows += [
            [title_of(name), *(f"{value:.1f}" for value in scores[metric])]
            for name, scores in directions["off_axis"].items()
        ]
    caption = "With the talker off axis, as after a turn of the head. The noise stays put, so NR does not change."
    return TextTable(caption, ["", *(f"{offset}°" for offset in directions["offsets"])], rows)
