"""Checking a filter as it is written, with the same constraints that its design kept."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..designs.constraints.base import Conditions, UncheckableError
from ..designs.constraints.promises import Promises
from ..ears import Ears, Paths, as_ears
from ..errors import InputError, LimitError
from ..filters.base import Filter, require_match
from ..limits import Limits, Tolerance
from ..loop.margins import timing_caution
from ..loop.response import ClosedLoop
from ..loop.stability import Stability, stability
from ..loop.switching import LEAST_MARGIN, fade_margins
from ..scene import Scene
from ..streaming.program import Layout, Program
from ..streaming.protection import LOWEST_HOWL
from ..support.inputs import Array, positive
from .latency import DeviceLatency

OVERRIDE = "to export it anyway, pass allow_unstable (--allow-unstable)"
_HARMLESS_AT_DC = 0.1
_BASS_GAIN_MARGIN = 12  # dB
_EQUALLY_SENSITIVE = 3  # dB
_REMEDY = "use a form with more bits, design it for that word (chip.word), or accept the level with the limit's flag"


@dataclass(frozen=True)
class ExportCheck(Stability):
    """`Stability` of a filter as written, with the `gain` (dB) and `delay` (s) of its `LoopMargins`."""

    gain: Array
    delay: Array


@dataclass
class Verification:
    """The arguments of `export_filter` that say what must hold, and where.

    A stated margin or limit holds everywhere. One from the filter's record was promised only for the paths of its
    design, so it need hold only where the unrounded filter keeps it.

    Attributes:
        cautions: Filled with what could not be checked, or was let pass.
    """

    paths: Paths | None = None
    guard: Paths | None = None
    scene: Scene | None = None
    margin: float | None = None
    limits: Limits | None = None
    allow_unstable: bool = False
    cautions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.margin is not None:
            positive(self.margin, "margin")
        if not isinstance(self.limits, Limits | None):
            raise InputError(f"limits must be a Limits, got {type(self.limits).__name__}")

    def conditions(self, control: Filter) -> Conditions:
        """Its `checked` ears are at the filter's rate. Without paths, they are the filter's own internal model."""
        rate = control.sample_rate
        scene = self.scene
        if scene is not None:
            require_match(control, scene.channels, scene.sample_rate)
        default_rate = rate if scene is None else scene.sample_rate
        ears = Ears(control.model(), sample_rate=rate) if self.paths is None else as_ears(self.paths)
        ears = ears.at_rate(ears.sample_rate or default_rate)
        guard = self.guard
        if self.paths is None and guard is not None:
            guard = as_ears(guard)
            guard = guard.at_rate(guard.sample_rate or default_rate)
        checked = ears.with_guard(guard).at_rate(rate)
        checked.residuals(control.model(), control.channels - 1)  # refuses feedback of the wrong shape
        # A stated margin is for the paths as they are; the record's came with its tolerance.
        tolerance = Tolerance(**control.record.get("tolerance", {})) if self.margin is None else Tolerance()
        return Conditions(scene, None if self.paths is None else ears, checked, control.spec, tolerance)

    def require_clean_record(self, control: Filter) -> None:
        unstable = sum(control.record.get(key, {}).get("unstable", 0) for key in ("stability", "held_out_stability"))
        if unstable and not self.allow_unstable:
            raise InputError(f"the filter's record shows it unstable on {unstable} of its paths; {OVERRIDE}")

    def verify(self, control: Filter, written: Filter, conditions: Conditions) -> Stability:
        """Refuse `written`, the rounded `control`, if it howls or breaks a promise."""
        loop = stability(written, conditions.checked)
        if not loop.stable.all() and not self.allow_unstable:
            count = f"{np.sum(~loop.stable)} of {len(loop.stable)}"
            raise InputError(f"as it would be written, the filter is unstable on {count} paths; {OVERRIDE}")
        if loop.stable.all() and (error := self._broken_promise(control, written, conditions)):
            self.refuse(error)
        return loop

    def refuse(self, error: InputError) -> None:
        if self.allow_unstable:
            self.cautions.append(f"as written, {error}")
            return
        remedy = f"{_REMEDY}, such as --limits.gain; " if isinstance(error, LimitError) else ""
        raise type(error)(f"as it would be written, {error}; {remedy}{OVERRIDE}")

    def _broken_promise(self, control: Filter, written: Filter, conditions: Conditions) -> InputError | None:
        stated: dict[str, Any] = {} if self.limits is None else self.limits.stated()
        recorded = dict(control.record.get("limits") or {}) if self.limits is None else {}
        if self.margin is not None:
            stated["margin"] = self.margin
        elif control.record.get("margin") is not None:
            recorded["margin"] = positive(control.record["margin"], "margin")
        for values, unrounded in ((stated, None), (recorded, control)):
            for key, value in values.items():
                try:
                    if error := Promises({key: value}, conditions).broken(written, unrounded):
                        return error
                except UncheckableError as reason:
                    self.cautions.append(str(reason))
        return None


def with_feedback_model(conditions: Conditions, model: Array | None) -> Conditions:
    """With the model as the file holds it, at the rate of the checked ears."""
    if model is None:
        return conditions
    checked = conditions.checked.replace(feedback_model=model)
    if (ears := conditions.ears) is not None and ears.sample_rate == checked.sample_rate:
        ears = ears.replace(feedback_model=model)
    return replace(conditions, ears=ears, checked=checked)


def latency_cautions(
    written: Sequence[Filter], conditions: Conditions, check: ExportCheck, hardware: DeviceLatency | None
) -> list[str]:
    """Warn if hardware of unstated latency could add the design's latency again, and if the timing is critical."""
    ears = conditions.ears
    latency = DeviceLatency(written[0].latency_ff, written[0].latency_fb)
    cautions = []
    if hardware is None and any(latency):
        outcome = "the loop may howl"
        if ears is not None:
            late = latency.as_part_of(conditions.checked)
            stable = np.all([stability(control, late).stable for control in written], axis=0)
            howling = f"{np.sum(~stable)} of {len(stable)} paths would howl"
            outcome = "the filter cancels less" if stable.all() else howling
        cautions.append(
            f"the file leaves all of the latency, {latency.outer} and {latency.inner} samples, to the code; if the "
            f"converters take that too, it counts twice and {outcome}; state what they take with device_latency "
            "(--device-latency all, or 0 if the paths hold their delay)"
        )
    if ears is not None and check.stable.all() and (caution := timing_caution(check.delay.min(), ears.sample_rate)):
        cautions.append(caution)
    return cautions


def offset_cautions(filters: Sequence[Filter]) -> list[str]:
    """Warn of biquads that pass a microphone's offset on to the loudspeaker."""
    gain = max(np.abs(control.stages().at(np.zeros(1))).max() for control in filters)
    if not gain > _HARMLESS_AT_DC:
        return []
    return [
        f"there is no DC blocker, and the gain at 0 Hz is {20 * np.log10(gain):z.0f} dB, so a microphone's offset of "
        f"3% puts {min(0.03 * gain, 1):.1%} of full scale on the loudspeaker; design one in with chip.high_pass: 1"
    ]


def bass_howl_cautions(program: Program, checked: Ears) -> list[str]:
    """Warn of a loop that a little more gain would make howl below the protection's lowest band."""
    cautions = []
    for name, control in program.modes.items():
        size = 2 * max(control.sample_rate // 2, checked.reach)
        loop = ClosedLoop(control, size, control.sample_rate)
        open_loop = 1 - loop.on(checked).difference[:, 1 : np.searchsorted(loop.frequencies, LOWEST_HOWL)]
        in_phase = open_loop.real[:, 1:][np.diff(open_loop.imag > 0)]
        if (largest := in_phase.max(initial=0)) > 10 ** (-_BASS_GAIN_MARGIN / 20):
            cautions.append(
                f"with {-20 * np.log10(largest):.0f} dB more gain the mode {name} would howl under {LOWEST_HOWL} Hz, "
                "where the protection knows a howl only by its clipping; make the curve of limits.gain less steep, or "
                "raise refine.margin"
            )
    return cautions


def wind_cautions(program: Program, checked: Ears) -> list[str]:
    """Warn where the protection cannot know wind, or where the loop could howl as the outer microphones fade."""
    layout = Layout.of(program)
    cautions = []
    for number, (name, control) in enumerate(program.modes.items()):
        if not layout.wind_ratios[number] and layout.uses[number, :-1].any():
            why = "too little bass leaks into its ears" if "wind" in control.record else "a new fit must work that out"
            cautions.append(f"the mode {name} cannot tell wind from sound: {why}")
        elif checked.has_feedback:
            in_wind = control.scaled([layout.kept_in_wind[number]] * (control.channels - 1) + [1])
            if fade_margins([control, in_wind], checked)[0] < LEAST_MARGIN:
                cautions.append(f"the mode {name} may howl in wind, where its outer microphones are turned down")
    return cautions


def sensitivity_cautions(program: Program) -> list[str]:
    """The protection compares the inner microphone's level with the outer ones', as they come from the converters."""
    stated = [control.spec.inner_sensitivity for control in program.modes.values() if control.spec is not None]
    if (difference := max(map(abs, stated), default=0.0)) > _EQUALLY_SENSITIVE:
        return [
            f"the protection takes the microphones as equally sensitive, and they are {difference:g} dB apart, so "
            "it may trip falsely or late; level them with the converters' gains, and measure again"
        ]
    return []
