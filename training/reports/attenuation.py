"""Attenuation and the loudspeaker's drive against frequency, as a figure and as CSV."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .drawing import COLOURS, frequency_axis, legend_on_top, panels
from .tables import title_of


def attenuation_figure(curves: dict[str, Any], passed_gain: float) -> Figure:
    """Of one filter, from the fields of its `Curves`: thin lines for the ears, and thick ones for their mean."""
    figure, axes = panels(1, 3, 3.2)
    frequencies, passive, active = curves["frequencies"], curves["passive"], curves["active"]
    lines = [
        (axes[0], "active", active, COLOURS["refined"]),
        (axes[1], "passive", passive, COLOURS["target"]),
        (axes[1], "total", passive + active, COLOURS["plain"]),
        (axes[2], "drive", curves["drive"], COLOURS["analytic"]),
    ]
    for panel, name, levels, colour in lines:
        panel.plot(frequencies, levels.T, color=colour, alpha=0.25, linewidth=0.6)
        panel.plot(frequencies, levels.mean(0), color=colour, linewidth=2, label=name)
    if passed_gain:
        axes[1].axhline(
            -20 * np.log10(passed_gain), color="k", linestyle="--", linewidth=1, label="as loud as the talker"
        )
    titles = ("Against the control off", "Against outside", "Loudspeaker over outer microphone")
    for panel, title in zip(axes, titles, strict=True):
        panel.axhline(0, color="k", linewidth=0.6)
        panel.set_title(title, fontsize=10)
        frequency_axis(panel, frequencies)
    axes[0].set_ylabel("Attenuation (dB)")
    axes[2].set(ylabel="Drive (dB)", ylim=(max(axes[2].get_ylim()[0], -50), None))
    legend_on_top(figure)
    return figure


def mean_attenuation_figure(curves: dict[str, dict[str, Any]], against: str) -> Figure:
    """One line for each filter: its mean "active" attenuation, or its "total" one."""
    figure, (panel,) = panels(1, 1, 3.0)
    for name, own in curves.items():
        levels = own["active"] + own["passive"] if against == "total" else own["active"]
        panel.plot(
            own["frequencies"], levels.mean(0), color=COLOURS.get(name) if against == "active" else None, label=name
        )
        frequency_axis(panel, own["frequencies"])
    panel.axhline(0, color="k", linewidth=0.6)
    panel.set_ylabel(f"{title_of(against).capitalize()} attenuation (dB)")
    legend_on_top(figure)
    return figure


def curves_csv(designs: dict[str, Any]) -> str:
    """Means over the ears in dB, and the least active attenuation of any ear."""
    lines = ["filter,frequency_hz,passive_db,active_db,total_db,drive_db,least_active_db"]
    curves = {name: design.get("curves") for name, design in designs.items()}
    curves |= {
        f"{name}_cross_validated": design.get("cross_validated", {}).get("curves") for name, design in designs.items()
    }
    for name, own in curves.items():
        if own is not None:
            passive, active, drive = (own[key].mean(0) for key in ("passive", "active", "drive"))
            rows = np.column_stack([own["frequencies"], passive, active, passive + active, drive, own["active"].min(0)])
            lines += [",".join([name, *(f"{value:z.2f}" for value in row)]) for row in rows]
    return "\n".join(lines) + "\n"
