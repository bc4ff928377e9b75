"""Scoring many filters on many paths from spectra alone."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import fft

from ..acoustics.bands import a_weighting, band_bins, band_shares, band_sums
from ..acoustics.powers import Plants, Spectra, added_power, drive_terms, passive_power
from ..ears import Paths
from ..errors import InputError
from ..filters.base import Filter, require_match
from ..loop.response import ClosedLoop
from ..loop.stability import LOOPS, stability
from ..numerics.correlation import delay_response
from ..numerics.jit import compiled
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array, one_of
from .formulas import (
    POWER_METRICS,
    Powers,
    allowed_noise,
    decibels,
    power_metric,
    why_missing,
    why_no_overshoot,
)
from .from_audio import Scores
from .metrics import why_unavailable
from .playback import leakage_at
from .signals import Sound, band_spectrum, overshoot_bins, speech_target

_MIN_GRID = 32768
# The signals that each metric needs. "error" is the speech less its target, and "faded" the noise with tapered ends.
_NEEDS = {
    "nr": ["noise"],
    "amplification": ["noise"],
    "sd": ["error"],
    "snr_gain": ["noise", "speech"],
    "nr_a": ["a_weighted"],
    "overshoot": ["faded"],
}


class SpectralScorer:
    """NR, SD, SNR gain, amplification and overshoot as `evaluate` gives them, without filtering any audio.

    The audio's full-length cross-periodograms are summed into coarser bins once, and each filter's transfer
    functions are applied there. The error grows as the distortion shrinks; docs/configuration.md bounds it.

    Args:
        scene: The audio, with speech and noise apart. For `Places` the scores are those of their mean spectra.
        paths: `(J, L_g)` true secondary paths, or `Ears`.
        spec: Gives the filters' length, and the speech target that every filter is scored against.

    Attributes:
        missing: Metric name to the reason why this scene cannot give it.
    """

    def __init__(self, scene: Scene, paths: Paths, spec: Spec) -> None:
        if scene.speech is None or scene.noise is None:
            raise InputError(f"cannot score from spectra: {why_unavailable('nr', scene, spec)}")
        self._scene = scene
        self._spec = spec
        rate = scene.sample_rate
        self._ears = scene.ears(paths)[:]
        self._size = max(_MIN_GRID, 1 << (8 * spec.span(self._ears.secondary.shape[-1]) - 1).bit_length())
        self._plants = Plants.of(self._ears, scene.reference, self._size)
        self._bins = band_bins(self._size, rate)
        self._signals: dict[str, tuple[Spectra, Array]] = {}
        speech, noise = (leakage_at(part, self._ears[0], scene.reference) for part in (scene.speech, scene.noise))
        target = band_spectrum(speech_target(scene.speech, scene.reference, spec), rate)
        off = Sound(np.stack([speech, noise]), rate, target).baseline_powers
        reasons = {name: why_unavailable(name, scene, spec) or why_missing(name, off) for name in POWER_METRICS}
        self._missing = {name: reason for name, reason in reasons.items() if reason}

    @property
    def missing(self) -> dict[str, str]:
        return dict(self._missing)

    @property
    def frequencies(self) -> Array:
        """Of its grid, in Hz."""
        return fft.rfftfreq(self._size, 1 / self._scene.sample_rate)

    def why_no_overshoot(self) -> str | None:
        return why_no_overshoot(self._allowed)

    def __call__(
        self,
        control: Filter,
        loop: str = "closed",
        indices: Array | slice = slice(None),
        *,
        metrics: Iterable[str] = POWER_METRICS,
        check: bool = True,
        input_factors: Array | None = None,
    ) -> Scores:
        """Score one filter on every path, or on those at `indices`.

        `metrics` may add "overshoot" and "nr_a". `check=False` takes the loop as stable, for a caller that knows.
        `input_factors` `(K+1, F)`, at `frequencies`, are errors of the hardware from each microphone to the
        loudspeaker, which neither the device's models nor the check know of.
        """
        one_of(loop, "loop", LOOPS)
        require_match(control, self._scene.channels, self._scene.sample_rate)
        rows = np.arange(len(self._ears))[indices]
        scores = Scores(metrics, len(rows))
        for name in scores:
            one_of(name, "a metric from spectra", _NEEDS)
        scores.missing |= {name: reason for name, reason in self._missing.items() if name in scores}
        if "nr_a" in scores and "nr" in self._missing:
            scores.missing["nr_a"] = self._missing["nr"]
        if "overshoot" in scores and (reason := self.why_no_overshoot()):
            scores.missing["overshoot"] = reason
        if loop == "closed" and check:
            verdict = stability(control, self._ears[rows])
            scores.stable = verdict.stable
            scores.margin = verdict.margin
        names = scores.keys() - scores.missing.keys()
        stable = rows[scores.stable]
        if not names or not len(stable):
            return scores
        signals = {signal for name in names for signal in _NEEDS[name]}
        on = self._sums(control, loop, stable, signals, input_factors)
        off = {name: self._off(name, stable) for name in signals}
        for name in names:
            if name == "overshoot":
                allowed = self._allowed if len(self._allowed) == 1 else self._allowed[stable]
                scores[name][scores.stable] = decibels(on["faded"], allowed).max(-1)
            elif name == "nr_a":
                scores[name][scores.stable] = -decibels(on["a_weighted"][:, -1], off["a_weighted"][:, -1])
            else:
                scores[name][scores.stable] = power_metric(name, _as_powers(off), _as_powers(on))
        return scores

    def attenuation(self, control: Filter) -> tuple[Array, Array]:
        """Band centres in Hz, and by how many dB the noise falls in each on the stable ears, `(ears, bands)`."""
        rows = np.flatnonzero(stability(control, self._ears).stable)
        samples = self._scene.mixture.shape[-1]
        edges = overshoot_bins(samples, self._scene.sample_rate) * self._scene.sample_rate / samples
        centres = np.sqrt(edges[1:] * edges[:-1])
        if not len(rows) or not (off := self._off("faded", rows)).all():
            return centres, np.zeros((0, len(centres)))
        return centres, -decibels(self._sums(control, "closed", rows, {"faded"})["faded"], off)

    def hear_through(self) -> Array:
        """As `attenuation`, `(ears, bands)`, for an ear that hears `alpha` times the reference microphone."""
        outside = self._signal("faded")[0].cross[self._scene.reference, self._scene.reference].real
        passed = self._spec.target_gain**2 * self._shares @ outside
        return -decibels(passed, self._off("faded", np.arange(len(self._ears))))

    def _sums(
        self, control: Filter, loop: str, rows: Array, signals: set[str], input_factors: Array | None = None
    ) -> dict[str, Array]:
        """For each signal, `(ears, bands)` energies with the control on."""
        closed_loop = ClosedLoop(control, self._size, self._scene.sample_rate, loop == "closed", input_factors)
        sums: dict[str, list[Array]] = {name: [] for name in signals}
        terms: dict[str, tuple[Array, Array]] = {}
        for row in rows:  # one at a time stays in cache
            plants = self._plants.rows(slice(row, row + 1))
            plant = closed_loop.on(self._ears[row], plants.secondary).plant
            for name in signals:
                if plants.source >= 0 or name not in terms:
                    terms[name] = drive_terms(self._signal(name)[0], closed_loop.responses, plants)
                driven, cross = terms[name]
                if name == "faded":
                    sums[name].append(self._shares @ added_power(plant, driven, cross)[0])
                else:
                    sums[name].append(
                        _added_in_bands(plant[0], driven[0], cross[0], self._bins, name in ("noise", "a_weighted"))
                    )
        return {name: self._passive(name, rows) + values for name, values in sums.items()}

    def _passive(self, name: str, rows: Array) -> Array:
        passive = self._signal(name)[1]
        return passive if len(passive) == 1 else passive[rows]

    def _off(self, name: str, rows: Array) -> Array:
        if name == "error":  # SD is relative to the target
            return self._banded(name, self._signal(name)[0].target[None])
        return self._passive(name, rows)

    def _banded(self, name: str, power: Array) -> Array:
        """The overshoot's bands for the faded noise; for the others, the speech bands and then the total."""
        if name == "faded":
            return power @ self._shares.T
        return np.concatenate([band_sums(power, self._bins), power.sum(-1, keepdims=True)], axis=-1)

    def _signal(self, name: str) -> tuple[Spectra, Array]:
        """Its spectra, and its band energies at the ears with the control off."""
        if name not in self._signals:
            scene = self._scene
            spec = self._spec
            if name == "error":
                cross = self._signal("speech" if scene.direct is None else "direct")[0].cross
                # The target's delay is applied on the coarse grid like the filter, so that their errors cancel.
                wanted = spec.target_gain * delay_response(spec.delay, self._size) * cross[:, scene.reference]
                spectra = Spectra(cross, wanted, spec.target_gain**2 * cross[scene.reference, scene.reference].real)
            elif name == "a_weighted":
                spectra = Spectra.untargeted(self._signal("noise")[0].cross * a_weighting(self.frequencies))
            else:
                spectra = Spectra.untargeted(scene.periodogram("faded noise" if name == "faded" else name, self._size))
            self._signals[name] = spectra, self._banded(name, passive_power(spectra, self._plants))
        return self._signals[name]

    @cached_property
    def _shares(self) -> Array:
        return overshoot_shares(self._scene, (np.arange(self._size // 2 + 2) - 0.5) / self._size)

    @cached_property
    def _allowed(self) -> Array:
        return allowed_bands(self._scene, self._spec, self._signal("faded")[0], self._plants, self._shares)


def overshoot_shares(scene: Scene, edges: Array) -> Array:
    """`(bands, F)`: how much of each cell, between `edges` in cycles a sample, lies in each band of the overshoot."""
    samples = scene.mixture.shape[-1]
    return band_shares((overshoot_bins(samples, scene.sample_rate) - 0.5) / samples, edges)


def allowed_bands(scene: Scene, spec: Spec, noise: Spectra, plants: Plants, shares: Array) -> Array:
    """`(J or 1, bands)`: the energies that are 0 dB of overshoot."""
    outside = shares @ noise.cross[scene.reference, scene.reference].real
    return allowed_noise(passive_power(noise, plants) @ shares.T, outside, scene.passed_gain(spec) * spec.inner_gain)


@compiled
def _added_in_bands(plant: Array, driven: Array, cross: Array, bins: Array, total: bool) -> Array:
    """`added_power` summed as `_banded` does, in one pass; the total is left at 0 unless asked for."""
    sums = np.zeros(max(len(bins), 1))
    for band in range(len(bins) - 1):
        sums[band] = _added(plant, driven, cross, bins[band], bins[band + 1])
    sums[-1] = _added(plant, driven, cross, 0, len(plant) if total else 0)
    return sums


@compiled
def _added(plant: Array, driven: Array, cross: Array, start: int, stop: int) -> float:
    added = 0.0
    for index in range(start, stop):
        value = plant[index]
        added += (value.real**2 + value.imag**2) * driven[index] + 2 * (value * cross[index].conjugate()).real
    return added


def _as_powers(sums: dict[str, Array]) -> Powers:
    noise, speech, error = (sums.get(name, np.ones((1, 1))) for name in ("noise", "speech", "error"))
    return Powers(noise[:, -1], noise[:, :-1], speech[:, :-1], error[:, :-1])
