"""Training a post-filter's network with Lightning."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor

from ..designs.postfilter.examples import ExampleMaker, Examples
from ..designs.postfilter.loss import PostFilterLoss
from ..designs.request import DesignRequest
from ..filters.gain_network import GainNetwork
from ..filters.postfilter import PostFilter
from ..numerics.threads import one_thread
from ..support.files import digest
from ..support.terminal import Advance, say, task
from ..synthetic.training_sounds import TrainingSounds
from .trainer import fit_until_interrupted, plain_trainer, saving_to

_BATCH = 16  # places
_EPOCHS = 12  # each ends with a validation and a checkpoint
_LEARNING_RATE = 0.01
_EASING = 0.25  # of the steps, over which the talker's weight rises to its value
_VALIDATION_SHARE = 0.1  # so many more places are drawn for it


class Lessons(NamedTuple):
    """The keys of `postfilter` that the training takes."""

    sounds: TrainingSounds
    places: int
    steps: int
    talker_weight: float
    seed: int


class PostFilterModule(lightning.LightningModule):
    """AdamW, with a learning rate that rises and then falls to zero.

    Attributes:
        curve: `(epochs, 3)`: the steps done, and the loss on the training and on the validation places.
    """

    curve: Tensor

    def __init__(
        self, network: GainNetwork, loss: PostFilterLoss, examples: list[Examples], lessons: Lessons, advance: Advance
    ) -> None:
        super().__init__()
        self.network = network
        self.loss = loss
        self.epochs = min(_EPOCHS, lessons.steps)
        self.register_buffer("curve", torch.zeros(self.epochs, 3, dtype=torch.float64))
        self._training, self._validation = examples
        self._lessons = lessons
        self._advance = advance
        self._steps_per_epoch = math.ceil(lessons.steps / self.epochs)
        self._mean = self._training.features.mean((0, 1))
        self._spread = self._training.features.std((0, 1)).clamp(min=1e-2)
        self._losses: list[Tensor] = []

    def train_dataloader(self) -> list[int]:
        return list(range(self._steps_per_epoch))

    def val_dataloader(self) -> list[int]:
        return [0]

    def training_step(self, step: int) -> Tensor:
        # Drawn from the step's number, so that a resumed run goes on as an unbroken one would.
        rng = np.random.default_rng([self._lessons.seed, self.current_epoch, step])
        batch = self._training.rows(torch.tensor(rng.integers(self._lessons.places, size=_BATCH)))
        done = self.global_step / (self.epochs * self._steps_per_epoch)
        # At first the talker's level does not count, or the gains would run to 1 and stay there before it has learnt.
        loss = self._loss_on(batch, min(done / _EASING, 1))
        self._losses.append(loss.detach())
        self._advance(int(done * self._lessons.steps))
        return loss

    def validation_step(self, _: int) -> None:
        losses = torch.stack(self._losses).mean(), self._loss_on(self._validation)
        self.curve[self.current_epoch] = torch.tensor([self.global_step, *losses])
        self._losses = []

    def configure_optimizers(self) -> Any:
        steps = self.epochs * self._steps_per_epoch
        adam = torch.optim.AdamW(self.parameters(), _LEARNING_RATE, betas=(0.9, 0.98), weight_decay=0.02)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            adam, lambda step: min((step + 1) / (0.1 * steps), 1) * (1 + math.cos(math.pi * step / steps)) / 2
        )
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def trained(self) -> dict[str, Tensor]:
        """The network's layers, with the scaling of the features folded into the first."""
        layers = {name: each.detach() for name, each in self.network.named_parameters()}
        weight = layers["first_weight"] / self._spread
        return layers | {"first_weight": weight, "first_bias": layers["first_bias"] - weight @ self._mean}

    def _loss_on(self, examples: Examples, share: float = 1.0) -> Tensor:
        gains = self.network((examples.features - self._mean) / self._spread)
        return self.loss(gains, examples, share * self._lessons.talker_weight)


def train_postfilter(request: DesignRequest, start: PostFilter, lessons: Lessons, folder: Path | None) -> PostFilter:
    """A new post-filter. Its `record["training"]` is the curve. With a `folder`, an interrupted training is resumed."""
    maker = ExampleMaker(request, start, lessons.sounds, lessons.seed)
    with task("Drawing places to learn from", lessons.places) as advance:
        examples = [maker.make(lessons.places, False, advance)]
        examples.append(maker.make(math.ceil(_VALIDATION_SHARE * lessons.places), True, lambda done: None))
    checkpoint = folder and folder / f"postfilter-{digest(_all_that_decides(start, lessons))[:16]}.ckpt"
    resumed = checkpoint if checkpoint and checkpoint.exists() else None
    if resumed:
        say("Resuming the post-filter's interrupted training.")
    with task("Training the post-filter", lessons.steps) as advance, one_thread():
        loss = PostFilterLoss(maker.bands)
        module = PostFilterModule(start.copy().network, loss, examples, lessons, advance)
        trainer = plain_trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=module.epochs,
            gradient_clip_val=1.0,
            num_sanity_val_steps=0,
            callbacks=saving_to(checkpoint),
            enable_checkpointing=checkpoint is not None,
        )
        fit_until_interrupted(trainer, module, resumed)
    control = start.replaced(start.fixed(), start.cancel, **module.trained())
    control.record = {"training": module.curve.tolist()}
    return control


def _all_that_decides(start: PostFilter, lessons: Lessons) -> Iterator[Any]:
    """Beside the run's own fingerprint, which does not cover the sounds' files."""
    yield from (start.bands, start.network.floor, *lessons[1:])
    yield from (clip.audio for clips in lessons.sounds for clip in clips)
