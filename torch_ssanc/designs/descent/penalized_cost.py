"""What a descent minimises: the cost, plus a penalty for each constraint."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...acoustics.powers import passive_power
from ...filters import Filter
from ...support.inputs import Array
from ..constraints.base import Penalty, PenaltySetting
from ..constraints.margin import MarginPenalty
from ..expected_cost import worst_shares
from ..grid_cost import Evaluation, GridCost, GridEars
from ..grids import Grid
from .local_model import LocalModel
from .objective import Objective
from .own_voice import OwnVoicePenalty


class Measurement(NamedTuple):
    """All that is known about one filter."""

    checked: Evaluation  # on the design ears and guard paths
    sampled: Evaluation  # on the ears of the cost; the same, unless those were drawn
    excesses: list[Tensor]  # one for each penalty
    shares: Tensor  # each sampled ear's part in the cost
    cost: Tensor
    loss: Tensor  # with the penalties


class PenalizedCost(nn.Module):
    """A function of a filter's frequency responses `(K+1, F)` on a grid, whatever kind of filter gives them.

    A descent runs in rounds. Within a round this function stays fixed; `end_round` moves the penalties and mu.

    Args:
        chip_rate: The sample rate of biquads; `None` for an FIR filter.
        model: Its internal model.
        curvature: As for `PenaltySetting`.

    Attributes:
        grid_cost: Evaluates the cost without the penalties, at the present mu.
        checked: The design ears and guard paths.
        scale: About what a good filter costs.
    """

    mu: Tensor

    def __init__(
        self, objective: Objective, grid: Grid, chip_rate: int | None, model: Array, curvature: Array | None = None
    ) -> None:
        super().__init__()
        request = objective.request
        mu = objective.spec.mu
        self.objective = objective
        self.grid = grid
        self.model = model
        self.register_buffer("mu", torch.tensor(mu, dtype=torch.float64))
        plants = grid.plants(request.ears)
        residuals = grid.residuals(request.checked, model)
        self.scale = 0.1 * float(passive_power(grid.sound.plus(mu, grid.speech), plants).sum(-1).mean()) or 1.0
        secondary = grid.plants(request.checked).secondary
        self._setting = PenaltySetting(grid, plants, residuals, secondary, self.scale, curvature)
        self._constraints = request.promises(chip_rate).constraints
        self.penalties: list[Penalty] = [constraint.penalty(self._setting) for constraint in self._constraints]
        if request.own_voice and chip_rate is not None:
            self.penalties.append(OwnVoicePenalty(request.own_voice, request.weights, self._setting))
        self._registered = nn.ModuleList(self.penalties)  # so that their state is saved and moved with this module
        self.prepare()

    @property
    def margin(self) -> MarginPenalty:
        return next(penalty for penalty in self.penalties if isinstance(penalty, MarginPenalty))

    def prepare(self) -> None:
        """Make the tensors that follow from the buffers; call it when mu, the precision or the device changes."""
        self.grid_cost = GridCost(self.grid, dataclasses.replace(self.objective.spec, mu=self.mu.item()), self.mu)
        tensor = self.grid_cost.tensor
        self.checked = GridEars(self._setting.plants.map(tensor), tensor(self._setting.residuals))
        self.drawn = self.grid_cost.place(self.objective.sample, self.model) if self.objective.is_drawn else None
        self._passive = self.grid_cost.passive(self.checked)
        for penalty in self.penalties:
            penalty.prepare(self.grid_cost, self.checked)

    def fresh(self) -> "PenalizedCost":
        """A copy with its own mu and penalties, on the same grid."""
        shared = (self.objective, self.grid, self._setting, self._constraints)
        return copy.deepcopy(self, {id(part): part for part in shared})

    def set_mu(self, mu: float) -> None:
        self.mu.fill_(mu)
        self.prepare()

    def on_checked(self, responses: Tensor, rows: slice = slice(None)) -> Evaluation:
        return self.grid_cost(responses, self.checked, rows, self._passive)

    def measure(self, responses: Tensor) -> Measurement:
        checked = self.on_checked(responses)
        sampled = checked if self.drawn is None else self.grid_cost(responses, self.drawn)
        shares = worst_shares(sampled.costs, self.objective.weights, self.objective.cvar)
        cost = sampled.costs @ shares + self.grid_cost.regularization(responses)
        excesses = [penalty.excess(checked) for penalty in self.penalties]
        penalties = sum(penalty(excess) for penalty, excess in zip(self.penalties, excesses, strict=True))
        return Measurement(checked, sampled, excesses, shares, cost, cost + penalties)

    def local_model(self, here: Measurement) -> LocalModel:
        model = LocalModel.of_cost(self.grid_cost, here.sampled, here.shares)
        for penalty, excess in zip(self.penalties, here.excesses, strict=True):
            penalty.add_to(model, here.checked, excess)
        return model

    def damping_curvature(self) -> Tensor:
        """`(K+1, F)`: what damping adds to the curvature. It keeps a step out of limits that do not bind yet."""
        own = self._setting.curvature
        curvature = torch.tensor(np.zeros(self.grid_cost.ridge.shape) if own is None else own)
        for penalty in self.penalties:
            penalty.add_damping(curvature)
        return curvature

    def end_round(self, here: Measurement) -> bool:
        """Move the penalties, and tell whether all constraints hold on the grid."""
        for penalty, excess in zip(self.penalties, here.excesses, strict=True):
            penalty.end_round(here.checked, excess)
        return all(penalty.holds for penalty in self.penalties)

    def steer_mu(self, control: Filter, longest_step: float) -> bool:
        """Move mu towards the distortion target by at most so many decades, and tell whether the target is met.

        It keeps steering until a third of the tolerance is left, and calls the target met at half of it.
        """
        target = self.objective.request.target
        if target is None:
            return True
        mu = self.mu.item()
        miss = target.miss(control, check=False)
        if not target.is_met(3 * miss, mu):
            self.set_mu(target.next_mu(mu, miss, longest=longest_step))
        return target.is_met(2 * miss, mu)

    def tighten(self, control: Filter) -> None:
        """Aim further inside wherever the exact check finds `control` wanting."""
        for constraint, penalty in zip(self._constraints, self.penalties, strict=False):
            if (shortfall := constraint.shortfall(control)) > 0:
                penalty.tighten(shortfall)
        self.prepare()
