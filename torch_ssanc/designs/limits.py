"""What a design promises, and the exact check of it."""

import hashlib
import math
import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from ..ears import Ears, Paths, as_ears
from ..errors import InputError, LimitError, MarginError
from ..filters import Filter
from ..inputs import Array, finite, positive
from ..loop import Stability, stability
from ..scene import Scene
from ..scoring.from_audio import evaluate
from ..scoring.from_spectra import SpectralScorer
from ..spec import Spec

_DOUBT = 1.5  # dB; an ear that spectra put further inside the overshoot limit needs no audio
_TRUSTED = 0.8  # of the paths' Nyquist frequency; so far a change of rate keeps them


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
        if not self.ears.secondary.any():
            raise InputError("the secondary paths are silent: every tap is zero")
        self._verdicts: dict[bytes, Stability] = {}
        self._converted: dict[int, Ears] = {}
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
        check = self.stability(control)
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
        if (excess := self._treble_excess(control)) > 0:
            return MarginError(f"where no path was measured, the loop has {excess:.2f} dB too much gain for the margin")
        if not (check := self.stability(control)).meets(self.margin):
            found = f"it has {check.margin.min():.3f}" if check.stable.all() else "it howls"
            return MarginError(f"the filter does not meet the margin {self.margin:g}: {found}")
        if limits.overshoot is not None:
            levels = self.scorer(control, metrics=["overshoot"], check=False)["overshoot"]
            if levels.max() <= limits.overshoot + 0.5 and (near := levels > limits.overshoot - _DOUBT).any():
                levels = evaluate(control, self.scene, self.ears[near], metrics=["overshoot"], spec=self.spec)[
                    "overshoot"
                ]
            worst = levels.max()
            if not worst <= limits.overshoot:
                return LimitError(f"limits.overshoot of {limits.overshoot:g} dB is not met: an ear has {worst:.2f} dB")
        return None

    def shortfalls(self, control: Filter) -> dict[str, float]:
        """By how much "margin", and "gain" and "overshoot" in dB, are missed; 0 for those that are kept."""
        room, limits = self.room(control), self.limits
        gain = max(self._treble_excess(control), 0 if limits.gain is None else -room[1 : 1 + control.channels].min())
        overshoot = 0 if limits.overshoot is None else 0.05 - room[-1]  # audio can differ from spectra by that
        return {"margin": max(-room[0] / 10, 0), "gain": max(gain, 0), "overshoot": max(overshoot, 0)}

    def unmeasured_from(self, sample_rate: int) -> float:
        """The frequency in Hz from which the paths say nothing about the loop of a filter at that rate."""
        return _TRUSTED * self.scene.sample_rate / 2 if sample_rate > self.scene.sample_rate else math.inf

    def treble_ceilings(self, sample_rate: int) -> Array:
        """`(K+1,)` magnitudes that keep the margin above `unmeasured_from`, whatever the paths' phase is there.

        It is assumed that no path is louder there than the loudest one is in the top third of the measured band.
        """
        ceilings = np.full(self.scene.channels, np.inf)
        if math.isfinite(self.unmeasured_from(sample_rate)):
            residuals = self.checked.residuals(np.zeros(1), self.scene.channels - 1)
            levels = np.abs(fft.rfft(residuals, 4 * residuals.shape[-1] + 64))
            loudest = levels[..., 2 * levels.shape[-1] // 3 :].max((0, 2))
            ceilings[-len(loudest) :] = max(1 - self.margin, 1e-6) / (len(loudest) * np.maximum(loudest, 1e-12))
        return ceilings

    def stability(self, control: Filter) -> Stability:
        """On the design ears and guard paths. A filter is often asked about again, so verdicts are kept."""
        key = hashlib.sha256(pickle.dumps([*control.stages(), control.model(), control.sample_rate])).digest()
        if key not in self._verdicts:
            if control.sample_rate not in self._converted:
                self._converted[control.sample_rate] = self.checked.at_rate(control.sample_rate)
            self._verdicts[key] = stability(control, self._converted[control.sample_rate])
        return self._verdicts[key]

    def _treble_excess(self, control: Filter) -> float:
        if math.isinf(lowest := self.unmeasured_from(control.sample_rate)):
            return -math.inf
        peaks = control.stages().peaks(2 * np.pi * lowest / control.sample_rate)
        return 20 * math.log10(max((peaks / self.treble_ceilings(control.sample_rate)).max(), 1e-15))

    def record(self, control: Filter, design: str) -> dict[str, Any]:
        """What a filter that keeps these promises says about itself."""
        return {
            "design": design,
            "stability": self.stability(control).summary(),
            "margin": float(self.margin),
            "limits": self.limits.stated(),
            "scene_rate": self.scene.sample_rate,
            "feedback": self.checked.feedback_state,
        }
