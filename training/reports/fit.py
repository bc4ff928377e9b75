"""The report of `training.fit`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy import fft

from torch_ssanc import ExpectedCost, Scene, Spec, stability
from torch_ssanc.filters.base import Filter
from torch_ssanc.loop.stability import loop_spectra
from torch_ssanc.support.inputs import Array

from ..data.ears import SplitEars
from .attenuation import attenuation_figure, mean_attenuation_figure
from .comparisons import direction_figure, off_axis_table, sizes_figure, tradeoff_figure
from .drawing import COLOURS, figure_bytes, legend_on_top, panels, plot_level, spectra_figure
from .earbud import earbud_sections
from .listening import audio_clips, sound_at_ear
from .page import Section, render_page
from .tables import comparison_table, missing_reasons, modes_table, sizes_table, units_table
from .verdict import FEEDBACK, evidence, shown_group, simulated_mark

_KEY = (
    "NR is noise reduction, and is negative where the talker's gain lifts the noise too. SD is speech distortion; "
    "lower is better. Loudspeaker is its signal's power relative to the leakage. Worst band is the largest rise of "
    "noise in a one-third-octave band. Overshoot is that rise over the louder of the control off and a perfect "
    "hear-through. Isolation is against the sound outside. Hiss is the microphones' own noise at the ear, over that of "
    "one of them. The margin is the least |C|. A table's costs share one mu and betas."
)
_BASELINES = (
    "The baselines are stabilized closed forms under the same margin and limits. Plain cancels all sound. Ref. only "
    "hears only the reference microphone, and comes as near to the designs' distortion as it can. "
    "Their PESQ and ESTOI are for the ears of the verdict."
)
_ATTENUATION = (
    "The {name} filter on each stable ear of the verdict, and their mean, in one-third octaves. Passive is what the "
    "shell takes away, active what the control adds to that, and total both. Below zero the noise is louder. The inner "
    "microphone stands for the eardrum only up to 2 or 3 kHz. attenuation.csv has the numbers."
)
_UNITS = (
    "Each microphone and the loudspeaker are off by up to {gain:g} dB, and the timing by up to {delay:g} µs. The trim "
    "is one gain on the outer channels, set on a fixture so that their mean gain to the loudspeaker is the design's."
)
_THROUGH = (
    " The earpiece muffles the talker, so restoring speech lets noise in too. The dashed line is a hear-through that "
    "passes everything as loudly as the talker; what lies above it is gained."
)
_LOOP_COLOURS = {"design ear": "#56B4E9", "held-out ear": "#0B4F8A", "guard path": "#999999", "unstable": "#D55E00"}


def fit_report(results: dict[str, Any], details: list[Section], configuration: str) -> str:
    """From the contents of metrics.json, and the sections that are drawn from the filters themselves."""
    group = shown_group(results).replace("_", "-")
    sections = [Section("", results["verdict"][:1], points=results["verdict"][1:], warnings=results["advice"])]
    if results["baselines"] and (figure := tradeoff_figure(results)):
        text = f"Large marks are means, and dots the {group} ears. Up and to the left is better."
        sections.append(Section("Noise removed against the talker kept", [text], png=figure_bytes(figure)))
    sections += [*attenuation_sections(results), *earbud_sections(results)]
    if len(results.get("chip", {}).get("sizes", [])) > 1:
        sections.append(
            Section("What each biquad buys", [], sizes_table(results["chip"]), figure_bytes(sizes_figure(results)))
        )
    if directions := results.get("directions"):
        text = (
            f"The level at the {group} ears over that at the reference microphone, with bands weighted as for speech."
        )
        if "one_direction" in directions["gain"]:
            text += " One direction is the stabilized design without the talker's spread."
        table = off_axis_table(directions) if len(directions["offsets"]) > 1 else None
        sections.append(Section("By direction", [text], table, figure_bytes(direction_figure(directions))))
    notes = [
        " ".join([results["data"], *results["understood"]]),
        *(f"Warning: {text}" for text in results["warnings"] if text not in results["advice"]),
        *missing_reasons(results["missing"]),
    ]
    sections += [
        Section("All scores", notes, comparison_table(results)),
        Section("", [_KEY, _BASELINES] if results["baselines"] else [_KEY]),
    ]
    title = "Control filters compared" + simulated_mark(results)
    return render_page(title, sections + details, configuration)


def modes_report(results: dict[str, Any], configuration: str) -> str:
    """Of a run with `modes`, whose results hold those of each mode."""
    modes = results["modes"]
    sections = [Section("", points=results["verdict"], table=modes_table(modes))]
    curves = {name: own for name, mode in modes.items() if (own := evidence(mode, mode["verdict_on"]).curves)}
    if curves:
        text = "Outside sound at the ear in each mode: 0 dB is as loud as outside, and higher is quieter."
        sections.append(
            Section("The modes by frequency", [text], png=figure_bytes(mean_attenuation_figure(curves, "total")))
        )
    for name, mode in modes.items():
        sections.append(
            Section(f"Mode {name}", mode["verdict"][:1], points=mode["verdict"][1:], warnings=mode["warnings"])
        )
        sections += [*attenuation_sections(mode, f": {name}"), *earbud_sections(mode, f": {name}")]
        sections.append(Section(f"All scores: {name}", [mode["data"]], comparison_table(mode)))
    return render_page("The earbud's modes" + simulated_mark(results), [*sections, Section("", [_KEY])], configuration)


def attenuation_sections(results: dict[str, Any], suffix: str = "") -> list[Section]:
    name, designs = results["verdict_on"], results["designs"]
    curves, sections = evidence(results, name).curves, []
    if curves is not None:
        text = _ATTENUATION.format(name=name) + (
            _THROUGH if results["passed_gain"] and not results["hear_through"] else ""
        )
        png = figure_bytes(attenuation_figure(curves, results["passed_gain"]))
        sections.append(Section(f"Attenuation by frequency{suffix}", [text], png=png))
    if (units := results.get("units")) and units["as_made"]:
        tolerance = results["tolerance"]
        text = _UNITS.format(**tolerance)
        if units["unsafe_ears"]:
            text += (
                f" Ears left out, since a unit with both parts at an extreme could howl there: {units['unsafe_ears']}."
            )
        sections.append(Section(f"Units as they are made{suffix}", [text], units_table(units)))
    means = {key: design["curves"] for key, design in designs.items() if "curves" in design}
    if results["baselines"] and len(means) > 1:
        sections.append(Section("The designs by frequency", png=figure_bytes(mean_attenuation_figure(means, "active"))))
    return sections


def detail_sections(
    scene: Scene, ears: SplitEars, spec: Spec, filters: dict[str, Filter], history: Array, margin: float
) -> list[Section]:
    costs = ExpectedCost(scene, spec, check_stability=False).terms(filters["refined"], ears.at(ears.shown)).costs
    typical = ears.shown[int(costs.argsort()[(len(costs) - 1) // 2])]
    heard = sound_at_ear(scene, spec, filters, ears.at(typical))
    example = f"On path {typical}, the {_group(ears)} ear with the median cost. A filter that howls there is left out."
    loop_note = (
        "C(z) from 0 Hz to Nyquist. A loop howls if its curve goes round the origin; "
        f"the circle marks the margin of {margin:g}. This is with {FEEDBACK[ears.at(0).feedback_state]}."
    )
    return [
        Section("Filter responses", png=figure_bytes(_responses(filters, scene.reference))),
        Section("Spectra at the ear", [example], png=figure_bytes(spectra_figure(heard, scene.sample_rate))),
        Section("Listen", [example], clips=audio_clips(heard, scene.sample_rate)),
        Section("The loop on every ear", [loop_note], png=figure_bytes(_loops(ears, filters, margin))),
        Section("Training curve", png=figure_bytes(_training(history, margin))),
    ]


def _group(ears: SplitEars) -> str:
    return "held-out" if len(ears.held_out) else "design"


def _responses(filters: dict[str, Filter], reference: int) -> Figure:
    channels = filters["analytic"].channels
    columns = min(channels, 3)
    figure, axes = panels(-(-channels // columns), columns, 2.7, sharey=True)
    for name, control in filters.items():
        stages = control.stages()
        size = max(control.sample_rate // 5, 2 * stages.taps.shape[-1])
        for panel, spectrum in zip(axes, stages.on_grid(size), strict=False):
            plot_level(panel, fft.rfftfreq(size, 1 / control.sample_rate), np.abs(spectrum) ** 2, name)
    for channel, panel in enumerate(axes):
        outer = f"Outer microphone {channel}" + (" (reference)" if channel == reference else "")
        panel.set_title(outer if channel < channels - 1 else "Leakage (feedback)", fontsize=10)
        panel.set(visible=channel < channels, ylabel="" if channel % columns else "Gain (dB)")
    top = axes[0].get_ylim()[1]
    axes[0].set_ylim(top - 80, top)
    legend_on_top(figure)
    return figure


def _loops(ears: SplitEars, filters: dict[str, Filter], margin: float) -> Figure:
    count = len(ears.paths)
    paths = ears.checked_ears(np.arange(count))
    kinds = np.array(["design ear"] * count + ["guard path"] * (len(paths) - count), dtype=object)
    kinds[ears.held_out] = "held-out ear"
    figure, axes = panels(1, len(filters), 3.8, sharex=True, sharey=True)
    for panel, (name, control) in zip(axes, filters.items(), strict=True):
        curves = loop_spectra(control, paths)
        labels = np.where(stability(control, paths).stable, kinds, "unstable")
        for label in ("guard path", "design ear", "held-out ear", "unstable"):
            if len(own := curves[labels == label]):
                line = np.pad(own, [(0, 0), (0, 1)], constant_values=np.nan).ravel()  # one artist draws faster
                panel.plot(line.real, line.imag, color=_LOOP_COLOURS[label], linewidth=0.5, label=label)
        panel.add_patch(Circle((0, 0), margin, fill=False, linestyle="--", zorder=3))
        panel.plot(0, 0, "k+")
        panel.set(title=name, xlabel="Re C", aspect="equal", xlim=(-1.2, 2.8), ylim=(-2, 2))
    axes[0].set_ylabel("Im C")
    legend_on_top(figure)
    return figure


def _training(history: Array, margin: float) -> Figure:
    figure, (cost, loop) = panels(1, 2, 2.5)
    for panel, values, label in (
        (cost, history[:, 1], "Objective on the design audio"),
        (loop, history[:, 2], "Least Re C"),
    ):
        panel.plot(history[:, 0], values, ".-", color=COLOURS["refined"])
        panel.set(xlabel="Iteration", ylabel=label)
    loop.axhline(margin, color="k", linestyle="--", linewidth=0.8)
    return figure
