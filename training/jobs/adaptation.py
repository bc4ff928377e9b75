"""What adapting to the seal wins, on each ear and over time."""

from typing import Any

import numpy as np
from scipy import signal

import torch_ssanc as ssanc
from torch_ssanc.acoustics.bands import weighting_taps
from torch_ssanc.filters import Filter
from torch_ssanc.scoring.adapting import INPUT_LEVEL
from torch_ssanc.scoring.playback import leakage_at
from torch_ssanc.support.inputs import Array

_WINDOW = 0.1  # s


def adaptation_results(
    adaptive: ssanc.AdaptiveFilter, fixed: ssanc.BiquadFilter, scene: ssanc.Scene, ears: ssanc.Ears
) -> dict[str, Any]:
    """`before` and `after` are each ear's A-weighted NR on the same samples. `course` is for a seal that changes."""
    before, after = (
        ssanc.evaluate(each, scene, ears, metrics=["nr_a"])["nr_a"] for each in (held_still(adaptive, fixed), adaptive)
    )
    results: dict[str, Any] = {"before": before, "after": after}
    stable = np.flatnonzero(np.isfinite(before + after))
    if len(stable) > 1:
        bass = np.abs(
            ears.secondary[stable] @ np.exp(-2j * np.pi * 100 / scene.sample_rate * np.arange(ears.secondary.shape[-1]))
        )
        usual, loosest = stable[np.argsort(bass)[[len(stable) // 2, 0]]]  # a leak takes the loudspeaker's bass away
        results["course"] = seal_course({"biquads": fixed, "adaptive": adaptive}, scene, ears[usual], ears[loosest])
    return results


def held_still(adaptive: ssanc.AdaptiveFilter, fixed: ssanc.BiquadFilter) -> ssanc.AdaptiveFilter:
    """`fixed` as an adaptive filter that cannot move, so that it is scored on the same stretch of audio."""
    return adaptive.replaced(sos=fixed.sos, offset=0 * adaptive.offset, shapes=0 * adaptive.shapes)


def seal_course(
    filters: dict[str, Filter], scene: ssanc.Scene, sealed: ssanc.Ears, loose: ssanc.Ears
) -> dict[str, Any]:
    """A-weighted attenuation over time, sample by sample. The earbud is loose for the middle third of the noise."""
    rate, x = scene.sample_rate, np.array(scene.noise)
    x *= INPUT_LEVEL / np.abs(x[scene.reference]).max()
    start, stop = x.shape[-1] // 3, 2 * x.shape[-1] // 3
    x[-1] = leakage_at(x, sealed, scene.reference)
    x[-1, start:stop] = leakage_at(x, loose, scene.reference)[start:stop]
    changes = [
        ssanc.PathChange(sample, ear.secondary, None if ear.feedback is None else ear.feedback[0])
        for sample, ear in ((start, loose), (stop, sealed))
    ]
    off = _a_weighted_powers(x[-1], rate)
    levels = {
        name: 10
        * np.log10(
            off / _a_weighted_powers(ssanc.simulate(control, x, sealed.replace(primary=None), changes=changes), rate)
        )
        for name, control in filters.items()
    }
    return {"times": _WINDOW * (np.arange(len(off)) + 0.5), "loose": [start / rate, stop / rate], "levels": levels}


def _a_weighted_powers(audio: Array, rate: int) -> Array:
    size = round(_WINDOW * rate)
    weighted = signal.oaconvolve(audio, weighting_taps("a", rate))[: len(audio) // size * size]
    return np.sum(weighted.reshape(-1, size) ** 2, axis=-1) + 1e-30
