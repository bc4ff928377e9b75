"""What the filters do to other directions than the talker's."""

from typing import NamedTuple

import numpy as np

from ..filters.base import Filter
from ..loop.stability import stability
from ..problem import Problem
from ..scene import Scene
from ..scoring.directions import gain_by_direction
from ..scoring.from_spectra import SpectralScorer
from ..support.inputs import Array

_OFFSETS = (-20, -15, -10, -5, 0, 5, 10, 15, 20)
_METRICS = ("sd", "snr_gain")


class Directivity(NamedTuple):
    """Means over the stable held-out ears, or over the design ears if none is held out. Angles are in degrees."""

    talker: float
    azimuths: Array
    gain: dict[str, Array]  # by filter, in dB at the azimuths
    offsets: list[int]  # of the talker
    off_axis: dict[str, dict[str, list[float]]]  # by filter and metric, at the offsets


def directivity(filters: dict[str, Filter], problem: Problem) -> Directivity:
    surroundings = problem.side.surroundings
    assert surroundings is not None
    scene = problem.evaluation_scene
    ears = problem.ears[problem.ears.shown]
    stable = {name: np.flatnonzero(stability(control, ears).stable) for name, control in filters.items()}
    filters = {name: control for name, control in filters.items() if len(stable[name])}
    azimuths, responses = surroundings.directions.circle()
    gains = {
        name: gain_by_direction(control, responses[:, surroundings.channels], ears[stable[name]], scene.reference).mean(
            0
        )
        for name, control in filters.items()
    }
    noise = problem.scene.audio("noise") if surroundings.noise is None else surroundings.noise
    offsets: list[int] = []
    scores: dict[str, dict[str, list[float]]] = {name: {metric: [] for metric in _METRICS} for name in filters}
    for offset in _OFFSETS if scene.has_talker else ():
        if (speech := surroundings.speech_at(offset)) is None:
            continue
        moved = Scene(speech, noise, scene.reirs, scene.anticausal, scene.reference, scene.sample_rate)
        scorer = SpectralScorer(moved, ears, problem.spec)
        offsets.append(offset)
        for name, control in filters.items():
            for metric, values in scorer(control, "closed", stable[name], metrics=_METRICS, check=False).items():
                scores[name][metric].append(float(values.mean()))
    return Directivity(surroundings.azimuth, azimuths, gains, offsets, scores)
