"""Running a gradient descent under Lightning, for other devices, several of them, or 32 bits."""

import functools
import logging
import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from ..designs.descent.gradient import ROUND, GradientDescent
from ..errors import InputError
from ..support.files import save_checkpoint, write_atomically
from ..support.processes import children_killed_on_error, exit_with_parent, short_temporary_folder
from ..support.terminal import Advance, is_printing, printing, task
from .devices import Devices
from .log import LOG_NAME, log_csv

# At import, so that it holds in spawned processes too.
for _name in ("lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_name).setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="lightning")


def train(descent: GradientDescent, settings: Devices, checkpoint: Path | None) -> None:
    """Run to the end. With a checkpoint: keep it and a log beside it, and resume from it."""
    trainer = _trainer(settings, descent.most_rounds, checkpoint)
    module = DescentModule(descent)
    count = len(descent.objective.request.ears)
    if trainer.world_size > count:
        raise InputError(f"trainer.devices is {trainer.world_size}, more than the {count} paths to share")
    if checkpoint and not checkpoint.exists():
        checkpoint = None
    module.to(torch.float64 if str(settings.precision) == "64" else torch.float32)
    with children_killed_on_error(), short_temporary_folder():
        fit_until_interrupted(trainer, module, checkpoint)
    descent.cpu().prepare()


def fit_until_interrupted(
    trainer: lightning.Trainer, module: lightning.LightningModule, resume_from: Path | None = None
) -> None:
    try:
        trainer.fit(module, ckpt_path=resume_from, weights_only=True)
    except (SystemExit, SIGTERMException) as signal:  # Lightning turns both signals into an exit, one with status 0
        raise KeyboardInterrupt from signal


def saving_to(checkpoint: Path | None) -> list[lightning.Callback]:
    """The callback that writes it after each epoch, if there is one."""
    if checkpoint is None:
        return []
    return [
        ModelCheckpoint(checkpoint.parent, checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True)
    ]


class DescentModule(lightning.LightningModule):
    """Hands a descent's parts to Lightning. An epoch is one of its rounds."""

    def __init__(self, descent: GradientDescent) -> None:
        super().__init__()
        self.descent = descent

    def on_train_start(self) -> None:
        self.descent.prepare()

    def train_dataloader(self) -> list[int]:
        return list(range(self.descent.steps_per_round))

    def configure_optimizers(self) -> Any:
        optimizer, scheduler = self.descent.make_optimizer()
        if scheduler is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_train_batch_start(self, batch: Any, index: int) -> int | None:
        if self.descent.finished:  # resumed after the last round
            self.trainer.should_stop = True
            return -1
        self.descent.begin_round(self.trainer.optimizers[0])
        return None

    def training_step(self, step: int) -> torch.Tensor:
        total = functools.partial(self.trainer.strategy.reduce, reduce_op="sum")
        return self.descent.loss(self.current_epoch, step, self.global_rank, self.trainer.world_size, total)

    def on_train_epoch_end(self) -> None:
        if not self.descent.finished:
            self.descent.end_round(self.current_epoch)
        self.trainer.should_stop = bool(self.descent.finished)


def plain_trainer(enable_checkpointing: bool = False, **options: Any) -> lightning.Trainer:
    """One that prints and logs nothing of its own."""
    return lightning.Trainer(
        # It runs on one machine, so a cluster's variables, such as SLURM_NTASKS, are not meant for it.
        plugins=[_AtomicCheckpoints(), LightningEnvironment()],
        enable_checkpointing=enable_checkpointing,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        **options,
    )


def _trainer(settings: Devices, rounds: int, checkpoint: Path | None) -> lightning.Trainer:
    def build(strategy: str) -> lightning.Trainer:
        return plain_trainer(
            accelerator=settings.accelerator,
            devices=settings.devices,
            strategy=strategy,
            max_epochs=rounds,
            callbacks=[_Orphans(), _Progress(checkpoint), *saving_to(checkpoint)],
            enable_checkpointing=checkpoint is not None,
        )

    try:
        trainer = build("auto")
        # Plain DDP would start the whole command again in each process; spawning repeats only the refinement.
        return trainer if trainer.world_size == 1 else build("ddp_spawn")
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from error


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_checkpoint(checkpoint, path)


class _Orphans(lightning.Callback):
    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        if trainer.world_size > 1:
            exit_with_parent(os.getppid())


class _Progress(lightning.Callback):
    """In the first process, which may be a spawned one: shows the progress, and logs beside any checkpoint."""

    advance: Advance

    def __init__(self, checkpoint: Path | None) -> None:
        self.log_file = checkpoint and checkpoint.with_name(LOG_NAME)
        self.shown = is_printing()
        self.open = ExitStack()

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.open.enter_context(printing(self.shown and trainer.is_global_zero))
        self.advance = self.open.enter_context(task("Refining", module.descent.planned_rounds * ROUND))

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.advance(min(trainer.current_epoch, module.descent.planned_rounds - 1) * ROUND)
        if self.log_file and trainer.is_global_zero:
            write_atomically(self.log_file, log_csv(np.array(module.descent.history)))

    def on_train_end(self, *_: Any) -> None:
        self.open.close()

    def on_exception(self, *_: Any) -> None:
        self.open.close()
