"""The filters themselves: their responses, loops, sound and training."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from scipy import fft

from ..errors import InputError
from ..loop.stability import loop_spectra, stability
from ..results.outcome import Outcome, findings_of
from ..support.inputs import one_of
from .drawing import COLOURS, draw_level, draw_spectra, finished, prepared

_LOOP_COLOURS = {"guard path": "#999999", "design ear": "#56B4E9", "held-out ear": "#0B4F8A", "unstable": "#D55E00"}


def response(result: Outcome, ax: Axes | None = None, *, channel: int | None = None) -> Axes:
    """Every filter's gain on one channel; by default on that of the reference microphone."""
    found = findings_of(result)
    channels = found.control.channels
    reference = found.problem.scene.reference
    channel = reference if channel is None else channel
    if channel not in range(channels):
        raise InputError(f"channel must be 0 to {channels - 1}, got {channel}")
    ax = prepared(ax)
    for name, control in found.filters.items():
        stages = control.stages()
        size = max(control.sample_rate // 5, 2 * stages.taps.shape[-1])
        draw_level(ax, fft.rfftfreq(size, 1 / control.sample_rate), np.abs(stages.on_grid(size)[channel]) ** 2, name)
    outer = f"Outer microphone {channel}" + (" (reference)" if channel == reference else "")
    top = 4 + max(control.peak_gains().max() for control in found.filters.values())
    title = outer if channel < channels - 1 else "Leakage (feedback)"
    return finished(ax, title=title, ylabel="Gain (dB)", ylim=(top - 80, top))


def spectrum(result: Outcome, ax: Axes | None = None, *, part: str | None = None) -> Axes:
    """The "speech" or the "noise" at a typical ear, with the control off and with each filter; by default the noise."""
    found = findings_of(result)
    heard = found.example.parts
    part = part or list(heard)[-1]
    one_of(part, "part", heard)
    return draw_spectra(prepared(ax), part, heard[part], found.problem.scene.sample_rate)


def loop(result: Outcome, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """C from 0 Hz to Nyquist on every ear and guard path. It howls if it goes round the origin."""
    found = findings_of(result)
    name = name or found.final
    one_of(name, "name", found.filters)
    ears = found.problem.ears
    paths = ears.checked_ears(np.arange(len(ears)))
    kinds = np.array(["design ear"] * len(ears) + ["guard path"] * (len(paths) - len(ears)), dtype=object)
    kinds[ears.held_out] = "held-out ear"
    kinds[~stability(found.filters[name], paths).stable] = "unstable"
    curves = loop_spectra(found.filters[name], paths)
    ax = prepared(ax)
    for kind, colour in _LOOP_COLOURS.items():
        if len(own := curves[kinds == kind]):
            line = np.pad(own, [(0, 0), (0, 1)], constant_values=np.nan).ravel()  # one artist draws faster
            ax.plot(line.real, line.imag, color=colour, linewidth=0.5, label=kind)
    ax.add_patch(Circle((0, 0), found.basis.margin, fill=False, linestyle="--", zorder=3))
    ax.plot(0, 0, "k+")
    return finished(ax, title=name, xlabel="Re C", ylabel="Im C", aspect="equal", xlim=(-1.2, 2.8), ylim=(-2, 2))


def training(result: Outcome, ax: Axes | None = None, *, value: str = "objective") -> Axes:
    """The "objective" over the iterations of the refinement, or its "margin": the least `Re C`."""
    one_of(value, "value", ("objective", "margin"))
    found = findings_of(result)
    if found.history is None:
        raise InputError("a mode has no refined FIR filter, and so no training curve")
    iterations, objective, margin = found.history.T
    ax = prepared(ax)
    ax.plot(iterations, objective if value == "objective" else margin, ".-", color=COLOURS["refined"])
    if value == "margin":
        ax.axhline(found.basis.margin, color="k", linestyle="--", linewidth=0.8)
    ylabel = "Objective on the design audio" if value == "objective" else "Least Re C"
    return finished(ax, xlabel="Iteration", ylabel=ylabel)
