"""The margin and the limits together, as every design and the export check them."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...filters import Filter
from ...support.inputs import Array
from .base import Conditions, Constraint
from .gain import Gain, UnmeasuredTreble
from .hiss import Hiss
from .margin import Margin
from .overshoot import Overshoot

# By their keys in `Limits`, after the margin. They are checked in this order, so the slow ones come last.
CONSTRAINTS: dict[str, Callable[[Any, Conditions], Constraint]] = {
    "margin": Margin,
    "gain": Gain,
    "hiss": Hiss,
    "overshoot": Overshoot,
}


class Promises:
    """Constraints that a filter must keep.

    Args:
        values: The margin and the limits, by their keys.
        treble: Where the paths are unknown to a filter of this rate, if anywhere.
    """

    def __init__(
        self, values: Mapping[str, Any], conditions: Conditions, treble: UnmeasuredTreble | None = None
    ) -> None:
        by_key = {key: build(values[key], conditions) for key, build in CONSTRAINTS.items() if key in values}
        if treble is not None:
            by_key["gain"] = Gain(values.get("gain"), conditions, treble)
        self.constraints = [by_key[key] for key in CONSTRAINTS if key in by_key]
        ears = conditions.ears
        quieter = conditions.tolerance.leakage
        if "overshoot" in values and quieter and ears is not None and ears.primary is not None:
            self.constraints.append(Overshoot(values["overshoot"], conditions, 10 ** (-quieter / 20)))

    @property
    def margin(self) -> Margin:
        return next(each for each in self.constraints if isinstance(each, Margin))

    def without(self, key: str) -> "Promises":
        fewer = copy.copy(self)
        fewer.constraints = [constraint for constraint in self.constraints if constraint.key != key]
        return fewer

    def broken(self, control: Filter, unrounded: Filter | None = None) -> InputError | None:
        """The first promise that the filter breaks, as an error to raise.

        Given the filter before it was rounded for a device, only what that rounding lost counts.
        """
        for constraint in self.constraints:
            excess = constraint.worst_excess(control)
            if unrounded is not None and excess.max() > 0:
                lost = (excess > constraint.slack) & (constraint.worst_excess(unrounded) <= 1e-6)
                excess = np.where(lost, excess, -np.inf)
            if not excess.max() <= 0:
                return constraint.error(constraint.message(control, excess))
        return None

    def room(self, control: Filter) -> Array:
        """How far each promise is from failing, roughly in dB. It is for searches; `broken` has the last word."""
        return np.concatenate([constraint.room(control) for constraint in self.constraints])
