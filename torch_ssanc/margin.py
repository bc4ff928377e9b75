"""The closed form, with its feedback channel regularised just enough to keep a stability margin."""

import math

from ._inputs import Array, ArrayLike, as_paths, join_rows, positive
from .closed_form import NormalEquations
from .control import ControlFilter
from .errors import MarginError
from .loop import stability
from .scene import Scene
from .spec import Spec

_GROWTH = 4.0
_MAX_RAISES = 24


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
    checked = join_rows(as_paths(paths), None if guard is None else as_paths(guard, "guard"))
    return solve_with_margin(NormalEquations.of(scene, paths, spec, weights, internal_model), checked, margin)


def require_reachable(margin: float) -> None:
    if positive(margin, "margin") > 1:
        raise MarginError(
            f"no filter meets the margin {margin:g}: min |C| of a stable loop is at most 1, its value without feedback"
        )


def solve_with_margin(equations: NormalEquations, checked: Array, margin: float, ratio: float = 1.01) -> ControlFilter:
    """Bisect `beta_fb` until a value that keeps `margin` on `checked` is within `ratio` of one that does not."""
    require_reachable(margin)

    def attempt(beta_fb: float) -> ControlFilter | None:
        control = equations.solve(beta_fb)
        check = stability(control, checked)
        control.record = {"design": "stabilized", "stability": check.summary()}
        return control if check.meets(margin) else None

    low = equations.spec.beta_fb or 0.0
    if (best := attempt(low)) is not None:
        return best
    high = max(low * _GROWTH, 1e-6 * equations.column[-1, -1, 0])
    for _ in range(_MAX_RAISES):
        if (best := attempt(high)) is not None:
            break
        low, high = high, high * _GROWTH
    else:
        raise MarginError(f"no filter with feedback meets the margin {margin:g}; lower it or set feedforward_only")
    low = low or high * 1e-6
    while high > low * ratio:
        middle = math.sqrt(low * high)
        if (control := attempt(middle)) is None:
            low = middle
        else:
            best, high = control, middle
    return best
