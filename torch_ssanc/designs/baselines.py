"""What a design has to beat."""

import dataclasses
from typing import Any

import numpy as np

from ..control import ControlFilter, designed_filter
from ..ears import Paths
from ..errors import TargetError
from ..inputs import ArrayLike
from ..scene import Scene
from ..spec import Spec
from .limits import Limits
from .stabilizing import stabilize


def baselines(
    scene: Scene,
    paths: Paths,
    spec: Spec,
    margin: float = 0.5,
    *,
    guard: Paths | None = None,
    weights: ArrayLike | None = None,
    limits: Limits | None = None,
    sd_target: float | None = None,
) -> dict[str, ControlFilter]:
    """Three simpler filters, from the arguments of `stabilize` and under the same margin and limits.

    "off" does nothing. "plain" cancels all sound (mu = 0). "reference_only" hears only the reference microphone, so it
    cannot tell directions apart; if it cannot reach `sd_target` it comes as close as it can.
    """
    shared: dict[str, Any] = {"guard": guard, "weights": weights, "limits": limits}
    cancelling = dataclasses.replace(spec, mu=0.0)
    off = designed_filter(np.zeros((scene.channels, 1)), np.zeros(1), cancelling, scene.sample_rate)
    try:
        single = stabilize(scene, paths, spec, margin, sd_target=sd_target, microphones=[scene.reference], **shared)
    except TargetError as error:
        single = error.closest
    return {"off": off, "plain": stabilize(scene, paths, cancelling, margin, **shared), "reference_only": single}
