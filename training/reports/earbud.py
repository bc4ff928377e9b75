"""The report's sections on adapting to the seal, and on music."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .drawing import COLOURS, figure_bytes, frequency_axis, legend_on_top, panels
from .page import Section


def earbud_sections(results: dict[str, Any], suffix: str = "") -> list[Section]:
    """Those that the results have data for. `suffix` ends each heading."""
    sections = []
    if adaptation := results.get("adaptation"):
        text = (
            "Left: each ear of the verdict with the fixed biquads, and after 2 s of adapting. Right: the earbud works "
            "loose (shaded) and is pushed back, simulated sample by sample as a change to the loosest of those ears."
        )
        sections.append(Section(f"Adapting to the seal{suffix}", [text], png=figure_bytes(_adaptation(adaptation))))
    if music := results.get("music"):
        text = (
            "Left: music at each ear against the control off, without and with the equaliser. Right: how much the ears "
            f"differ from each other. Some bands drive the loudspeaker up to {music['headroom']:.1f} dB harder than "
            "with the control off, so leave that much headroom."
        )
        sections.append(Section(f"Music{suffix}", [text], png=figure_bytes(_music(music))))
    return sections


def _adaptation(adaptation: dict[str, Any]) -> Figure:
    figure, (by_ear, over_time) = panels(1, 2, 3.2, sharey=True)
    order = np.argsort(adaptation["before"])
    before, after, places = adaptation["before"][order], adaptation["after"][order], np.arange(len(order))
    by_ear.vlines(places, before, after, color="#BBBBBB")
    by_ear.plot(places, before, "o", color=COLOURS["biquads"], label="biquads")
    by_ear.plot(places, after, "o", color=COLOURS["adaptive"], label="adaptive")
    by_ear.set(xlabel="Ears, from the worst to the best", xticks=[], ylabel="A-weighted attenuation (dB)")
    course = adaptation.get("course")
    over_time.set(xlabel="Time (s)", visible=course is not None)
    if course is not None:
        over_time.axvspan(*course["loose"], color="#EEEEEE")
        for name, levels in course["levels"].items():
            over_time.plot(course["times"], levels, color=COLOURS[name])
    legend_on_top(figure)
    return figure


def _music(music: dict[str, Any]) -> Figure:
    figure, (level, scatter) = panels(1, 2, 3.0)
    frequencies = music["frequencies"]
    for key, label, colour in (("plain", "without the equaliser", "analytic"), ("equalised", "with it", "refined")):
        level.plot(frequencies, music[key].T, color=COLOURS[colour], alpha=0.25, linewidth=0.6)
        level.plot(frequencies, music[key].mean(0), color=COLOURS[colour], linewidth=2, label=label)
    scatter.plot(frequencies, music["off"].std(0), color=COLOURS["off"], label="off")
    scatter.plot(frequencies, (music["off"] + music["equalised"]).std(0), color=COLOURS["refined"], linewidth=2)
    level.set_ylabel("Level against the control off (dB)")
    scatter.set(ylabel="Standard deviation over ears (dB)", ylim=(0, None))
    for panel in (level, scatter):
        frequency_axis(panel, frequencies)
    legend_on_top(figure)
    return figure
