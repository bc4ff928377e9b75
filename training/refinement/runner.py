"""Running a descent with a progress bar and a checkpoint, on the devices that were asked for."""

import hashlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_ssanc import ControlFilter
from torch_ssanc.designs.descent.gradient import GradientDescent
from torch_ssanc.designs.descent.newton import NewtonDescent
from torch_ssanc.designs.refining import SPARE_NEWTON_STEPS, Runner
from torch_ssanc.support.files import write_atomically

from ..reports.terminal import progress_bar, say
from .log import write_log
from .settings import Devices

Descent = NewtonDescent[ControlFilter] | GradientDescent


class ResumingRunner(Runner):
    """With a `folder`, it shows progress, keeps a checkpoint there after each round, and resumes from it."""

    def __init__(self, devices: Devices, folder: Path | None) -> None:
        self._devices, self._folder = devices, folder

    def newton(self, descent: NewtonDescent[ControlFilter], steps: int) -> None:
        if self._folder is None:
            super().newton(descent, steps)
            return
        checkpoint = _checkpoint(self._folder, descent, ["newton", steps])
        if checkpoint.exists():
            descent.load_state_dict(torch.load(checkpoint, weights_only=True))
        _follow(descent, descent.rounds(steps, SPARE_NEWTON_STEPS), steps, checkpoint, descent.state_dict)

    def gradient(self, descent: GradientDescent) -> None:
        devices, checkpoint = self._devices, None
        # One CPU process in 64 bits needs no trainer, and Lightning takes seconds to import.
        in_process = (devices.accelerator, devices.devices, str(devices.precision)) == ("cpu", 1, "64")
        if self._folder is not None:
            checkpoint = _checkpoint(
                self._folder, descent, [descent.schedule, in_process, descent.sampler.sample(4, 0)]
            )
        if not in_process:
            from .trainer import train

            train(descent, devices, checkpoint)
        elif checkpoint is None:
            super().gradient(descent)
        else:
            _gradient_with_checkpoint(descent, checkpoint)


def _gradient_with_checkpoint(descent: GradientDescent, checkpoint: Path) -> None:
    optimizer, scheduler = descent.make_optimizer()
    parts = [part for part in (descent, optimizer, scheduler) if part is not None]
    if checkpoint.exists():
        for part, state in zip(parts, torch.load(checkpoint, weights_only=True), strict=True):
            part.load_state_dict(state)
        descent.prepare()
    rounds = descent.rounds(optimizer, scheduler)
    _follow(descent, rounds, descent.schedule.iterations, checkpoint, lambda: [part.state_dict() for part in parts])


def _follow(descent: Descent, rounds: Iterator[int], steps: int, checkpoint: Path, state: Callable[[], Any]) -> None:
    with progress_bar("Refining", steps) as bar:
        for done in rounds:
            torch.save(state(), buffer := io.BytesIO())
            write_atomically(checkpoint, buffer.getvalue())
            write_log(np.array(descent.history), checkpoint.parent)
            bar.update(bar.task_ids[0], completed=min(done, steps - 1))
        bar.update(bar.task_ids[0], completed=steps)


def _checkpoint(folder: Path, descent: Descent, schedule: list[Any]) -> Path:
    """A file that is named after all that decides the result, so that no other problem resumes from it."""
    objective, start = descent.cost.objective, descent.control
    request, scene = objective.request, objective.request.scene
    values = [*schedule, *vars(objective.spec).values(), objective.weights, objective.cvar, descent.cost.model]
    values += [request.margin, request.limits, request.tolerance, request.sd_target, start and start.stages().taps]
    values += [scene.mixture, scene.noise, scene.reirs, scene.anticausal, scene.reference, scene.sample_rate]
    values += [paths for ears in (request.ears, request.checked, objective.sample) for paths in vars(ears).values()]
    digest = hashlib.sha256()
    for value in values:  # rounded, since thread counts change the last bits
        if isinstance(value, np.ndarray):
            digest.update(value.astype("<f4").tobytes())
        else:
            digest.update((f"{value:.7g}" if isinstance(value, float) else repr(value)).encode())
    file = folder / f"refinement-{digest.hexdigest()[:16]}.ckpt"
    if file.exists():
        say("Resuming the interrupted refinement.")
    return file
