"""The training curve as a file."""

import math
from pathlib import Path

from torch_ssanc.support.files import write_atomically
from torch_ssanc.support.inputs import Array

LOG_NAME = "training.csv"


def write_log(history: Array, folder: Path) -> None:
    """`history` is `(rounds + 1, 3)`: the iteration, the cost (NaN for an unstable loop) and the least `Re C`."""
    rows = [f"{step:.0f},{'' if math.isnan(cost) else cost},{low}\n" for step, cost, low in history.tolist()]
    write_atomically(folder / LOG_NAME, "".join(["iteration,cost,min_real_c\n", *rows]))
