"""How a filter does on manufactured units, whose microphones and loudspeaker each differ within a tolerance."""

from typing import NamedTuple

import numpy as np

from ..ears import Ears
from ..filters import Filter
from ..limits import Tolerance
from ..loop.stability import stability
from ..loop.tolerance import margins_within
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array
from .from_spectra import SpectralScorer

_UNITS = 20


class UnitScores(NamedTuple):
    """Each metric's `(units,)` means over the ears; empty if no ear is safe."""

    as_made: dict[str, Array]
    trimmed: dict[str, Array]
    unsafe_ears: int  # left out, since some unit could howl on them


def score_units(
    control: Filter, scene: Scene, ears: Ears, spec: Spec, tolerance: Tolerance, seed: int = 0
) -> UnitScores:
    """Each microphone's gain, the loudspeaker's gain and its delay are drawn evenly from the tolerance.

    The trim is one gain on the outer channels, as a production line sets it on a fixture: it brings the mean gain from
    the outer microphones to the loudspeaker back to the design's. The feedback loop is not trimmed.
    """
    both_parts = Tolerance(min(2 * tolerance.gain, 40), tolerance.delay)  # a microphone and the loudspeaker in series
    safe = stability(control, ears).stable & (margins_within(control, ears, both_parts) > 1e-3)
    if not safe.any():
        return UnitScores({}, {}, len(ears))
    scorer = SpectralScorer(scene, ears[np.flatnonzero(safe)], spec)
    metrics = [name for name in ("nr", "nr_a", "sd", "snr_gain") if name.removesuffix("_a") not in scorer.missing]
    used = np.flatnonzero(control.peak_gains()[:-1] > -200)
    rng = np.random.default_rng(seed)
    rows = []
    for _ in range(_UNITS):
        gains = tolerance.gain * (rng.uniform(-1, 1, control.channels) + rng.uniform(-1, 1))
        delay = np.exp(-2j * np.pi * scorer.frequencies * 1e-6 * tolerance.delay * rng.uniform(-1, 1))
        trimmed = gains.copy()
        if len(used):
            trimmed[:-1] -= gains[used].mean()
        for levels in (gains, trimmed):
            scores = scorer(control, metrics=metrics, check=False, input_factors=10 ** (levels[:, None] / 20) * delay)
            rows.append([scores[name].mean() for name in metrics])
    as_made, after_trim = (dict(zip(metrics, np.array(rows[first::2]).T, strict=True)) for first in (0, 1))
    return UnitScores(as_made, after_trim, int(np.sum(~safe)))
