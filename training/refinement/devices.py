"""Running a `Refinement`: devices, progress bar, log and checkpoints."""

import io
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from torch_ssanc import InputError
from torch_ssanc.files import write_atomically

from ..processes import children_killed_on_error, exit_with_parent, short_temporary_folder
from ..reports.terminal import progress_bar, say
from .descent import Refinement
from .log import write_log
from .settings import ROUND, Devices

# At import, so that it holds in spawned processes too.
for _name in ("lightning.pytorch", "lightning.fabric"):
    logging.getLogger(_name).setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="lightning")


def train(module: Refinement, settings: Devices, checkpoint: Path | None) -> None:
    """Run to the end. With a checkpoint: show progress, keep it and a log beside it, and resume from it."""
    trainer = _trainer(settings, module.most_rounds, checkpoint)
    if trainer.world_size > module.cost.count:
        raise InputError(f"trainer.devices is {trainer.world_size}, more than the {module.cost.count} paths to share")
    if checkpoint and checkpoint.exists():
        say("Resuming the interrupted refinement.")
    else:
        checkpoint = None
    module.to(torch.float64 if str(settings.precision) == "64" else torch.float32)
    try:
        with children_killed_on_error(), short_temporary_folder():
            trainer.fit(module, ckpt_path=checkpoint, weights_only=True)
    except (SystemExit, SIGTERMException) as signal:  # Lightning turns both signals into an exit, one with status 0
        raise KeyboardInterrupt from signal


def _trainer(settings: Devices, rounds: int, checkpoint: Path | None) -> lightning.Trainer:
    def build(strategy: str) -> lightning.Trainer:
        callbacks: list[lightning.Callback] = [_Orphans()]
        if checkpoint:
            saver = ModelCheckpoint(
                checkpoint.parent, checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True
            )
            callbacks += [_Progress(checkpoint.parent), saver]
        return lightning.Trainer(
            accelerator=settings.accelerator,
            devices=settings.devices,
            strategy=strategy,
            max_epochs=rounds,
            callbacks=callbacks,
            # It runs on one machine, so a cluster's variables, such as SLURM_NTASKS, are not meant for it.
            plugins=[_AtomicCheckpoints(), LightningEnvironment()],
            enable_checkpointing=checkpoint is not None,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )

    try:
        trainer = build("auto")
        # Plain DDP would start the whole command again in each process; spawning repeats only the refinement.
        return trainer if trainer.world_size == 1 else build("ddp_spawn")
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from error


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, buffer := io.BytesIO())
        write_atomically(path, buffer.getvalue())


class _Orphans(lightning.Callback):
    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        if trainer.world_size > 1:
            exit_with_parent(os.getppid())


class _Progress(lightning.Callback):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.bar: Any = None

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self.bar = progress_bar("Refining", module.rounds * ROUND)
            self.bar.start()

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.bar is not None:
            self.bar.update(0, completed=min(trainer.current_epoch, module.rounds - 1) * ROUND)
            write_log(module.curve(), self.folder)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.bar is not None:
            self.bar.update(0, completed=module.rounds * ROUND)
            self.bar.stop()

    def on_exception(self, trainer: lightning.Trainer, module: Any, exception: BaseException) -> None:
        if self.bar is not None:
            self.bar.stop()
