"""The closed form, with its feedback channel regularised just enough to keep a stability margin."""

import math

from ..control import ControlFilter
from ..errors import MarginError
from ..inputs import Array, ArrayLike, as_paths, positive, with_guard
from ..loop import stability
from ..scene import Scene
from ..spec import Spec
from .closed_form import NormalEquations

_GROWTH = 4.0
_MAX_RAISES = 40
_PRECISION = 1.01


def stabilize(
    scene: Scene,
    paths: ArrayLike,
    spec: Spec,
    margin: float = 0.5,
    *,
    guard: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    internal_model: ArrayLike | None = None,
) -> ControlFilter:
    """`design`, with `beta_fb` raised to within 1% of the least value that keeps `margin`.

    The margin holds on `paths` and on `guard`, `(J', L_g)` paths that must stay stable but are no part of the cost.
    `control.spec.beta_fb` is the value found.

    Raises:
        MarginError: If no filter keeps the margin.
    """
    checked = with_guard(as_paths(paths), guard)
    require_reachable(margin)
    return _search(NormalEquations.of(scene, paths, spec, weights, internal_model), checked, margin)


def require_reachable(margin: float) -> None:
    if positive(margin, "margin") > 1:
        raise MarginError(
            f"no filter meets the margin {margin:g}: min |C| of a stable loop is at most 1, its value without feedback"
        )


def _search(equations: NormalEquations, checked: Array, margin: float) -> ControlFilter:
    """Bisect `beta_fb` until a value that keeps `margin` on `checked` is close to one that does not."""

    def attempt(beta_fb: float | None) -> ControlFilter | None:
        control = equations.solve(beta_fb)
        check = stability(control, checked)
        control.record = {"design": "stabilized", "stability": check.summary()}
        return control if check.meets(margin) else None

    if (best := attempt(None)) is not None:
        return best
    low, high = equations.least_beta_fb, equations.least_beta_fb * _GROWTH
    for _ in range(_MAX_RAISES):
        if (best := attempt(high)) is not None:
            break
        low, high = high, high * _GROWTH
    else:
        raise MarginError(f"no filter with feedback meets the margin {margin:g}; lower it or set feedforward_only")
    while high > low * _PRECISION:
        middle = low * math.sqrt(high / low)
        if (control := attempt(middle)) is None:
            low = middle
        else:
            best, high = control, middle
    return best
