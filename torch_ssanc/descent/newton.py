"""Damped Gauss-Newton descent, for any kind of filter."""

import math
from collections.abc import Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from ..designs.expected_cost import worst_shares
from ..filters import Filter
from ..inputs import Array
from .constrained_cost import ConstrainedCost, Terms
from .goal import Goal
from .local_model import LocalModel, local_model

Kind = TypeVar("Kind", bound=Filter, covariant=True)

_SOLVES = 4


class Space(Protocol[Kind]):
    """Real coordinates for one kind of filter."""

    def responses(self, point: Array) -> Tensor:
        """`(K+1, F)` on the cost's grid."""

    def step(self, point: Array, model: LocalModel, damping: float, fresh: bool) -> Array:
        """The change that minimises the model, shortened by `damping`. Unless `fresh`, it may reuse earlier work."""

    def control(self, point: Array) -> Kind: ...


class _Measured(NamedTuple):
    value: float
    plain: float  # without the penalties
    taps: Tensor
    terms: Terms
    shares: Tensor  # each ear's, of the cost


class Descent(Generic[Kind]):
    """One run from `point`, which must be stable. No step is taken that would make a checked loop howl.

    Args:
        length: Steps in a round; between rounds the penalties and mu move.
        tolerance: It has converged when a round changes the cost by less than this share.

    Attributes:
        point: Where it is now.
        history: Rows of the step, the cost and the least distance of C from the origin, one for each round.
        settled: Whether the promises held on the grid, and the target too, after the last round.
    """

    def __init__(
        self,
        space: Space[Kind],
        cost: ConstrainedCost,
        goal: Goal,
        point: Array,
        length: int = 4,
        tolerance: float = 1e-3,
    ) -> None:
        self._length, self._tolerance = length, tolerance
        self.space, self.cost, self.goal, self.point = space, cost, goal, point
        self.drawn = None if goal.sample is goal.promises.ears else cost.batch(goal.sample)
        self.history: list[list[float]] = []
        self.settled, self._finished, self._damping = False, False, 1.0
        self._here: _Measured = self._measure(point)
        self._note(0)

    @property
    def control(self) -> Kind:
        return self.space.control(self.point)

    @property
    def value(self) -> float:
        """The cost with its penalties."""
        return self._here.value

    def run(self, steps: int, spare: int = 0, tune: bool = True) -> None:
        """Until converged or after step `steps`, and for up to `spare` more while a promise or the target is missed."""
        self._finished = False
        for _ in self.rounds(steps, spare, tune):
            pass

    def rounds(self, steps: int, spare: int = 0, tune: bool = True) -> Iterator[int]:
        """`run`, pausing after each round with the number of steps so far."""
        while not self._finished and (done := int(self.history[-1][0])) < steps + spare:
            for index in range(self._length):
                before = self.value
                if not self._step(fresh=index == 0) or before - self.value < 0.05 * self._tolerance * abs(self.value):
                    break
            self._note(done := done + self._length)
            kept = self.cost.update(self._here.terms)
            self.settled = (not tune or self._tune()) and kept
            self._stand()
            (_, before, _), (_, now, _) = self.history[-2:]
            self._finished = self.settled and (done >= steps or abs(now - before) <= self._tolerance * abs(now))
            yield done

    def tighten(self, shortfalls: dict[str, float]) -> None:
        self.cost.tighten(shortfalls)
        self._stand()

    def state_dict(self) -> dict[str, Any]:
        own = {"history": self.history, "damping": self._damping, "finished": self._finished}
        return own | {"point": torch.tensor(self.point), "cost": self.cost.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self._damping, self._finished = state["history"], state["damping"], state["finished"]
        self.point = state["point"].numpy()
        self.cost.load_state_dict(state["cost"])
        self.cost.prepare()
        self._stand()

    def _step(self, fresh: bool) -> bool:
        here = self._here
        model = local_model(self.cost, here.taps, here.terms, here.shares, self.drawn)
        for attempt in range(_SOLVES):
            change = self.space.step(self.point, model, self._damping, fresh or attempt > 0)
            for share in (1, 1 / 3):  # a shorter step is far cheaper than solving again
                there = self._measure(self.point + share * change)
                if there.value < here.value and not self._howls(there.terms.loop):
                    self.point, self._here = self.point + share * change, there
                    self._damping = max(self._damping * (0.25 if share == 1 else 4), 1e-9)
                    return True
            self._damping *= 10
        self._damping = min(self._damping, 1e3)
        return False

    def _stand(self) -> None:
        """Measure again, after the loss has changed."""
        self._here = self._measure(self.point)

    def _measure(self, point: Array) -> _Measured:
        taps = self.space.responses(point)
        terms = self.cost.terms(taps)
        costs = terms.costs if self.drawn is None else self.cost.drawn(taps, self.drawn)[0]
        shares = worst_shares(costs, self.goal.weights, self.goal.cvar)
        plain = float(costs @ shares + self.cost.ridge_term(taps))
        return _Measured(plain + float(sum(self.cost.penalty_terms(terms))), plain, taps, terms, shares)

    def _howls(self, loop: Tensor) -> bool:
        """Whether C goes round the origin, or comes so near that the grid could miss it."""
        near = (loop.real <= 0.2 * self.cost.floor).any(-1)
        if not near.any():
            return False
        turns = (loop[near, 1:] * loop[near, :-1].conj()).angle().sum(-1).abs().max()
        least = min(0.2 * self.cost.floor, float(self._here.terms.loop.abs().min()))
        return bool(turns > math.pi / 2 or loop[near].abs().min() < least)

    def _note(self, done: int) -> None:
        self.history.append([done, self._here.plain, float(self.cost.distance(self._here.terms.loop).min())])

    def _tune(self) -> bool:
        """Move mu towards the target, and tell whether that is met."""
        if (target := self.goal.target) is None:
            return True
        mu, miss = self.cost.mu.item(), target.miss(self.control, check=False)
        if not target.is_met(3 * miss, mu):
            self.cost.set_mu(target.next_mu(mu, miss, longest=0.5))
        return target.is_met(2 * miss, mu)
