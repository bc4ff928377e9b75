"""A filter for one wearer."""

import warnings

import numpy as np
from scipy import fft

from ..acoustics.bands import band_bins, band_sums, importance_mean
from ..designs.constraints.margin import require_reachable
from ..designs.stabilizing import stabilize
from ..ears import Ears, Paths
from ..errors import DesignWarning, InputError
from ..filters.base import require_match
from ..filters.fir import ControlFilter, require_fir
from ..scene import Scene
from ..scoring.formulas import decibels
from ..spec import Spec
from ..support.inputs import Array, ArrayLike, as_array, whole
from .posterior import infer_path

_DRAWS = 32
_SAFETY = 2.0  # the margin must hold for draws this many times as far from the estimate
_USEFUL_BELOW_DB = -15.0  # about how well the mean of many ears predicts one
_PLAUSIBLE_GAIN_DB = 12.0


def personalize(
    control: ControlFilter,
    scene: Scene,
    spec: Spec,
    probe: ArrayLike,
    response: ArrayLike,
    *,
    margin: float = 0.5,
    guard: Paths | None = None,
    seed: int = 0,
) -> ControlFilter:
    """Identify this ear's path from a probe, and design a filter that keeps `margin` over what is still uncertain.

    If the probe is too poor, a `DesignWarning` says why and a copy of `control` is returned.
    `record["personalized"]` tells which happened.

    Args:
        control: The robust filter. Its internal model is the prior.
        scene: The audio to design on.
        spec: The settings.
        probe: `(N,)`: broadband noise that the loudspeaker played with the control off; about a second.
        response: `(N,)`: the inner microphone from the same instant on, with the scene in it.
        margin: Least `|C|`.
        guard: `(J, L_g)` paths to stay stable on as well. Without them it may howl when the earbud is taken out.
        seed: Of the draws from the uncertainty.
    """
    require_match(require_fir(control), scene.channels, scene.sample_rate)
    require_reachable(margin)
    played = as_array(probe, "probe", ("samples",))
    heard = as_array(response, "response", ("samples",))
    if len(played) != len(heard):
        raise InputError(f"probe has {len(played)} samples but response has {len(heard)}; they must match")
    if not (model := control.model()).any():
        raise InputError("the filter has no internal model to start from")
    if len(played) < 2 * len(model):
        return _kept(control, f"{len(played)} samples are too few for a path of {len(model)} taps")
    if not (played.any() and heard.any()):
        return _kept(control, "the probe or its response is silent")
    posterior = infer_path(model, played, heard, scene.sample_rate)
    deviations = posterior.deviations(_DRAWS, np.random.default_rng(whole(seed, "seed")))
    deviations = np.concatenate([deviations, -deviations])
    uncertainty = _relative_level(deviations, model, scene.sample_rate)
    if uncertainty > _USEFUL_BELOW_DB:
        return _kept(control, f"the probe is too weak, leaving the path uncertain by {uncertainty:.0f} dB")
    gain = _relative_level(posterior.mean[None], model, scene.sample_rate)
    if not _is_aligned(played, heard, model) or abs(gain) > _PLAUSIBLE_GAIN_DB:
        return _kept(control, "the response is nothing like the internal model; check its alignment, sign and gain")
    checked = Ears(posterior.mean + _SAFETY * deviations).with_guard(guard)
    mine = stabilize(scene, posterior.mean + deviations, spec, margin, guard=checked)
    mine.record |= {"design": "personalized", "personalized": True, "uncertainty_db": uncertainty}
    return mine


def _is_aligned(probe: Array, response: Array, model: Array) -> bool:
    """Whether the response comes when, and with the sign, the model predicts.

    Only phases are compared, since a resonance correlates at many lags.
    """
    size = fft.next_fast_len(2 * len(probe), real=True)
    measured = fft.rfft(response, size) * fft.rfft(probe, size).conj()
    expected = fft.rfft(model, size)
    phases = np.exp(1j * np.angle(measured)) * expected.conj() / (np.abs(expected) + 0.01 * np.abs(expected).max())
    correlation = fft.irfft(phases, size)
    return bool(correlation[0] == np.abs(correlation).max())


def _relative_level(paths: Array, model: Array, sample_rate: int) -> float:
    """Mean power of `(J, L_g)` paths over the model's, in dB, averaged over bands by their importance."""
    size = max(len(model), sample_rate // 4)
    power = np.mean(np.abs(fft.rfft(paths, size)) ** 2, axis=0)
    reference = np.abs(fft.rfft(model, size)) ** 2
    if len(bins := band_bins(size, sample_rate)) < 2:
        return float(decibels(power.sum(), reference.sum()))
    return float(importance_mean(decibels(band_sums(power, bins), band_sums(reference, bins))))


def _kept(control: ControlFilter, reason: str) -> ControlFilter:
    warnings.warn(f"keeping the robust filter: {reason}", DesignWarning, stacklevel=3)
    kept = control.with_weight(control.weight)
    kept.record = control.record | {"personalized": False, "reason": reason}
    return kept
