"""What the filters do to other directions than the talker's."""

from typing import Any

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc.filters.base import Filter
from torch_ssanc.support.inputs import Array

from ..data.directions import Surroundings
from ..data.ears import SplitEars

_OFFSETS = (-20, -15, -10, -5, 0, 5, 10, 15, 20)
_METRICS = ("sd", "snr_gain")


def directivity(
    filters: dict[str, Filter], surroundings: Surroundings, scene: ssanc.Scene, ears: SplitEars, spec: ssanc.Spec
) -> dict[str, Any]:
    """Means over the stable held-out ears, or over the design ears if none is held out; the entry of metrics.json."""
    shown = ears.at(ears.shown)
    stable = {name: ssanc.stability(control, shown).stable for name, control in filters.items()}
    filters = {name: control for name, control in filters.items() if stable[name].any()}
    azimuths, responses = surroundings.directions.circle()
    gains = {
        name: _mean(ssanc.gain_by_direction(control, responses[:, surroundings.channels], shown, scene.reference))
        for name, control in filters.items()
    }
    offsets: list[int] = []
    scores: dict[str, dict[str, list[float]]] = {name: {metric: [] for metric in _METRICS} for name in filters}
    for offset in _OFFSETS if scene.has_talker else ():
        if (speech := surroundings.speech_at(offset)) is None:
            continue
        noise = surroundings.noise[surroundings.channels]
        moved = ssanc.Scene(speech, noise, scene.reirs, scene.anticausal, scene.reference, scene.sample_rate)
        scorer = ssanc.SpectralScorer(moved, shown, spec)
        offsets.append(offset)
        for name, control in filters.items():
            found = scorer(control, "closed", np.flatnonzero(stable[name]), metrics=_METRICS, check=False)
            for metric, values in found.items():
                scores[name][metric].append(float(values.mean()))
    return {"talker": surroundings.azimuth, "azimuths": azimuths, "gain": gains, "offsets": offsets, "off_axis": scores}


def _mean(gains: Array) -> Array:
    return gains[~np.isnan(gains).all(-1)].mean(0)
