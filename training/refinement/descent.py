"""Gradient descent on the closed-loop cost, as a LightningModule."""

from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from torch_ssanc import ControlFilter, ExpectedCost, PathSampler, margin_penalty, stability
from torch_ssanc.inputs import Array, join_rows

from .settings import Schedule

ROUND = 10  # optimiser iterations in one epoch, which is what a checkpoint can resume from
_PENALTY_WEIGHT = 10.0  # on the cost relative to its start
_PENALTY_GROWTH, _MAX_GROWTHS = 4.0, 8
_HEADROOM = 0.04  # of the way from the margin to one; a quadratic penalty settles a little inside its limit


class Refinement(lightning.LightningModule):
    """Minimises the expected cost plus a penalty on `Re C < margin`, from a stable start.

    Args:
        start: The stabilized filter.
        cost: The closed-loop cost.
        settings: Optimiser, iterations and margin.
        checked: `(J, L_g)` design, then guard paths, on which the margin is to hold.
        sample: The paths of the cost, for L-BFGS and for the training curve.
        weights: Of `sample`.
        sampler: Draws Adam's paths.
    """

    history: Tensor

    def __init__(
        self,
        start: ControlFilter,
        cost: ExpectedCost,
        settings: Schedule,
        margin: float,
        checked: Array,
        sample: Array,
        weights: Array,
        sampler: PathSampler,
    ) -> None:
        super().__init__()
        self.control, self.cost, self.settings = start.with_weight(start.weight), cost, settings
        self.checked, self.sample, self.weights, self.sampler = checked, sample, weights, sampler
        self.margin = margin
        self.rounds = -(-settings.iterations // ROUND)
        self.scale = abs(cost(start, sample, weights).item()) or 1.0
        # A buffer, so that it is in checkpoints and comes back from spawned processes.
        self.register_buffer("history", torch.full((self.rounds + 1, 2), torch.nan, dtype=torch.float64))
        self._note_progress(0)

    def train_dataloader(self) -> list[int]:
        return list(range(1 if self.settings.optimizer == "lbfgs" else ROUND))

    def configure_optimizers(self) -> Any:
        weight = self.control.weight
        if self.settings.optimizer == "lbfgs":
            limits: dict[str, Any] = {"max_eval": 3 * ROUND, "tolerance_grad": 0.0, "tolerance_change": 1e-14}
            return torch.optim.LBFGS([weight], max_iter=ROUND, history_size=30, line_search_fn="strong_wolfe", **limits)
        adam = torch.optim.Adam([weight], self.settings.learning_rate * weight.detach().square().mean().sqrt().item())
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.rounds * ROUND)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        """In the second half, each round that ends short of the margin stiffens the penalty."""
        short = self.history[self.rounds // 2 + 1 : self.current_epoch + 1, 1] < self.margin
        self.penalty_weight = _PENALTY_WEIGHT * _PENALTY_GROWTH ** min(int(short.sum()), _MAX_GROWTHS)
        if short[-1:].any() and self.settings.optimizer == "lbfgs":
            self.trainer.optimizers[0].state.clear()  # its curvature is that of the old loss

    def training_step(self, step: int) -> Tensor:
        paths, weights = self.sample, self.weights
        if self.settings.optimizer == "adam":
            # Seeded by the step, so that every process, and a resumed run, draws the same paths.
            rng = np.random.default_rng([self.settings.seed, self.current_epoch, step])
            paths = self.sampler.draw(self.settings.samples or 16, rng)
            weights = np.ones(len(paths))
        return self._loss(paths, weights)

    def on_after_backward(self) -> None:
        if self.cost.spec.feedforward_only and self.control.weight.grad is not None:
            self.control.weight.grad[-1] = 0

    def on_train_epoch_end(self) -> None:
        self._note_progress(self.current_epoch + 1)

    def _loss(self, paths: Array, weights: Array) -> Tensor:
        """The whole loss, with the gradient of this process's share of the paths."""
        batch, count = join_rows(paths, self.checked), len(paths)
        margin = self.margin
        floors = torch.full((len(batch), 1), margin + _HEADROOM * (1 - margin)).to(self.control.weight)
        if np.array_equal(batch[:count], batch[count : 2 * count]):
            batch, floors = batch[count:], floors[count:]  # the cost's paths are the design paths themselves
        else:
            floors[:count] /= 2  # drawn paths need not keep the margin, only stay clear of howling
        processes = self.trainer.world_size
        mine = slice(self.global_rank, None, processes)
        terms = self.cost.terms(self.control, batch[mine])
        parts = floors.new_zeros(3, len(batch))
        parts[:, mine] = torch.stack([terms.costs, margin_penalty(terms.loop, floors[mine]), terms.loop.real.amin(-1)])
        # The line search must see one value everywhere; DDP averages the gradients, so they are scaled up.
        whole = self.trainer.strategy.reduce(parts.detach().clone(), reduce_op="sum")
        costs, penalties, _ = whole + processes * (parts - parts.detach())
        if self.settings.optimizer == "adam" and (safe := whole[2, :count] > 0).any():
            weights = safe.cpu().numpy()  # a draw that may howl has no cost to speak of, only its penalty
        return (
            costs[:count] @ self.cost.shares(costs[:count], weights) / self.scale
            + self.penalty_weight * penalties.sum()
        )

    @torch.no_grad()
    def _note_progress(self, rounds: int) -> None:
        counted = self.sample[self.weights > 0]
        if self.control.weight.isfinite().all() and stability(self.control, counted).stable.all():
            self.history[rounds, 0] = self.cost(self.control, self.sample, self.weights)
        self.history[rounds, 1] = self.cost.terms(self.control, self.checked).loop.real.min()
