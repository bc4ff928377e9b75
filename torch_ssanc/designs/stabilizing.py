"""The closed form, regularised just enough to keep the margin and the limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..ears import Paths
from ..errors import MarginError, TargetError
from ..filters.fir import ControlFilter
from ..limits import Limits, Tolerance
from ..loop.stability import keeps_margin
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array, ArrayLike
from .closed_form import NormalEquations
from .constraints.promises import Promises
from .request import DesignRequest

_GROWTH = 4.0
_MAX_RAISES = 40
_PRECISION = 1.01
_SLACK = 0.03  # dB; the search may end just outside what it aims for


def stabilize(
    scene: Scene,
    paths: Paths,
    spec: Spec,
    margin: float = 0.5,
    *,
    guard: Paths | None = None,
    weights: ArrayLike | None = None,
    internal_model: ArrayLike | None = None,
    limits: Limits | None = None,
    sd_target: float | None = None,
    tolerance: Tolerance | None = None,
    microphones: Sequence[int] | None = None,
) -> ControlFilter:
    """`design`, with `beta_fb` raised to within 1% of the least value that keeps `margin`.

    The margin holds on `paths` and on `guard`, `(J', L_g)` paths that must stay stable but are no part of the cost.
    With a `tolerance` it holds for every gain and delay of those paths within it.
    With `limits` or acoustic feedback both betas are raised, to the pair that costs least. `control.spec` has the
    values found.

    Raises:
        MarginError, LimitError, TargetError: If no such filter keeps the margin or a limit, or reaches `sd_target`.
    """
    request = DesignRequest(
        scene, paths, spec, margin, guard, weights=weights, limits=limits, sd_target=sd_target, tolerance=tolerance
    )
    return stabilized_design(request, internal_model, microphones)


def stabilized_design(
    request: DesignRequest, internal_model: ArrayLike | None = None, microphones: Sequence[int] | None = None
) -> ControlFilter:
    raised = np.zeros(2)  # a search for mu starts each search for the betas where the last one ended

    def make(spec: Spec) -> ControlFilter:
        equations = NormalEquations.of(request.scene, request.ears, spec, request.weights, internal_model, microphones)
        if len(request.promises().constraints) > 1 or request.checked.has_feedback:
            return _raise_both(equations, request.promises(), raised)
        return _raise_feedback(equations, request)

    def recorded(control: ControlFilter) -> ControlFilter:
        control.record = request.record(control, "stabilized")
        return control

    if request.target is None:
        return recorded(make(request.spec))
    try:
        return recorded(request.target.tune(make, request.spec, check=False))
    except TargetError as error:
        recorded(error.closest)
        raise


def _raise_feedback(equations: NormalEquations, request: DesignRequest) -> ControlFilter:
    """Bisect `beta_fb` until a value that keeps the margin is close to one that does not."""

    def attempt(beta_fb: float | None) -> ControlFilter | None:
        control = equations.solve(beta_fb)
        if not keeps_margin(control, request.checked, request.margin):  # quick to fail
            return None
        if request.tolerance.affects_loop and request.promises().broken(control) is not None:
            return None
        return control

    if (best := attempt(None)) is not None:
        return best
    low = equations.least_beta_fb
    high = low * _GROWTH
    for _ in range(_MAX_RAISES):
        if (best := attempt(high)) is not None:
            break
        low = high
        high = high * _GROWTH
    else:
        raise MarginError(
            f"no filter with feedback meets the margin {request.margin:g}; lower it or set feedforward_only"
        )
    while high > low * _PRECISION:
        middle = low * math.sqrt(high / low)
        if (control := attempt(middle)) is None:
            low = middle
        else:
            best = control
            high = middle
    return best


class _Attempt(NamedTuple):
    saving: float  # of the cost
    room: Array  # as from `Promises.room`
    control: ControlFilter


def _raise_both(equations: NormalEquations, promises: Promises, raised: Array) -> ControlFilter:
    """Search the logarithms of the factors on `beta_ff` and `beta_fb`, from `raised`, which is left at the result."""
    tried: dict[tuple[float, ...], _Attempt] = {}

    def attempt(point: Array) -> _Attempt:
        key = tuple(np.clip(point, 0, _MAX_RAISES * math.log(_GROWTH)))
        if key not in tried:
            ff_raise, fb_raise = key
            beta_ff, beta_fb = np.exp(key) * [equations.least_beta_ff, equations.least_beta_fb]
            control = equations.solve(beta_fb if fb_raise else None, beta_ff if ff_raise else None)
            tried[key] = _Attempt(equations.saving(control), promises.room(control), control)
        return tried[key]

    if attempt(np.zeros(2)).room.min() < 0:
        for _ in range(_MAX_RAISES):
            if attempt(raised).room.min() >= 0:
                break
            raised += math.log(_GROWTH)
        if (saving := attempt(raised).saving) > 0:
            optimize.minimize(
                lambda point: -attempt(point).saving / saving,
                raised,
                method="COBYLA",
                constraints={"type": "ineq", "fun": lambda point: np.r_[point, attempt(point).room - _SLACK]},
                options={"rhobeg": 1.0, "tol": 0.01, "maxiter": 45},
            )
    for key in sorted(tried, key=lambda key: -tried[key].saving):
        if tried[key].room.min() >= 0 and promises.broken(tried[key].control) is None:
            raised[:] = key
            return tried[key].control
    # The check on audio can fail where spectra pass, so raise both betas further from the most cautious filter.
    point = np.array(min(tried, key=lambda key: tried[key].saving))
    step = 0.1
    while True:
        control = attempt(point + step).control
        if (error := promises.broken(control)) is None:
            return control
        step *= 2
        if step > _MAX_RAISES:
            raise type(error)(f"however far the betas are raised, {error}")
