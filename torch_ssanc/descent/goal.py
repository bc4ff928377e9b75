"""All that a descent is asked for, and the choice among its results."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import torch

from ..designs.expected_cost import ExpectedCost, require_share
from ..designs.limits import Promises
from ..designs.tuning import DistortionTarget
from ..ears import Ears
from ..errors import InputError
from ..filters import Filter
from ..inputs import Array
from ..loop import stability
from ..spec import Spec

Kind = TypeVar("Kind", bound=Filter)


@dataclass(frozen=True)
class Goal:
    """The cost to lower, and the promises to keep meanwhile.

    Attributes:
        promises: With the scene and the design ears.
        spec: With both betas given. Under a `target`, its mu is only where the search starts.
        sample: The ears of the cost; `promises.ears` itself unless they were drawn.
        weights: Of `sample`.
        cvar: As for `ExpectedCost`.
    """

    promises: Promises
    spec: Spec
    target: DistortionTarget | None
    sample: Ears
    weights: Array
    cvar: float | None = None

    def __post_init__(self) -> None:
        require_share(self.cvar)

    @torch.no_grad()
    def choose(self, candidates: Iterable[Kind], spec: Spec) -> Kind:
        """Of filters that keep the promises, the one on target that costs least under `spec`."""
        cost = ExpectedCost(self.promises.scene, spec, cvar=self.cvar, check_stability=False)
        drawn = self.sample is not self.promises.ears

        def objective(control: Kind) -> float:
            howls = drawn and not stability(control, self.sample[self.weights > 0]).stable.all()
            return math.inf if howls else cost(control, self.sample, self.weights).item()

        ranked = sorted(candidates, key=objective)
        if not ranked:
            raise InputError("the descent failed, and its start breaks the margin or a limit; start from stabilize")
        if self.target is None:
            return ranked[0]
        misses = []
        for control in ranked:
            misses.append(self.target.miss(control, check=False))
            if self.target.is_met(misses[-1], spec.mu):
                return control
        closest = min(range(len(misses)), key=lambda index: abs(misses[index]))
        raise self.target.refusal(ranked[closest], misses[closest])
