"""What a descent lowers, and the choice among its results."""

import dataclasses
import math
from collections.abc import Iterable
from typing import TypeVar

import torch

from ...ears import Ears
from ...errors import InputError
from ...filters import Filter
from ...loop.stability import stability
from ...spec import Spec
from ...support.inputs import Array
from ..expected_cost import ExpectedCost, require_share
from ..quadratic_form import resolve
from ..request import DesignRequest

Kind = TypeVar("Kind", bound=Filter)

_BETA_UNDER_GAIN_LIMIT = 1e-4  # of the default


@dataclasses.dataclass(frozen=True)
class Objective:
    """The closed-loop cost of a request, averaged over a sample of ears.

    Attributes:
        spec: With both betas given. Under a distortion target, its mu is only where the search starts.
        sample: The ears of the cost; `request.ears` itself unless they were drawn.
        weights: Of `sample`.
        cvar: As for `ExpectedCost`.
    """

    request: DesignRequest
    spec: Spec
    sample: Ears
    weights: Array
    cvar: float | None = None

    def __post_init__(self) -> None:
        require_share(self.cvar)

    @classmethod
    def of(cls, request: DesignRequest, mu: float | None = None) -> "Objective":
        """On the design ears. Default betas only stand in for a gain limit, so under one they are all but dropped."""
        asked = request.spec if mu is None else dataclasses.replace(request.spec, mu=mu)
        spec = resolve(request.scene, asked, request.ears.secondary.shape[-1])
        if request.limits.gain is not None and asked.beta_ff is None:
            beta = _BETA_UNDER_GAIN_LIMIT * (spec.beta_ff or 0.0)
            beta_fb = beta * spec.inner_gain**2 if asked.beta_fb is None else asked.beta_fb
            spec = dataclasses.replace(spec, beta_ff=beta, beta_fb=beta_fb)
        return cls(request, spec, request.ears, request.weights)

    @property
    def is_drawn(self) -> bool:
        return self.sample is not self.request.ears

    @torch.no_grad()
    def choose(self, candidates: Iterable[Kind], spec: Spec) -> Kind:
        """Of filters that keep the promises, the one on target that costs least under `spec`."""
        cost = ExpectedCost(self.request.scene, spec, cvar=self.cvar, check_stability=False)
        target = self.request.target

        def value(control: Kind) -> float:
            howls = self.is_drawn and not stability(control, self.sample[self.weights > 0]).stable.all()
            return math.inf if howls else cost(control, self.sample, self.weights).item()

        ranked = sorted(candidates, key=value)
        if not ranked:
            raise InputError("the descent failed, and its start breaks the margin or a limit; start from stabilize")
        if target is None:
            return ranked[0]
        misses = []
        for control in ranked:
            misses.append(target.miss(control, check=False))
            if target.is_met(misses[-1], spec.mu):
                return control
        closest = min(range(len(misses)), key=lambda index: abs(misses[index]))
        raise target.refusal(ranked[closest], misses[closest])
