"""Scoring many filters on many paths from spectra alone."""

import numpy as np
from scipy import fft

from ..bands import band_bins, band_sums
from ..control import ControlFilter, filter_arrays, require_match
from ..errors import InputError
from ..inputs import Array, ArrayLike, as_paths, one_of
from ..loop import LOOPS, return_difference, stability
from ..numerics.correlation import delay_response
from ..scene import Scene
from ..spec import Spec
from .formulas import POWER_METRICS, Powers, power_metric, why_missing
from .from_audio import ONLY_A_MIXTURE, Scores, measure_powers, speech_target

_MIN_GRID = 32768


class SpectralScorer:
    """NR, SD, SNR gain and amplification as `evaluate` gives them, without filtering any audio.

    The audio's full-length cross-periodograms are summed into coarser bins once, and each filter's transfer
    functions are applied there. The error grows as the distortion shrinks; docs/results.md measures it.

    Args:
        scene: The audio, with speech and noise apart.
        paths: `(J, L_g)`: the true secondary paths.
        spec: Gives the filters' length, and the speech target that every filter is scored against.
    """

    def __init__(self, scene: Scene, paths: ArrayLike, spec: Spec) -> None:
        if scene.speech is None or scene.noise is None:
            raise InputError(f"cannot score from spectra: {ONLY_A_MIXTURE}")
        self._paths, self._channels, self._sample_rate = as_paths(paths).copy(), scene.channels, scene.sample_rate
        self._size = max(_MIN_GRID, 1 << (8 * spec.span(self._paths.shape[-1]) - 1).bit_length())
        self._plants = fft.rfft(self._paths, self._size)
        self._bins = band_bins(self._size, scene.sample_rate)
        target = speech_target(scene.speech, scene.reference, spec)
        off = measure_powers(scene.speech[-1], scene.noise[-1], target, scene.sample_rate)
        self._missing = {name: reason for name in POWER_METRICS if (reason := why_missing(name, off))}
        noise, speech = _binned(scene.noise, self._size), _binned(scene.speech, self._size)
        leakage = np.zeros(noise.shape[1:], dtype=complex)
        leakage[-1] = 1
        # The target's delay is applied on the coarse grid like the filter, so that their errors cancel.
        error = leakage.copy()
        error[scene.reference] = -spec.alpha * delay_response(spec.delay, self._size)
        self._signals = [_Signal(noise, leakage), _Signal(speech, leakage), _Signal(speech, error)]
        wanted = spec.alpha**2 * speech[scene.reference, scene.reference].real
        powers = np.stack([noise[-1, -1].real, speech[-1, -1].real, wanted])
        self._off = Powers(powers[0].sum(), *band_sums(powers, self._bins))

    def __call__(self, control: ControlFilter, loop: str = "closed", indices: Array | slice = slice(None)) -> Scores:
        """Score one filter on every path, or on those at `indices`."""
        one_of(loop, "loop", LOOPS)
        require_match(control, self._channels, self._sample_rate)
        response, model = filter_arrays(control)
        taps, plants = fft.rfft(response, self._size), self._plants[indices]
        scores = Scores(POWER_METRICS, len(plants))
        scores.missing |= self._missing
        if loop == "closed":
            check = stability(control, self._paths[indices])
            scores.stable, scores.margin = check.stable, check.margin
        modelled, stable = fft.rfft(model, self._size), np.flatnonzero(scores.stable)
        # Each power is linear in |T|^2, Re T and Im T, where T is the plant as the loop leaves it.
        factors = np.stack([signal.factors(taps) for signal in self._signals])
        totals, bands = np.zeros(len(stable)), np.zeros((3, len(stable), max(len(self._bins) - 1, 0)))
        for row, plant in enumerate(plants[index] for index in stable):  # one at a time stays in cache
            if loop == "closed":
                plant = plant / return_difference(taps[-1:], (plant - modelled)[None])
            parts = np.stack([plant.real**2 + plant.imag**2, plant.real, plant.imag])
            spectra = np.einsum("spf,pf->sf", factors[:, 1:], parts) + factors[:, 0]
            totals[row], bands[:, row] = spectra[0].sum(), band_sums(spectra, self._bins)
        for name in scores.keys() - scores.missing.keys():
            scores[name][stable] = power_metric(name, self._off, Powers(totals, *bands))
        return scores


class _Signal:
    """`sum_k (fixed_k + plant taps_k) X_k`, for microphones X with the `(M, M, F)` cross-spectra."""

    def __init__(self, spectra: Array, fixed: Array) -> None:
        self._spectra = spectra
        self._cross = np.einsum("kf,klf->lf", fixed.conj(), spectra)
        self._fixed_power = (self._cross * fixed).sum(0).real

    def factors(self, taps: Array) -> Array:
        """`(4, F)`: the power without the plant, then its factors on `|plant|^2`, `Re plant` and `Im plant`."""
        driven = np.einsum("kf,klf,lf->f", taps.conj(), self._spectra, taps).real
        cross = 2 * (self._cross * taps).sum(0)
        return np.stack([self._fixed_power, driven, cross.real, -cross.imag])


def _binned(signals: Array, size: int) -> Array:
    """`conj(X_k) X_l` of `(M, N)` signals, summed around each frequency of a `size`-point grid: `(M, M, F)`."""
    ratio = -(-signals.shape[-1] // size) | 1  # odd, so that each group is centred on its frequency
    spectra = fft.rfft(signals, ratio * size)
    spectra[:, [0, -1]] *= np.sqrt(0.5)  # these two have no mirror image
    groups = np.pad(spectra, [(0, 0), (ratio // 2, ratio // 2)]).reshape(len(signals), -1, ratio)
    return np.einsum("kfr,lfr->klf", groups.conj(), groups)
