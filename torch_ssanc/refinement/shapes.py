"""Training an adaptive filter's shapes with Lightning."""

from typing import Any

import lightning
import torch

from ..chip import Chip
from ..designs.request import DesignRequest
from ..designs.shapes.closed_form import adaptive_record, within_promises
from ..designs.shapes.training import ShapeTraining
from ..filters.adaptive import AdaptiveFilter
from ..numerics.threads import one_thread
from .trainer import fit_until_interrupted, plain_trainer

_LEARNING_RATE = 0.06


class ShapesModule(lightning.LightningModule):
    """One epoch of Adam, with a learning rate that rises and then falls to zero."""

    def __init__(self, model: ShapeTraining, steps: int) -> None:
        super().__init__()
        self.model = model
        self.steps = steps

    def train_dataloader(self) -> list[int]:
        return list(range(self.steps))

    def training_step(self, step: int) -> torch.Tensor:
        return self.model.loss(step)

    def configure_optimizers(self) -> Any:
        adam = torch.optim.Adam(self.parameters(), _LEARNING_RATE)
        warm_up = max(self.steps // 20, 1)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            adam, lambda step: min((step + 1) / warm_up, 1) * (1 - step / self.steps)
        )
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


@one_thread()
def train_shapes(request: DesignRequest, start: AdaptiveFilter, chip: Chip, steps: int, seed: int) -> AdaptiveFilter:
    """A new filter, whose `record["improved"]` is false if training did not beat `start` or failed the exact check."""

    def loss_of(control: AdaptiveFilter) -> float:
        judge = ShapeTraining(request, control, chip, seed)
        with torch.no_grad():
            return sum(judge.loss(steps + draw).item() for draw in range(8))

    trained = None
    if steps:
        model = ShapeTraining(request, start, chip, seed)
        trainer = plain_trainer(accelerator="cpu", devices=1, max_epochs=1, gradient_clip_val=5.0)
        fit_until_interrupted(trainer, ShapesModule(model, steps))
        if all(parameter.isfinite().all() for parameter in model.parameters()):
            trained = within_promises(request, model.control())
    if trained is not None and loss_of(trained) >= loss_of(start):
        trained = None
    control = trained or start.copy()
    control.record = adaptive_record(request, control, "adaptive") | {
        "word": chip.word,
        "improved": trained is not None,
    }
    return control
