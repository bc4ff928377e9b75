"""A controller on a true ear."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..control import ControlFilter, require_match
from ..errors import InputError
from ..inputs import Array, ArrayLike, as_array, as_path, whole
from .controller import Controller, Signals


class PathChange(NamedTuple):
    """From `sample` on, the true secondary path is `path`, and the true feedback paths are `feedback` if given."""

    sample: int
    path: ArrayLike
    feedback: ArrayLike | None = None


def simulate(
    control: ControlFilter | Controller,
    x: ArrayLike,
    path: ArrayLike,
    *,
    feedback: ArrayLike | None = None,
    feedback_model: ArrayLike | None = None,
    limit: float | None = None,
    changes: Iterable[PathChange] = (),
) -> Array:
    """The inner microphone `(N,)`, sample by sample through the true loop. An unstable loop howls.

    Args:
        control: A filter, or a `Controller`, which goes on from its last sample.
        x: `(K+1, N)`: the microphones with the control off.
        path: `(L_g,)`: the true secondary path.
        feedback: `(K, L_f)`: the true paths from the loudspeaker to the outer microphones.
        feedback_model, limit: For the `Controller` that is made from a filter.
        changes: Switches of the true paths, counted from the start of `x`.
    """
    if isinstance(control, ControlFilter):
        control = Controller(control, feedback_model=feedback_model, limit=limit)
    elif feedback_model is not None or limit is not None:
        raise InputError("feedback_model and limit belong to the Controller; give them when you make it")
    return simulate_signals(control, x, path, feedback=feedback, changes=changes).inner


def simulate_signals(
    controller: ControlFilter | Controller,
    x: ArrayLike,
    path: ArrayLike,
    *,
    feedback: ArrayLike | None = None,
    changes: Iterable[PathChange] = (),
) -> Signals:
    """As `simulate`, but with the loudspeaker signal and the filter's inputs too."""
    if isinstance(controller, ControlFilter):
        controller = Controller(controller)
    x = as_array(x, "x", ("microphones", "samples"), empty=True)
    require_match(controller.control, len(x), controller.control.sample_rate)
    later = sorted((PathChange(*change) for change in changes), key=lambda change: change.sample)
    starts, ears, acoustic = [], [], None
    for change in [PathChange(0, path, feedback), *later]:
        if change.feedback is not None:
            acoustic = as_array(change.feedback, "feedback", ("outer microphones", "taps"))
        starts.append(whole(change.sample, "a change's sample"))
        ears.append((as_path(change.path), acoustic))
        controller._remember(controller._returns(*ears[-1]).shape[-1])
    parts = [
        controller._close_loop(x[:, start:stop], *ear)
        for start, stop, ear in zip(starts, [*starts[1:], None], ears, strict=True)
    ]
    return Signals(*(np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)))
