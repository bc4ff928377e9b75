"""Damped Gauss-Newton descent, for any kind of filter."""

import math
from collections.abc import Iterator
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor

from ...filters import Filter
from ...support.inputs import Array
from .local_model import LocalModel
from .penalized_cost import Measurement, PenalizedCost

Kind = TypeVar("Kind", bound=Filter, covariant=True)

_SOLVES = 4  # for one step, each with more damping
_LONGEST_MU_STEP = 0.5  # decades


class Space(Protocol[Kind]):
    """Real coordinates for one kind of filter.

    Attributes:
        origin: The coordinates of the filter to start from, which must be stable.
    """

    origin: Array
    cost: PenalizedCost

    def responses(self, point: Array) -> Tensor:
        """`(K+1, F)` on the cost's grid."""

    def step(self, point: Array, model: LocalModel, damping: float, fresh: bool) -> Array:
        """The change that minimises the model, shortened by `damping`. Unless `fresh`, it may reuse earlier work."""

    def control(self, point: Array) -> Kind: ...


class NewtonDescent(Generic[Kind]):
    """One run from the space's origin. No step is taken that would make a checked loop howl.

    Args:
        round_length: Steps in a round; between rounds the penalties and mu move.
        tolerance: It has converged when a round changes the cost by less than this share.

    Attributes:
        point: Where it is now.
        history: Rows of the step, the cost and the least distance of C from the origin, one for each round.
    """

    def __init__(self, space: Space[Kind], round_length: int, tolerance: float = 1e-3) -> None:
        self._round_length = round_length
        self.tolerance = tolerance
        self.space = space
        self.cost = space.cost
        self.point = space.origin
        self.history: list[list[float]] = []
        self._finished = False
        self._damping = 1.0
        self._here: Measurement = self.cost.measure(space.responses(self.point))
        self._record(0)

    @property
    def control(self) -> Kind:
        return self.space.control(self.point)

    @property
    def loss(self) -> float:
        """The cost with its penalties."""
        return float(self._here.loss)

    @property
    def steps_done(self) -> int:
        return int(self.history[-1][0])

    def run(self, steps: int, spare: int = 0, steer_mu: bool = True) -> None:
        """Until converged or after step `steps`, and for up to `spare` more while a promise or the target is missed."""
        self._finished = False
        for _ in self.rounds(steps, spare, steer_mu):
            pass

    def rounds(self, steps: int, spare: int = 0, steer_mu: bool = True) -> Iterator[int]:
        """`run`, pausing after each round with the number of steps so far."""
        while not self._finished and self.steps_done < steps + spare:
            for index in range(self._round_length):
                before = self.loss
                if not self._step(fresh=index == 0) or before - self.loss < 0.05 * self.tolerance * abs(self.loss):
                    break
            _, cost_before, _ = self.history[-1]
            self._record(self.steps_done + self._round_length)
            _, cost_now, _ = self.history[-1]
            promises_hold = self.cost.end_round(self._here)
            on_target = not steer_mu or self.cost.steer_mu(self.control, _LONGEST_MU_STEP)
            self._remeasure()
            converged = abs(cost_now - cost_before) <= self.tolerance * abs(cost_now)
            self._finished = promises_hold and on_target and (converged or self.steps_done >= steps)
            yield self.steps_done

    def tighten(self, control: Filter) -> None:
        """Aim further inside wherever the exact check finds `control` wanting."""
        self.cost.tighten(control)
        self._remeasure()

    def state_dict(self) -> dict[str, Any]:
        own = {"history": self.history, "damping": self._damping, "finished": self._finished}
        return own | {"point": torch.tensor(self.point), "cost": self.cost.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = state["history"]
        self._damping = state["damping"]
        self._finished = state["finished"]
        self.point = state["point"].numpy()
        self.cost.load_state_dict(state["cost"])
        self.cost.prepare()
        self._remeasure()

    def _step(self, fresh: bool) -> bool:
        """Try to move to a lower loss, and tell whether that worked."""
        model = self.cost.local_model(self._here)
        for attempt in range(_SOLVES):
            change = self.space.step(self.point, model, self._damping, fresh or attempt > 0)
            for share in (1, 1 / 3):  # a shorter step is far cheaper than solving again
                there = self.cost.measure(self.space.responses(self.point + share * change))
                if there.loss < self._here.loss and not self._may_howl(there.checked.loop):
                    self.point = self.point + share * change
                    self._here = there
                    self._damping = max(self._damping * (0.25 if share == 1 else 4), 1e-9)
                    return True
            self._damping *= 10
        self._damping = min(self._damping, 1e3)
        return False

    def _remeasure(self) -> None:
        self._here = self.cost.measure(self.space.responses(self.point))

    def _may_howl(self, loop: Tensor) -> bool:
        """Whether C goes round the origin, or comes so near that the grid could miss it."""
        danger = 0.2 * self.cost.margin.floor
        near = (loop.real <= danger).any(-1)
        if not near.any():
            return False
        turns = (loop[near, 1:] * loop[near, :-1].conj()).angle().sum(-1).abs().max()
        least = min(danger, float(self._here.checked.loop.abs().min()))
        return bool(turns > math.pi / 2 or loop[near].abs().min() < least)

    def _record(self, step: int) -> None:
        distance = self.cost.margin.distance(self._here.checked.loop).min()
        self.history.append([step, float(self._here.cost), float(distance)])
