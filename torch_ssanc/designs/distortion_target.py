"""Finding the mu that gives a stated speech distortion."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..ears import Ears
from ..errors import InputError, TargetError
from ..filters.base import Filter
from ..scene import Scene
from ..scoring.from_spectra import SpectralScorer
from ..spec import Spec
from ..support.inputs import finite

TOLERANCE = 0.15  # dB; with the error of scoring from spectra, that keeps the promise of 0.2
_AIM = 0.04  # dB; the search stops once the SD is this close to the target
_DECADES = 4.0  # mu is sought this far to either side of its natural scale
_USUAL_SLOPE = -4.0  # dB a decade
_MAX_DESIGNS = 14
Kind = TypeVar("Kind", bound=Filter)


class DistortionTarget:
    """A mean closed-loop SD, in dB, on the design ears and the design audio.

    A scene that is only a mixture has no speech to score, so there a white talker at its ReIRs stands in.
    """

    def __init__(self, sd: float, scene: Scene, ears: Ears, spec: Spec) -> None:
        self.sd = finite(sd, "sd_target")
        if self.sd >= 0:
            raise InputError(f"sd_target must be below 0 dB, which is the SD of silence; got {sd:g}")
        if not scene.has_talker:
            raise InputError("sd_target needs a talker, and this scene is noise alone")
        self._scorer = SpectralScorer(scene if scene.speech is not None else scene.with_white_talker(), ears, spec)
        if reason := self._scorer.missing.get("sd"):
            raise InputError(f"sd_target cannot be measured: {reason}")
        self.mu_scale = 1.0 if spec.normalize else scene.power(spec.noise_weighting)

    def miss(self, control: Filter, check: bool = True) -> float:
        """SD less the target, over the stable ears; infinite if there are none. `check=False` takes all as stable."""
        values = self._scorer(control, metrics=["sd"], check=check)["sd"]
        return math.inf if np.isnan(values).all() else float(np.nanmean(values)) - self.sd

    def is_met(self, miss: float, mu: float) -> bool:
        """Less distortion than asked for counts only where mu can fall no further."""
        return abs(miss) <= TOLERANCE or (miss < 0 and mu <= self.mu_scale * 10**-_DECADES)

    def next_mu(self, mu: float, miss: float, slope: float = _USUAL_SLOPE, longest: float = 1.5) -> float:
        """A Newton step of at most `longest` decades."""
        step = np.clip(-miss / slope, -longest, longest)
        decades = math.log10(max(mu / self.mu_scale, 1e-9)) + step
        return self.mu_scale * 10 ** float(np.clip(decades, -_DECADES, _DECADES))

    def refusal(self, closest: Filter, miss: float) -> TargetError:
        best = f"the best reachable SD is {self.sd + miss:.1f} dB" if math.isfinite(miss) else "every ear howls"
        return TargetError(f"sd_target {self.sd:g} dB is out of reach: {best}", closest, self.sd + miss)

    def tune(self, make: Callable[[Spec], Kind], spec: Spec, check: bool = True) -> Kind:
        """Call `make` with other values of mu until its filter meets the target. `check` is as for `miss`."""
        controls: dict[float, Kind] = {}
        misses: dict[float, float] = {}
        mu: float | None = self.mu_scale
        while mu is not None and mu not in misses and len(misses) < _MAX_DESIGNS:
            controls[mu] = make(dataclasses.replace(spec, mu=mu))
            misses[mu] = self.miss(controls[mu], check)
            mu = None if abs(misses[mu]) <= _AIM else self._propose(misses)
        met = [mu for mu in misses if self.is_met(misses[mu], mu)]
        best = min(met or misses, key=lambda mu: abs(misses[mu]))
        if not met:
            raise self.refusal(controls[best], misses[best])
        return controls[best]

    def _propose(self, misses: dict[float, float]) -> float | None:
        """The next mu, from those tried in order; `None` once more of it no longer helps."""
        *earlier, mu = misses
        if not earlier:
            return self.next_mu(mu, misses[mu] if math.isfinite(misses[mu]) else -math.inf)
        slope = (misses[mu] - misses[earlier[-1]]) / math.log10(mu / earlier[-1])
        if enough := [key for key, miss in misses.items() if miss < 0]:  # take secant steps within the bracket
            high = min(enough)
            low = max((key for key in misses if key < high), default=0.0)
            secant = self.next_mu(mu, misses[mu], slope) if -math.inf < slope < 0 else self.next_mu(high, -math.inf)
            return secant if low < secant < high or not low else math.sqrt(low * high)
        if slope < -0.05 or mu < 10 * self.mu_scale:
            return self.next_mu(mu, misses[mu], min(slope, -0.05)) if math.isfinite(slope) else None
        # Under limits SD has a minimum, which a long step can pass over. Try the wider gap beside the best mu.
        order = sorted(misses)
        best = order.index(min(misses, key=misses.__getitem__))
        gaps = [(order[i + 1] / order[i], i) for i in (best - 1, best) if 0 <= i < len(order) - 1]
        ratio, index = max(gaps)
        return order[index] * math.sqrt(ratio) if ratio > 8 else None
