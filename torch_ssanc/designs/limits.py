"""What a design promises, and the exact check of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..control import Filter
from ..ears import Paths, as_ears
from ..errors import InputError, LimitError, MarginError
from ..inputs import Array, finite, positive
from ..loop import stability
from ..scene import Scene
from ..scoring.from_audio import evaluate
from ..scoring.from_spectra import SpectralScorer
from ..spec import Spec


@dataclass(frozen=True)
class Limits:
    """Physical limits in dB; `None` is no limit.

    Attributes:
        gain: On every channel's magnitude response, at every frequency.
        overshoot: On the noise at each design ear, in each one-third octave from 50 Hz to 10 kHz, over the louder of
            the control off and a perfect hear-through; without a talker, over the control off.
    """

    gain: float | None = None
    overshoot: float | None = None

    def __post_init__(self) -> None:
        if self.gain is not None and abs(finite(self.gain, "gain")) > 200:
            raise InputError(f"gain is in dB, and must be -200 to 200; got {self.gain:g}")
        if self.overshoot is not None and positive(self.overshoot, "overshoot") > 200:
            raise InputError(f"overshoot is in dB, and must be at most 200; got {self.overshoot:g}")

    def __bool__(self) -> bool:
        return self.gain is not None or self.overshoot is not None

    def stated(self) -> dict[str, float]:
        return {name: float(value) for name, value in vars(self).items() if value is not None}


def require_reachable(margin: float) -> None:
    if positive(margin, "margin") > 1:
        raise MarginError(
            f"no filter meets the margin {margin:g}: min |C| of a stable loop is at most 1, its value without feedback"
        )


class Promises:
    """The margin on design and guard paths, and the limits.

    Attributes:
        ears: The design ears.
        checked: Those, then the guard paths.
    """

    def __init__(
        self, scene: Scene, paths: Paths, spec: Spec, margin: float, guard: Paths | None, limits: Limits | None
    ) -> None:
        require_reachable(margin)
        self.scene, self.spec, self.margin, self.limits = scene, spec, margin, limits or Limits()
        self.ears = scene.ears(paths)
        self.checked = self.ears.with_guard(None if guard is None else as_ears(guard))
        if self.limits.overshoot is not None and scene.noise is None:
            raise InputError("the overshoot limit needs the noise apart, and the scene has only a mixture")

    @cached_property
    def scorer(self) -> SpectralScorer:
        scorer = SpectralScorer(self.scene, self.ears, self.spec)
        if reason := scorer.why_no_overshoot():
            raise InputError(f"the overshoot limit cannot be checked: {reason}")
        return scorer

    def room(self, control: Filter) -> Array:
        """How far each promise is from failing, roughly in dB: the margin, each channel's gain, the overshoot.

        It is continuous in the filter, for searches. The overshoot is from spectra; `broken` has the last word.
        """
        check = stability(control, self.checked)
        room = [10 * (np.where(check.stable, check.margin, -check.margin).min() - self.margin)]
        if self.limits.gain is not None:
            room += list(np.minimum(self.limits.gain - control.peak_gains(), 100))
        if self.limits.overshoot is not None:
            room.append(
                self.limits.overshoot - self.scorer(control, metrics=["overshoot"], check=False)["overshoot"].max()
            )
        return np.array(room)

    def broken(self, control: Filter) -> InputError | None:
        """The first promise that the filter breaks, as an error to raise. The overshoot is from filtered audio."""
        limits = self.limits
        if limits.gain is not None and (gain := control.peak_gains().max()) > limits.gain:
            return LimitError(f"limits.gain of {limits.gain:g} dB is not met: the filter has {gain:.2f} dB")
        if not (check := stability(control, self.checked)).meets(self.margin):
            found = f"it has {check.margin.min():.3f}" if check.stable.all() else "it howls"
            return MarginError(f"the filter does not meet the margin {self.margin:g}: {found}")
        if limits.overshoot is not None:
            worst = self.scorer(control, metrics=["overshoot"], check=False)["overshoot"].max()
            if worst <= limits.overshoot + 0.5:
                worst = evaluate(control, self.scene, self.ears, metrics=["overshoot"], spec=self.spec)[
                    "overshoot"
                ].max()
            if not worst <= limits.overshoot:
                return LimitError(f"limits.overshoot of {limits.overshoot:g} dB is not met: an ear has {worst:.2f} dB")
        return None

    def record(self, control: Filter, design: str) -> dict[str, Any]:
        """What a filter that keeps these promises says about itself."""
        return {
            "design": design,
            "stability": stability(control, self.checked).summary(),
            "margin": float(self.margin),
            "limits": self.limits.stated(),
            "feedback": self.checked.feedback_state,
        }
