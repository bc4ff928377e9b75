"""Running the Gauss-Newton descent on an FIR filter, with a progress bar and a checkpoint."""

import io
from pathlib import Path

import numpy as np
import torch

from torch_ssanc import ControlFilter
from torch_ssanc.descent.goal import Goal
from torch_ssanc.descent.newton import Descent
from torch_ssanc.descent.tap_space import TapSpace
from torch_ssanc.files import write_atomically

from ..reports.terminal import progress_bar, say
from .log import write_log

_SPARE_STEPS = 40


def run_newton(start: ControlFilter, goal: Goal, steps: int, checkpoint: Path | None) -> Descent[ControlFilter]:
    space = TapSpace(start, goal)
    # Under the margin alone the cost is nearly quadratic, so a round needs few steps.
    descent = Descent(space, space.cost, goal, space.origin, length=4 if goal.promises.limits else 2)
    spare = _SPARE_STEPS if steps else 0
    if checkpoint is None:
        descent.run(steps, spare)
        return descent
    if checkpoint.exists():
        say("Resuming the interrupted refinement.")
        descent.load_state_dict(torch.load(checkpoint, weights_only=True))
    with progress_bar("Refining", steps) as bar:
        for done in descent.rounds(steps, spare):
            torch.save(descent.state_dict(), buffer := io.BytesIO())
            write_atomically(checkpoint, buffer.getvalue())
            write_log(np.array(descent.history), checkpoint.parent)
            bar.update(bar.task_ids[0], completed=min(done, steps - 1))
        bar.update(bar.task_ids[0], completed=steps)
    return descent
