"""L-BFGS and Adam on an FIR filter's taps."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...filters.fir import ControlFilter
from ...loop.stability import stability
from ...support.inputs import Array, non_negative, one_of, whole
from ..expected_cost import worst_shares
from ..grid_cost import GridEars
from ..samplers import PathSampler
from .coordinates import Coordinates
from .objective import Objective
from .penalized_cost import Measurement
from .tap_space import TapSpace

ROUND = 10  # optimiser iterations between updates of the penalties; a checkpoint can resume from each
_SPARE_ROUNDS = 20  # beyond those asked for, while a limit or the target is still missed
_CONVERGED = 2e-4  # relative change of the cost in a round
_LOSS_SCALE = 1e3  # torch's L-BFGS has absolute thresholds
_LONGEST_MU_STEP = 0.4  # decades
_COST, _LEAST_LOOP, _PENALTY = range(3)  # the columns of `progress` (the first two), and the rows of the loss's table


@dataclass(frozen=True)
class Schedule:
    """The optimiser's settings, as `training.refinement.refine` documents them."""

    optimizer: str = "auto"
    iterations: int = 200
    learning_rate: float = 0.01
    samples: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        one_of(self.optimizer, "optimizer", ("auto", "newton", "lbfgs", "adam"))
        non_negative(self.learning_rate, "learning_rate")
        whole(self.iterations, "iterations")
        whole(self.seed, "seed")
        if self.samples is not None:
            whole(self.samples, "samples", 1)


class _LBFGS(torch.optim.LBFGS):
    """torch's, without the wrappers that shield it from `torch.compile`. Those import the compiler, which takes 2 s."""

    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
    state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)
    zero_grad = inspect.unwrap(torch.optim.Optimizer.zero_grad)


class GradientDescent(nn.Module):
    """Minimises a `PenalizedCost` from a stable start, in rounds. `rounds` runs it here; a trainer can run its parts.

    Args:
        sampler: Draws Adam's paths.

    Attributes:
        progress: `(most_rounds + 1, 2)`: the cost, and the least `Re C` on the checked paths; NaN where not reached.
    """

    progress: Tensor
    finished: Tensor

    def __init__(self, start: ControlFilter, objective: Objective, schedule: Schedule, sampler: PathSampler) -> None:
        super().__init__()
        self.objective = objective
        self.schedule = schedule
        self.sampler = sampler
        self._with_weight = start.with_weight
        space = TapSpace(start, objective, stiffness=10.0)  # gradient steps stall on more
        self.cost = space.cost
        self.coordinates = Coordinates(space, whiten=schedule.optimizer == "lbfgs")
        self.steps_per_round = 1 if schedule.optimizer == "lbfgs" else ROUND  # L-BFGS iterates within its step
        self.planned_rounds = self.most_rounds = math.ceil(schedule.iterations / ROUND)
        if self.planned_rounds and (objective.request.limits or objective.request.target):
            self.most_rounds += _SPARE_ROUNDS
        # Buffers, so that they are in checkpoints and come back from spawned processes.
        self.register_buffer("progress", torch.full((self.most_rounds + 1, 2), torch.nan, dtype=torch.float64))
        self.register_buffer("finished", torch.tensor(False))
        self._record(0)
        self._loss_scale = _LOSS_SCALE / (abs(self.progress[0, _COST].item()) or 1.0)

    @property
    def control(self) -> ControlFilter | None:
        """`None` if the descent diverged."""
        weight = self.coordinates.weight().detach().cpu().double()
        return self._with_weight(weight) if weight.isfinite().all() else None

    @property
    def history(self) -> list[list[float]]:
        """For the rounds so far: the iteration, then `progress`."""
        progress = self.progress.cpu().double().numpy()
        return np.c_[ROUND * np.arange(len(progress)), progress][np.isfinite(progress[:, _LEAST_LOOP])].tolist()

    def prepare(self) -> None:
        """Call it when the precision or the device changes, or a state was loaded."""
        self.cost.prepare()
        self.coordinates.prepare()

    def make_optimizer(self) -> tuple[torch.optim.Optimizer, Any]:
        """With its learning-rate scheduler, if it has one."""
        step = self.coordinates.step
        if self.schedule.optimizer == "lbfgs":
            limits: dict[str, Any] = {"max_eval": 3 * ROUND, "tolerance_grad": 0.0, "tolerance_change": 1e-11}
            return _LBFGS([step], max_iter=ROUND, history_size=20, line_search_fn="strong_wolfe", **limits), None
        rate = self.schedule.learning_rate * self.coordinates.start.square().mean().sqrt().item()
        adam = torch.optim.Adam([step], rate)
        return adam, torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.planned_rounds * ROUND)

    def rounds(self, optimizer: torch.optim.Optimizer, scheduler: Any) -> Iterator[int]:
        """Run in this process, from the last finished round. It pauses after each with the iterations so far."""
        for index in range(len(self.history) - 1, self.most_rounds):
            if self.finished:
                return
            self.begin_round(optimizer)
            for step in range(self.steps_per_round):

                def closure(index: int = index, step: int = step) -> Any:
                    optimizer.zero_grad()
                    loss = self.loss(index, step)
                    loss.backward()
                    return loss

                with torch.enable_grad():
                    optimizer.step(closure)
                if scheduler is not None:
                    scheduler.step()
            self.end_round(index)
            yield (index + 1) * ROUND

    def begin_round(self, optimizer: torch.optim.Optimizer) -> None:
        """The loss has changed since L-BFGS's last step. Setting that step's length to 0 keeps it out of its memory."""
        state = optimizer.state.get(self.coordinates.step, {})
        if "t" in state:
            state["t"] = 0.0

    def loss(
        self,
        round_index: int,
        step: int,
        process: int = 0,
        processes: int = 1,
        sum_over_processes: Callable[[Tensor], Tensor] = torch.clone,
    ) -> Tensor:
        """The whole loss, with the gradient of this process's share of the paths."""
        drawn, weights = self._paths(round_index, step)
        responses = self.coordinates()
        mine = slice(process, None, processes)
        checked = self.cost.on_checked(responses, mine)
        penalties = self.cost.penalties
        own_penalty = sum(penalty(penalty.excess(checked), mine) for penalty in penalties if penalty.per_ear)
        shared_penalty = sum(penalty(penalty.excess(checked)) for penalty in penalties if not penalty.per_ear)
        # One table for all that the processes exchange: each path's cost and least Re C, and the penalties' sum.
        table = checked.costs.new_zeros(3, len((drawn or self.cost.checked).plants.secondary))
        if drawn is None:
            table[_COST, mine] = checked.costs
        else:
            sampled = self.cost.grid_cost(responses, drawn, mine)
            table[_COST, mine] = sampled.costs
            table[_LEAST_LOOP, mine] = sampled.loop.real.amin(-1)
            own_penalty = own_penalty + self.cost.margin.on_drawn_paths(sampled.loop)
        table[_PENALTY, 0] = own_penalty
        # The line search must see one value everywhere. DDP averages the gradients, so they are scaled up.
        total = sum_over_processes(table.detach().clone())
        costs, _, summed_penalty = total + processes * (table - table.detach())
        if weights is None and (safe := total[_LEAST_LOOP] > 0).any():
            weights = safe.cpu().numpy()  # a draw that may howl has no cost to speak of, only its penalty
        cost = costs @ worst_shares(costs, weights, self.objective.cvar) + self.cost.grid_cost.regularization(responses)
        return self._loss_scale * (cost + summed_penalty[0] + shared_penalty)

    @torch.no_grad()
    def end_round(self, index: int) -> None:
        """Move the penalties and mu, and set `finished` if there is no more to do."""
        promises_hold = self.cost.end_round(self._record(index + 1))
        control = self.control
        if control is None:
            self.finished.fill_(True)
            return
        on_target = self.cost.steer_mu(control, _LONGEST_MU_STEP)
        before, now = self.progress[index : index + 2, _COST].tolist()
        converged = self.schedule.optimizer == "lbfgs" and abs(now - before) <= _CONVERGED * abs(now)
        self.finished.fill_(promises_hold and on_target and (converged or index + 1 >= self.planned_rounds))

    def _paths(self, round_index: int, step: int) -> tuple[GridEars | None, Array | None]:
        """The ears of this step's cost, or `None` for the design ears; and their weights, or `None` for a new draw."""
        if self.schedule.optimizer == "lbfgs":
            return self.cost.drawn, self.objective.weights
        # Seeded by the step, so that every process, and a resumed run, draws the same paths.
        rng = np.random.default_rng([self.schedule.seed, round_index, step])
        drawn = self.objective.request.ears.paired(self.sampler.draw(self.schedule.samples or 16, rng))
        return self.cost.grid_cost.place(drawn, self.cost.model), None

    @torch.no_grad()
    def _record(self, rounds: int) -> Measurement:
        """The cost of a loop that howls has no meaning, and stays NaN."""
        here = self.cost.measure(self.coordinates())
        control = self.control
        ears = self.objective.sample[self.objective.weights > 0]
        if here.sampled.loop.real.min() > 0.1 or (control is not None and stability(control, ears).stable.all()):
            self.progress[rounds, _COST] = here.cost
        self.progress[rounds, _LEAST_LOOP] = here.checked.loop.real.min()
        return here
