"""Gradient descent on an FIR filter's closed-loop cost, as a LightningModule."""

import math
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from torch_ssanc import ControlFilter, PathSampler, stability
from torch_ssanc.descent.constrained_cost import Batch, Terms
from torch_ssanc.descent.goal import Goal
from torch_ssanc.descent.tap_space import TapSpace
from torch_ssanc.designs.expected_cost import worst_shares
from torch_ssanc.inputs import Array

from .coordinates import Coordinates
from .settings import ROUND, Schedule

_SPARE_ROUNDS = 20  # beyond those asked for, while a limit or the target is still missed
_CONVERGED = 2e-4  # relative change of the cost in a round
_LOSS_SCALE = 1e3  # torch's L-BFGS has absolute thresholds


class Refinement(lightning.LightningModule):
    """Minimises a `ConstrainedCost` from a stable start, in rounds. Between them the penalties and mu move.

    Args:
        start: The stabilized filter.
        goal: The cost and the promises.
        schedule: The optimiser's settings.
        sampler: Draws Adam's paths.

    Attributes:
        history: `(rounds + 1, 2)`: the cost, and the least `Re C` on the design and guard paths; NaN where not reached.
    """

    history: Tensor
    finished: Tensor

    def __init__(self, start: ControlFilter, goal: Goal, schedule: Schedule, sampler: PathSampler) -> None:
        super().__init__()
        self.goal, self.schedule, self.sampler, self._start = goal, schedule, sampler, [start]  # a list is not trained
        space = TapSpace(start, goal, stiffness=10.0)  # gradient steps stall on more
        self.cost, self.coordinates = space.cost, Coordinates(space, whiten=schedule.optimizer == "lbfgs")
        self.rounds = -(-schedule.iterations // ROUND)
        self.most_rounds = self.rounds + _SPARE_ROUNDS * bool(self.rounds and (goal.promises.limits or goal.target))
        # A buffer, so that it is in checkpoints and comes back from spawned processes.
        self.register_buffer("history", torch.full((self.most_rounds + 1, 2), torch.nan, dtype=torch.float64))
        self.register_buffer("finished", torch.tensor(False))
        self.prepare()
        self._note_progress(0)
        self.scale = _LOSS_SCALE / (abs(self.history[0, 0].item()) or 1.0)

    @property
    def control(self) -> ControlFilter:
        return self._start[0].with_weight(self.coordinates.weight().detach().cpu().double())

    def curve(self) -> Array:
        """`(rounds + 1, 3)` for the rounds so far: the iteration, then `history`."""
        history = self.history.cpu().double().numpy()
        return np.c_[ROUND * np.arange(len(history)), history][np.isfinite(history[:, 1])]

    def prepare(self) -> None:
        self.cost.prepare()
        self.coordinates.prepare()
        self.sample = None if self.goal.sample is self.goal.promises.ears else self.cost.batch(self.goal.sample)

    def on_train_start(self) -> None:
        self.prepare()

    def train_dataloader(self) -> list[int]:
        return list(range(1 if self.schedule.optimizer == "lbfgs" else ROUND))

    def configure_optimizers(self) -> Any:
        step = self.coordinates.step
        if self.schedule.optimizer == "lbfgs":
            limits: dict[str, Any] = {"max_eval": 3 * ROUND, "tolerance_grad": 0.0, "tolerance_change": 1e-11}
            return torch.optim.LBFGS([step], max_iter=ROUND, history_size=20, line_search_fn="strong_wolfe", **limits)
        rate = self.schedule.learning_rate * self._start[0].weight.detach().square().mean().sqrt().item()
        adam = torch.optim.Adam([step], rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.rounds * ROUND)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_batch_start(self, batch: Any, index: int) -> int | None:
        if self.finished:  # resumed after the last round
            self.trainer.should_stop = True
            return -1
        if state := self.trainer.optimizers[0].state.get(self.coordinates.step):
            # The loss has changed since L-BFGS's last step, so that step says nothing about its curvature.
            state |= {"t": 0.0} if "t" in state else {}
        return None

    def training_step(self, step: int) -> Tensor:
        if self.schedule.optimizer == "lbfgs":
            return self._loss(self.sample, self.goal.weights)
        # Seeded by the step, so that every process, and a resumed run, draws the same paths.
        rng = np.random.default_rng([self.schedule.seed, self.current_epoch, step])
        drawn = self.goal.promises.ears.paired(self.sampler.draw(self.schedule.samples or 16, rng))
        return self._loss(self.cost.batch(drawn), None)

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        if self.finished:
            return
        done, target = self.current_epoch + 1, self.goal.target
        kept = self.cost.update(self._note_progress(done))
        if diverged := not self.coordinates.step.isfinite().all():
            kept = False
        elif target is not None:
            miss, mu = target.miss(self.control, check=False), self.cost.mu.item()
            if not target.is_met(3 * miss, mu):
                self.cost.set_mu(target.next_mu(mu, miss, longest=0.4))
                kept &= target.is_met(2 * miss, mu)
        before, now = self.history[done - 1 : done + 1, 0].tolist()
        converged = self.schedule.optimizer == "lbfgs" and abs(now - before) <= _CONVERGED * abs(now)
        if diverged or (kept and (converged or done >= self.rounds)):
            self.finished.fill_(True)
            self.trainer.should_stop = True

    def _loss(self, drawn: Batch | None, weights: Array | None) -> Tensor:
        """The whole loss, with the gradient of this process's share of the paths. `drawn` replaces the design ears."""
        processes, taps = self.trainer.world_size, self.coordinates()
        mine = slice(self.global_rank, None, processes)
        terms = self.cost.terms(taps, mine)
        own, shared = self.cost.penalty_terms(terms, mine)
        parts = own.new_zeros(3, self.cost.count if drawn is None else len(drawn.residuals))
        if drawn is None:
            parts[0, mine] = terms.costs
        else:
            parts[0, mine], loop, penalty = self.cost.drawn(taps, drawn.rows(mine))
            parts[1, mine], own = loop.real.amin(-1), own + penalty
        parts[2, 0] = own
        # The line search must see one value everywhere; DDP averages the gradients, so they are scaled up.
        whole = self.trainer.strategy.reduce(parts.detach().clone(), reduce_op="sum")
        costs, _, penalties = whole + processes * (parts - parts.detach())
        if weights is None and (safe := whole[1] > 0).any():
            weights = safe.cpu().numpy()  # a draw that may howl has no cost to speak of, only its penalty
        cost = costs @ worst_shares(costs, weights, self.goal.cvar) + self.cost.ridge_term(taps)
        return self.scale * (cost + penalties[0] + shared)

    @torch.no_grad()
    def _note_progress(self, rounds: int) -> Terms:
        taps, goal = self.coordinates(), self.goal
        terms = self.cost.terms(taps)
        costs, loop = (terms.costs, terms.loop) if self.sample is None else self.cost.drawn(taps, self.sample)[:2]
        least = loop.real.min().item()
        if least > 0.1 or (
            math.isfinite(least) and stability(self.control, goal.sample[goal.weights > 0]).stable.all()
        ):
            self.history[rounds, 0] = costs @ worst_shares(costs, goal.weights, goal.cvar) + self.cost.ridge_term(taps)
        self.history[rounds, 1] = terms.loop.real.min()
        return terms
