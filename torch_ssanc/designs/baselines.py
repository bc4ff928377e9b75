"""What a design has to beat."""

import dataclasses

import numpy as np

from ..ears import Paths
from ..errors import TargetError
from ..filters.fir import ControlFilter, designed_filter
from ..limits import Limits, Tolerance
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import ArrayLike
from .request import DesignRequest
from .stabilizing import stabilized_design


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
    tolerance: Tolerance | None = None,
) -> dict[str, ControlFilter]:
    """Three simpler filters, from the arguments of `stabilize` and under the same margin and limits.

    "off" does nothing. "plain" cancels all sound (mu = 0). "reference_only" hears only the reference microphone, so it
    cannot tell directions apart; if it cannot reach `sd_target` it comes as close as it can.
    """
    request = DesignRequest(
        scene, paths, spec, margin, guard, weights=weights, limits=limits, sd_target=sd_target, tolerance=tolerance
    )
    return baseline_designs(request)


def baseline_designs(request: DesignRequest) -> dict[str, ControlFilter]:
    cancelling = dataclasses.replace(request.spec, mu=0.0, hear_through=False)
    try:
        single = stabilized_design(request, microphones=[request.scene.reference])
    except TargetError as error:
        single = error.closest
    plain = stabilized_design(request.changed(spec=cancelling, sd_target=None))
    return {"off": silent_design(request), "plain": plain, "reference_only": single}


def silent_design(request: DesignRequest) -> ControlFilter:
    spec = dataclasses.replace(request.spec, mu=0.0)
    return designed_filter(np.zeros((request.scene.channels, 1)), np.zeros(1), spec, request.scene.sample_rate)
